"""The first part of an audit's or a profile's report, for a reader who has seen no docs."""

from collections.abc import Mapping, Sequence

from prgf_tf.core.threats import ALL, GROUPS, IMAGENET_C, THREATS
from prgf_tf.results.audit.description import describe_figures, describe_scope
from prgf_tf.results.audit.next_steps import next_steps
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import rests_on_queries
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
    quiet,
    strong,
)
from prgf_tf.results.page_parts import PROBLEMS, see_problems
from prgf_tf.results.verdict import Condition, Verdict

_MET, _NOT_MET = Span("met", "good"), Span("not met", "bad")


def verdict_and_steps(
    audits: Sequence[AuditResults], verdict: Verdict | None, is_finished: bool
) -> list[Block]:
    """Returns the box with the verdict and what is weakest, and the section on what to do."""
    box = [*_gate(verdict), *_weakest(audits), *_doubts(audits, is_finished)]
    steps = [Heading("What to do next"), *next_steps(audits, verdict, is_finished)]
    if verdict is None:
        return [Section(box, "verdict"), *steps]
    return [Section(box, "blocked" if verdict.reasons_to_block else "passed"), *steps]


def _gate(verdict: Verdict | None) -> list[Block]:
    if verdict is None:
        rest = " No requirement was set for these figures, so they neither pass nor fail a release."
        return [Paragraph([strong("No gate."), rest])]
    rows: list[list[object]] = []
    general: dict[str, list[str]] = {}  # the failures of each condition that any pass needs
    for threat, conditions in verdict.conditions.items():
        for each in conditions:
            if each.requirement:
                rows.append(_requirement_row(each))
                continue
            failures = general.setdefault(each.name, [])
            if each.failure:
                is_named = len(verdict.conditions) == 1 or each.failure.startswith(threat)
                failures.append(each.failure if is_named else f"{threat}: {each.failure}")
    for name, failures in general.items():
        if failures:
            rows.append([_NOT_MET, _capitalised(name), "; ".join(failures)])
    met = [name for name, failures in general.items() if not failures]
    headline: list[str | Span] = [
        strong("Gate passed."),
        " This release meets every requirement on this page.",
    ]
    if reasons := verdict.reasons_to_block:
        headline = [strong("Gate not passed."), " This release should not ship as it is."]
    details = [f"Not met: {reason}." for reason in reasons] + [f"Met: {name}." for name in met]
    return [
        Paragraph(headline),
        Table(["Result", "Requirement", "Found"], rows),
        Details(f"{len(met)} general conditions are met", [Bullets(details)]),
    ]


def _requirement_row(condition: Condition) -> list[object]:
    assert condition.requirement
    found = condition.requirement.found
    if condition.failure and not condition.is_too_low:
        found = f"{found}, but {condition.failure}" if found else condition.failure
    return [_NOT_MET if condition.failure else _MET, condition.requirement.words, found]


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _weakest(audits: Sequence[AuditResults]) -> list[Block]:
    if not (weakest := weakest_audit(audits)):
        is_finished = all(audit.summary["finished"] for audit in audits)
        why = "no image could be read" if is_finished else "no image is finished yet"
        return [Paragraph([strong(f"No verdict on {audits[0].settings['model']}: {why}.")])]
    name = "Weakest threat: " if len(audits) > 1 else "Threat: "
    blocks: list[Block] = [Paragraph([strong(name), describe_weak_threat(weakest)])]
    everyday = weakest_audit([audit for audit in audits if audit.threat.is_everyday])
    if everyday and everyday is not weakest:
        name = "Weakest everyday change: "
        blocks.append(Paragraph([strong(name), describe_weak_threat(everyday)]))
    measured = [audit for audit in audits if audit.summary["images"]]
    return [
        *blocks,
        Paragraph([strong("Weakest class: "), describe_weakest_class(measured)]),
        quiet(describe_figures(audits), describe_scope(weakest)),
    ]


