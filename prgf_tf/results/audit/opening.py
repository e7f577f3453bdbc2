"""Builds the opening sections of an audit's or a profile's report.

They are for a reader who knows nothing of this tool: the verdict, what is weakest, any reason for
doubt, what to do next, and what was and was not tested.
"""

from collections.abc import Mapping, Sequence

from prgf_tf.core.threats import ALL, GROUPS, IMAGENET_C, THREATS
from prgf_tf.results.audit.description import describe_scope, explain_figures
from prgf_tf.results.audit.next_steps import next_steps
from prgf_tf.results.audit.records import ROUTINE_NOTES, AuditResults, is_black_box_only
from prgf_tf.results.audit.weakest import (
    describe_weak_threat,
    describe_weakest_class,
    weakest_audit,
)
from prgf_tf.results.blocks import (
    Block,
    Bullets,
    Details,
    Facts,
    Heading,
    Link,
    Paragraph,
    Section,
    Span,
    Table,
    small_print,
    strong,
)
from prgf_tf.results.page_parts import PROBLEMS_ANCHOR, see_problems
from prgf_tf.results.summaries import AuditSummary
from prgf_tf.results.verdict import Condition, Verdict

_MET = Span("met", "good")
_NOT_MET = Span("not met", "bad")


def verdict_and_steps(
    audits: Sequence[AuditResults], verdict: Verdict | None, is_finished: bool
) -> list[Block]:
    """Returns the box with the verdict and what is weakest, and the section on what to do next.

    `audits` is a single audit or those of a profile. `verdict` is None where there was no gate.
    """
    findings = [*_weakest(audits), *_doubts(audits, is_finished)]
    if verdict is None:
        text = " No requirement was set for these figures, so they neither pass nor fail a release."
        box = Section([_statement("No gate.", text), *findings], "verdict")
    elif verdict.reasons_to_block:
        headline = _statement("Gate not passed.", " This release should not ship as it is.")
        box = Section([headline, *_gate_details(verdict), *findings], "blocked")
    else:
        headline = _statement("Gate passed.", " This release meets every requirement on this page.")
        box = Section([headline, *_gate_details(verdict), *findings], "passed")
    return [box, Heading("What to do next"), *next_steps(audits, verdict, is_finished)]


def _statement(bold: str, rest: str) -> Paragraph:
    """Returns a paragraph that begins in bold. No space is added between the two parts."""
    return Paragraph([strong(bold), rest])


def _gate_details(verdict: Verdict) -> list[Block]:
    """Returns a table of the user's requirements and all failed conditions, and a full list."""
    rows = []
    for conditions in verdict.conditions.values():
        rows += [_requirement_row(condition) for condition in conditions if condition.requirement]
    met = []
    for name, failures in _general_failures(verdict).items():
        if failures:
            rows.append([_NOT_MET, name[:1].upper() + name[1:], "; ".join(failures)])
        else:
            met.append(name)
    items = [f"Not met: {reason}." for reason in verdict.reasons_to_block]
    items += [f"Met: {name}." for name in met]
    return [
        Table(["Result", "Requirement", "Found"], rows),
        Details(f"{len(met)} general conditions are met", [Bullets(items)]),
    ]


def _requirement_row(condition: Condition) -> list[object]:
    """Returns the table's row for a minimum accuracy that the user has set."""
    assert condition.requirement
    found = condition.requirement.found
    if condition.failure and not condition.is_too_low:  # The figure alone would not explain it.
        found = f"{found}, but {condition.failure}" if found else condition.failure
    return [_NOT_MET if condition.failure else _MET, condition.requirement.words, found]


def _general_failures(verdict: Verdict) -> dict[str, list[str]]:
    """Returns each condition that any pass needs, by name, with its failures under all threats."""
    failures_by_name: dict[str, list[str]] = {}
    for threat, conditions in verdict.conditions.items():
        for condition in conditions:
            if condition.requirement:
                continue
            failures = failures_by_name.setdefault(condition.name, [])
            if condition.failure:
                is_evident = len(verdict.conditions) == 1 or condition.failure.startswith(threat)
                prefix = "" if is_evident else f"{threat}: "
                failures.append(prefix + condition.failure)
    return failures_by_name


def _weakest(audits: Sequence[AuditResults]) -> list[Block]:
    """Returns paragraphs on the threat and the class on which the model does worst."""
    weakest = weakest_audit(audits)
    if weakest is None:
        is_finished = all(audit.summary["finished"] for audit in audits)
        reason = "no image could be read" if is_finished else "no image is finished yet"
        return [Paragraph([strong(f"No verdict on {audits[0].settings['model']}: {reason}.")])]

    label = "Weakest threat: " if len(audits) > 1 else "Threat: "
    blocks: list[Block] = [_statement(label, describe_weak_threat(weakest))]
    everyday = weakest_audit([audit for audit in audits if audit.threat.is_everyday])
    if everyday and everyday is not weakest:
        blocks.append(_statement("Weakest everyday change: ", describe_weak_threat(everyday)))
    measured = [audit for audit in audits if audit.summary["images"]]
    blocks.append(_statement("Weakest class: ", describe_weakest_class(measured)))
    blocks.append(small_print(explain_figures(audits), describe_scope(weakest)))
    return blocks


