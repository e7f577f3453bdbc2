"""The report of a profile."""

from prgf_tf.results.audit.chart import accuracy_chart
from prgf_tf.results.audit.description import describe_figures
from prgf_tf.results.audit.examples import pictures_of, typical
from prgf_tf.results.audit.figures import describe_control
from prgf_tf.results.audit.opening import about_the_test, verdict_and_steps
from prgf_tf.results.audit.profile import Profile, describe_measurement
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.strengths import threat_blocks
from prgf_tf.results.audit.verdict import figure_name
from prgf_tf.results.audit.weakest import full_title
from prgf_tf.results.blocks import Block, Details, Heading, Link, Paragraph, Section, Table, quiet
from prgf_tf.results.html import as_page
from prgf_tf.results.page_parts import (
    INTERVALS,
    PROBLEMS,
    gallery,
    provenance_blocks,
    see_problems,
    warning_blocks,
)
from prgf_tf.results.saved_files import REPORT
from prgf_tf.results.statistics import describe

_ON_MEASUREMENTS = (
    "The last column says whether the test itself worked, and nothing of how good the model is."
)


def render_profile(profile: Profile, has_links: bool = True) -> str:
    """Returns `report.html`. It `has_links` to the audits' pages where it lies beside them."""
    summary, audits = profile.summary, list(profile.audits.values())
    blocks: list[Block] = [
        Heading(profile.title, 1),
        *verdict_and_steps(audits, profile.verdict, summary["finished"]),
        Heading("All threats at their strongest"),
        *filter(None, [profile.describe_imagenet_c()]),
        _overview(profile),
        quiet(describe_figures(audits), INTERVALS, _ON_MEASUREMENTS),
        Heading("Each threat at every strength"),
        *(_section(audit, has_links) for audit in audits),
        *about_the_test(audits, summary["not_measured"]),
    ]
    problems = warning_blocks(summary["warnings"])
    if errors := summary["errors"]:
        problems.append(
            f"In {errors} cases an image ended in an error. None of them counts as robust."
        )
    blocks += [Heading("Warnings and notes", anchor=PROBLEMS), *(problems or ["None."])]
    is_everyday = all(audit.threat.is_everyday for audit in audits)
    blocks += [Heading("Command and versions"), *provenance_blocks(summary, is_everyday)]
    return as_page(summary["settings"]["model"], blocks)


def _overview(profile: Profile) -> Table:
    names = {figure_name(audit.settings) for audit in profile.audits.values()}
    figure = next(iter(names)) if len(names) == 1 else "robust accuracy"
    has_accuracy = any(audit.has_accuracy for audit in profile.audits.values())
    rows = []
    for name, audit in profile.audits.items():
        largest, own_name = audit.summary["curve"][-1], figure_name(audit.settings)
        robust = describe(largest, "robust_accuracy")
        figures = [robust if own_name == figure else f"{robust}, {own_name}"]
        if has_accuracy:
            figures.insert(0, describe(largest, "accuracy") if audit.has_accuracy else "")
        link = Link(audit.threat.title, f"#threat-{name}")
        strength = audit.threat.label_strength(largest["epsilon"])
        rows.append([link, strength, *figures, describe_measurement(audit.summary)])
    headers = ["Accuracy", figure.capitalize()] if has_accuracy else [figure.capitalize()]
    return Table(["Threat", "Strength", *headers, "Test"], rows)


def _section(audit: AuditResults, has_link: bool) -> Section:
    blocks: list[Block] = [
        Heading(full_title(audit), 3, f"threat-{audit.threat.name}"),
        *threat_blocks(audit),
    ]
    if not audit.summary["reliable"]:
        blocks.append(see_problems("This measurement is in doubt:"))
    details: list[Block] = [*filter(None, [describe_control(audit.summary)])]
    if audit.summary["images"]:
        example = gallery(pictures_of(audit, typical(audit)))
        details.append(Section([accuracy_chart([audit]), example], "columns"))
    if has_link and audit.folder:
        details.append(Paragraph([Link("The whole audit", f"{audit.folder.name}/{REPORT}"), "."]))
    return Section([*blocks, Details("The curve and a typical mistake", details)], "whole")