def _doubts(audits: Sequence[AuditResults], is_finished: bool) -> list[Block]:
    summaries = [audit.summary for audit in audits]
    blocks: list[Block] = []
    if doubted := [audit.threat.name for audit in audits if not audit.summary["reliable"]]:
        which = f" of {', '.join(doubted)}" if len(doubted) < len(audits) else ""
        claim = f"The measurement{which} is in doubt, and is no evidence of robustness:"
        blocks.append(see_problems(claim))
    elif any(summary["checked"] is False for summary in summaries):
        rest = " so nothing shows that the model got its input as it should."
        blocks.append(Paragraph([strong("The checks were switched off,"), rest]))
    elif any(summary["errors"] or _has_notes(summary["checks"]) for summary in summaries):
        link = Link("notes", f"#{PROBLEMS}")
        blocks.append(Paragraph(["Read the ", link, " before you rely on these figures."]))
    if reason := next(filter(None, (each.get("outdated") for each in summaries)), None):
        blocks.append(Paragraph([strong("These figures may be too high:"), f" {reason}."]))
    if summaries[0]["label_source"] != "user":
        rest = (
            " The model's own answers count as right, so the figures show how stable those are, "
            "and not how often they are true."
        )
        blocks.append(Paragraph([strong("No true labels were used."), rest]))
    if not is_finished:
        rest = " Its figures cover a random part of the images."
        blocks.append(Paragraph([strong("The test is not finished."), rest]))
    return blocks


def _has_notes(checks: Sequence[Mapping[str, object]]) -> bool:
    return any(check["name"] not in ("grid_only", "unfinished") for check in checks)


def about_the_test(
    audits: Sequence[AuditResults], not_measured: Mapping[str, str] | None = None
) -> list[Block]:
    """Returns the sections on the model, data, date and version, and on what was not tested."""
    summary, settings = audits[0].summary, audits[0].settings
    revision = settings.get("model_revision") or settings.get("model_version")
    dates = [audit.summary["date"] for audit in audits if audit.summary["date"]]
    facts = [
        ("Model", f"{settings['model']}, version {revision}" if revision else settings["model"]),
        ("Data", _describe_data(audits)),
        ("Labels", settings["labels"]),
        ("Date", max(dates, default="not recorded")),
        ("Tested with", f"prgf_tf {summary['versions']['prgf_tf']}"),
    ]
    return [
        Heading("What was tested"),
        Facts(facts),
        Heading("What was not tested"),
        Bullets(_not_tested(audits, not_measured or {})),
    ]


def _describe_data(audits: Sequence[AuditResults]) -> str:
    summary, settings = audits[0].summary, audits[0].settings
    counts = sorted({audit.summary["images"] for audit in audits})
    number = f"{counts[0]:,}" if len(counts) == 1 else f"{counts[0]:,} to {counts[-1]:,}"
    height, width, _ = settings["image_shape"]
    text = f"{number} images of {settings['input_dir']}, at {width}×{height} pixels."
    if (size := summary["images_in_input"]) > (asked_for := summary["images_asked_for"]):
        taken = f"the first {asked_for:,} of them"
        if settings["sample"] == "random":
            taken = f"a random sample of {asked_for:,} of them, with the classes in proportion"
        text += f" The input has {size:,} images. The audit takes {taken}."
    return text


def _not_tested(audits: Sequence[AuditResults], not_measured: Mapping[str, str]) -> list[str]:
    tested = {audit.threat.name for audit in audits} | set(not_measured)
    items = [f"Not measured: {name}, as {why}." for name, why in not_measured.items()]
    others = [name for name in GROUPS[ALL] if name not in tested]
    if everyday := [name for name in others if THREATS[name].is_everyday]:
        items.append(f"These everyday changes: {', '.join(everyday)}.")
    if not tested >= set(GROUPS[IMAGENET_C]):
        other = " other" if tested & set(GROUPS[IMAGENET_C]) else ""
        items.append(f"The{other} corruptions of ImageNet-C, such as weather and motion.")
    if crafted := [name for name in others if not THREATS[name].is_everyday]:
        items.append(f"Changes that are crafted to fool the model: {', '.join(crafted)}.")
    if any(rests_on_queries(audit.settings) for audit in audits):
        items.append("An attacker who has the model's weights.")
    if not all(audit.threat.is_everyday for audit in audits):
        items.append("Attacks that are stronger than ours. They could only lower a figure.")
    return [*items, "Stronger changes than those shown, several at once, and other images."]
