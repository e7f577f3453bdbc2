"""The report of a profile."""

from prgf_tf.results.audit.chart import accuracy_chart
from prgf_tf.results.audit.description import describe_scope, is_usual_goal
from prgf_tf.results.audit.examples import pictures_of, typical
from prgf_tf.results.audit.figures import describe_control
from prgf_tf.results.audit.profile import Profile
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.report import describe_grid
from prgf_tf.results.audit.verdict import figure_name
from prgf_tf.results.blocks import Block, Heading, Link, Paragraph, Section, Span, Table, strong
from prgf_tf.results.html import as_page
from prgf_tf.results.page_parts import (
    PROBLEMS,
    gallery,
    gate_blocks,
    provenance_blocks,
    see_problems,
    warning_blocks,
)
from prgf_tf.results.saved_files import REPORT
from prgf_tf.results.statistics import describe


def render_profile(profile: Profile, has_links: bool = True) -> str:
    """Returns `report.html`. It `has_links` to the audits' pages where it lies beside them."""
    summary, (headers, rows) = profile.summary, profile.table()
    linked = [[Link(str(name), f"#threat-{name}"), *cells] for name, *cells in rows]
    blocks: list[Block] = [
        Heading("Robustness profile", 1),
        *gate_blocks(profile.verdict),
        Section(_introduction(profile), "verdict"),
        Table([header.capitalize() for header in headers], linked),
    ]
    for name, why in summary["not_measured"].items():
        blocks.append(Paragraph([f"Not measured: {name}, as {why}."], "warning"))
    for name, audit in profile.audits.items():
        blocks += _section(name, audit, has_links)
    problems = warning_blocks(summary["warnings"])
    if errors := summary["errors"]:
        problems.append(
            f"In {errors} cases an image ended in an error. None of them counts as robust."
        )
    blocks += [Heading("Warnings and notes", anchor=PROBLEMS), *(problems or ["None."])]
    blocks += [Heading("Command and versions"), *provenance_blocks(summary)]
    return as_page(summary["settings"]["model"], blocks)


def _introduction(profile: Profile) -> list[Block]:
    summary, model = profile.summary, profile.summary["settings"]["model"]
    reading = (
        "Each threat is measured by itself, and ε is its size in its own unit. Brackets hold the "
        "95% interval. A stronger attack can only lower a figure."
    )
    scope = describe_scope(next(iter(profile.audits.values())))
    blocks: list[Block] = [
        Paragraph([strong(f"How much of each kind of change it takes to fool {model}.")]),
        f"{reading} {scope}" if scope else reading,
    ]
    if not summary["finished"]:
        blocks.append(
            "The profile is not finished, so each threat covers a random part of the images. The "
            "same command resumes it."
        )
    if not summary["reliable"]:
        blocks.append(see_problems("A figure that is not reliable is no evidence of robustness:"))
    return blocks


def _section(name: str, audit: AuditResults, has_link: bool) -> list[Block]:
    summary = audit.summary
    meaning: list[str | Span | Link] = [describe_meaning(audit)]
    if not summary["reliable"]:
        meaning += [" ", *see_problems("This is not reliable:").parts]
    evidence = describe_grid(audit) or describe_control(summary) or ""
    if not (describe_grid(audit) or audit.settings["white_box"]):
        evidence = "The figure rests on queries alone, and the true one may be far lower."
    if images := summary["images"]:
        right = describe(summary, "clean_accuracy", False)
        evidence = f"On {images} images, of which it gets {right} right. {evidence}"
    link: list[str | Link] = [" ", Link("The whole audit", f"{name}/{REPORT}"), "."]
    blocks: list[Block] = [
        Heading(name, anchor=f"threat-{name}"),
        Paragraph(meaning),
        Paragraph([evidence, *link] if has_link else [evidence], "quiet"),
    ]
    if images:
        example = gallery(pictures_of(audit, typical(audit)))
        blocks.append(Section([accuracy_chart([audit]), example], "columns"))
    return blocks


def describe_meaning(audit: AuditResults) -> str:
    summary, settings = audit.summary, audit.settings
    if not any(result.was_attacked for result in audit.results):
        return "No image has been attacked, so there is no figure."
    threat, shape, largest = audit.threat, settings["image_shape"], summary["curve"][-1]
    images = "the images that the model gets right" if is_usual_goal(settings) else "the images"
    allowed, accuracy = (
        threat.describe(largest["epsilon"], shape),
        describe(largest, "robust_accuracy"),
    )
    name = figure_name(settings)
    if (median := summary["median_smallest_epsilon"]) is None:
        return (
            f"More than half of {images} withstand an attacker who may {allowed}. "
            f"{name.capitalize()} is then {accuracy}."
        )
    return (
        f"Half of {images} fall when an attacker may {threat.describe(median, shape)}. Against "
        f"one who may {allowed}, {name} is {accuracy}."
    )