def _doubts(audits: Sequence[AuditResults], is_finished: bool) -> list[Block]:
    """Returns a paragraph for each reason not to take the figures at face value."""
    summaries = [audit.summary for audit in audits]
    blocks: list[Block] = []
    unreliable = [audit.threat.name for audit in audits if not audit.summary["reliable"]]
    if unreliable:
        which = f" of {', '.join(unreliable)}" if len(unreliable) < len(audits) else ""
        claim = f"The measurement{which} is in doubt, and is no evidence of robustness:"
        blocks.append(see_problems(claim))
    elif any(summary["checked"] is False for summary in summaries):
        text = " so nothing shows that the model got its input as it should."
        blocks.append(_statement("The checks were switched off,", text))
    elif any(summary["errors"] or _has_unusual_notes(summary) for summary in summaries):
        link = Link("notes", f"#{PROBLEMS_ANCHOR}")
        blocks.append(Paragraph(["Read the ", link, " before you rely on these figures."]))

    outdated = [summary["outdated"] for summary in summaries if summary.get("outdated")]
    if outdated:
        blocks.append(_statement("These figures may be too high:", f" {outdated[0]}."))
    if summaries[0]["label_source"] != "user":
        text = (
            " The model's own answers count as right, so the figures show how stable those are, "
            "and not how often they are true."
        )
        blocks.append(_statement("No true labels were used.", text))
    if not is_finished:
        text = " Its figures cover a random part of the images."
        blocks.append(_statement("The test is not finished.", text))
    return blocks


def _has_unusual_notes(summary: AuditSummary) -> bool:
    return any(check["name"] not in ROUTINE_NOTES for check in summary["checks"])


def about_the_test(
    audits: Sequence[AuditResults], not_measured: Mapping[str, str] | None = None
) -> list[Block]:
    """Returns the sections on the model, data, date and version, and on what was not tested.

    `not_measured` has the reason for each threat of a profile that has no audit.
    """
    settings = audits[0].settings
    version = settings.get("model_revision") or settings.get("model_version")
    dates = [audit.summary["date"] for audit in audits if audit.summary["date"]]
    facts = [
        ("Model", f"{settings['model']}, version {version}" if version else settings["model"]),
        ("Data", _describe_data(audits)),
        ("Labels", settings["labels"]),
        ("Date", max(dates, default="not recorded")),
        ("Tested with", f"prgf_tf {audits[0].summary['versions']['prgf_tf']}"),
    ]
    return [
        Heading("What was tested"),
        Facts(facts),
        Heading("What was not tested"),
        Bullets(_not_tested(audits, not_measured or {})),
    ]


def _describe_data(audits: Sequence[AuditResults]) -> str:
    """Returns sentences on how many images were tested, and on how they were chosen."""
    settings = audits[0].settings
    fewest = min(audit.summary["images"] for audit in audits)
    most = max(audit.summary["images"] for audit in audits)
    count = f"{fewest:,}" if fewest == most else f"{fewest:,} to {most:,}"
    height, width, _ = settings["image_shape"]
    text = f"{count} images of {settings['input_dir']}, at {width}×{height} pixels."

    available = audits[0].summary["images_in_input"]
    asked_for = audits[0].summary["images_asked_for"]
    if available > asked_for:
        if settings["sample"] == "random":
            taken = f"a random sample of {asked_for:,} of them, with the classes in proportion"
        else:
            taken = f"the first {asked_for:,} of them"
        text += f" The input has {available:,} images. The audit takes {taken}."
    return text


def _not_tested(audits: Sequence[AuditResults], not_measured: Mapping[str, str]) -> list[str]:
    """Returns an item for each kind of threat or attacker that the figures say nothing about."""
    asked_for = {audit.threat.name for audit in audits} | set(not_measured)
    others = [name for name in GROUPS[ALL] if name not in asked_for]
    other_everyday = [name for name in others if THREATS[name].is_everyday]
    other_adversarial = [name for name in others if not THREATS[name].is_everyday]
    corruptions = set(GROUPS[IMAGENET_C])

    items = [f"Not measured: {name}, as {reason}." for name, reason in not_measured.items()]
    if other_everyday:
        items.append(f"These everyday changes: {', '.join(other_everyday)}.")
    if not corruptions <= asked_for:
        which = "The other" if corruptions & asked_for else "The"
        items.append(f"{which} corruptions of ImageNet-C, such as weather and motion.")
    if other_adversarial:
        items.append(f"Changes that are crafted to fool the model: {', '.join(other_adversarial)}.")
    if any(is_black_box_only(audit.settings) for audit in audits):
        items.append("An attacker who has the model's weights.")
    if not all(audit.threat.is_everyday for audit in audits):
        items.append("Attacks that are stronger than ours. They could only lower a figure.")
    items.append("Stronger changes than those shown, several at once, and other images.")
    return items
