"""Builds `report.html` for a profile: an overview of all threats, and a short section on each."""

from prgf_tf.results.audit.charts import accuracy_chart
from prgf_tf.results.audit.description import describe_control, explain_figures, threat_title
from prgf_tf.results.audit.examples import pictures_of, typical
from prgf_tf.results.audit.opening import about_the_test, verdict_and_steps
from prgf_tf.results.audit.profile import Profile, describe_measurement
from prgf_tf.results.audit.records import AuditResults, accuracy_name
from prgf_tf.results.audit.strengths import threat_blocks
from prgf_tf.results.blocks import (
    Block,
    Details,
    Heading,
    Link,
    Paragraph,
    Section,
    Table,
    optional_paragraphs,
    small_print,
)
from prgf_tf.results.page_parts import (
    INTERVALS_NOTE,
    PROBLEMS_ANCHOR,
    gallery,
    provenance_blocks,
    see_problems,
    warning_blocks,
)
from prgf_tf.results.rendering import as_page
from prgf_tf.results.saved_files import REPORT
from prgf_tf.results.statistics import describe_figure
from prgf_tf.results.summaries import ProfileSummary

_LAST_COLUMN_NOTE = (
    "The last column says whether the test itself worked, and nothing of how good the model is."
)


def render_profile(profile: Profile, has_links: bool = True) -> str:
    """Returns the profile's HTML page.

    With `has_links`, each section links to its audit's own report. Those links are relative, so
    they work only for a page that is saved in the profile's folder.
    """
    summary = profile.summary
    audits = list(profile.audits.values())
    is_everyday = all(audit.threat.is_everyday for audit in audits)
    blocks: list[Block] = [
        Heading(profile.title, level=1),
        *verdict_and_steps(audits, profile.verdict, summary["finished"]),
        Heading("All threats at their strongest"),
        *optional_paragraphs(profile.describe_imagenet_c()),
        _overview(profile),
        small_print(explain_figures(audits), INTERVALS_NOTE, _LAST_COLUMN_NOTE),
        Heading("Each threat at every strength"),
        *(_threat_section(audit, has_links) for audit in audits),
        *about_the_test(audits, summary["not_measured"]),
        Heading("Warnings and notes", anchor=PROBLEMS_ANCHOR),
        *_problems(summary),
        Heading("Command and versions"),
        *provenance_blocks(summary, is_everyday),
    ]
    return as_page(summary["settings"]["model"], blocks)


def _overview(profile: Profile) -> Table:
    """Returns a table of each threat's figures at its largest ε, with links to the sections."""
    headers = ["Threat", "Strength"]
    if profile.has_plain_accuracy:
        headers.append("Accuracy")
    headers += [profile.accuracy_name.capitalize(), "Test"]

    rows = []
    for threat, audit in profile.audits.items():
        largest = audit.summary["curve"][-1]
        row: list[object] = [
            Link(audit.threat.title, f"#threat-{threat}"),
            audit.threat.label_strength(largest["epsilon"]),
        ]
        if audit.has_plain_accuracy:
            row.append(describe_figure(largest, "accuracy"))
        elif profile.has_plain_accuracy:
            row.append("")
        robust_accuracy = describe_figure(largest, "robust_accuracy")
        if accuracy_name(audit.settings) != profile.accuracy_name:
            robust_accuracy += f", {accuracy_name(audit.settings)}"
        rows.append([*row, robust_accuracy, describe_measurement(audit.summary)])
    return Table(headers, rows)


def _threat_section(audit: AuditResults, has_link: bool) -> Section:
    """Returns one threat's sentence and pictures, with its chart and an example folded away."""
    blocks: list[Block] = [
        Heading(threat_title(audit), level=3, anchor=f"threat-{audit.threat.name}"),
        *threat_blocks(audit),
    ]
    if not audit.summary["reliable"]:
        blocks.append(see_problems("This measurement is in doubt:"))

    details: list[Block] = [*optional_paragraphs(describe_control(audit.summary))]
    if audit.summary["images"]:
        example = gallery(pictures_of(audit, typical(audit)))
        details.append(Section([accuracy_chart([audit]), example], "columns"))
    if has_link and audit.folder:
        details.append(Paragraph([Link("The whole audit", f"{audit.folder.name}/{REPORT}"), "."]))
    return Section([*blocks, Details("The curve and a typical mistake", details)], "whole")


def _problems(summary: ProfileSummary) -> list[Block]:
    """Returns the warnings, and the number of errors over all threats."""
    blocks = warning_blocks(summary["warnings"])
    if summary["errors"]:
        blocks.append(
            f"In {summary['errors']} cases an image ended in an error. None of them counts as "
            "robust."
        )
    return blocks if blocks else ["None."]
