"""Puts an audit's figures into sentences and tables.

The terminal, notebooks, `summary.md` and the HTML reports all use these, so that they agree.
"""

from collections.abc import Sequence
from typing import Any

from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.records import (
    EVALUATIONS,
    WHITE_BOX,
    AuditResults,
    accuracy_name,
    evaluation_name,
    has_usual_goal,
    is_black_box_only,
)
from prgf_tf.results.blocks import Table, TextBlocks, join_sentences, optional_paragraphs
from prgf_tf.results.statistics import describe_figure
from prgf_tf.results.summaries import AuditSummary, CurvePoint
from prgf_tf.results.wording import (
    class_name,
    describe_goal,
    describe_source_classes,
    is_multi_label,
)


def audit_title(audit: AuditResults) -> str:
    return f"Audit of {audit.settings['model']}, in {audit.settings['norm']}"


def threat_title(audit: AuditResults) -> str:
    """Returns the title of the audit's threat, and its name in `--threat` where that differs."""
    threat = audit.threat
    if threat.title.lower() == threat.name.lower():
        return threat.title
    return f"{threat.title} ({threat.name})"


def describe_audit(audit: AuditResults) -> TextBlocks:
    """Returns the clean accuracy, the table of accuracies by ε, and the median smallest ε."""
    summary = audit.summary
    headers, rows = curve_table(audit)
    if audit.threat.is_everyday:
        first_header = headers[0]
        explanation = [explain_figures([audit])]
    else:
        first_header = accuracy_name(audit.settings)
        explanation = []
    clean_accuracy = describe_figure(summary, "clean_accuracy")
    return [
        *optional_paragraphs(describe_scope(audit)),
        f"Clean accuracy: {clean_accuracy} of {summary['images']} images",
        Table(["epsilon", f"{first_header} (95% interval)", *headers[1:]], rows),
        *explanation,
        f"Median smallest epsilon that fooled an image: {describe_median(summary)}",
    ]


# What the figures mean


def describe_scope(audit: AuditResults) -> str | None:
    """Returns sentences on any unusual goal, mask or choice of classes, or None without one."""
    summary = audit.summary
    settings = audit.settings
    sentences = [describe_source_classes(summary, audit.results)]
    if settings.get("mask"):
        pixels = settings["mask"]["pixels"]
        sentences.append(f"A mask confines the attacker to {pixels:,} of the pixels.")
    if is_multi_label(settings) or not has_usual_goal(settings):
        outcome = "An image fails" if audit.threat.is_everyday else "The attacker wins"
        cause = "change" if audit.threat.is_everyday else "attack"
        sentences.append(
            f"{outcome} when {describe_goal(summary, audit.results)}, and "
            f"{accuracy_name(settings)} is the share of images for which no {cause} achieved that."
        )
    target_class = settings.get("target_class")
    if target_class is not None and not is_multi_label(settings):
        name = class_name(summary, audit.results, target_class)
        sentences.append(f"The images of {name} are left out.")
    text = join_sentences(*sentences)
    return text if text else None


def explain_figures(audits: Sequence[AuditResults]) -> str:
    """Returns a sentence that defines each kind of accuracy which the audits have."""
    sentences = []
    if any(audit.has_plain_accuracy for audit in audits):
        sentences.append(
            "Accuracy is the share of right answers at exactly that strength, whether or not the "
            "unchanged image is right."
        )
    if not all(is_black_box_only(audit.settings) for audit in audits):
        if has_usual_goal(audits[0].settings):
            are_robust = "are right unchanged, and stay right"
        else:
            are_robust = "do not fail"
        sentences.append(
            f"Robust accuracy is the worst case: the share of images that {are_robust} under every "
            "change tried up to that strength."
        )
    random_threats = [audit.threat.name for audit in audits if audit.threat.is_random]
    if random_threats:
        sentences.append(
            f"For {', '.join(random_threats)}, each change is drawn at random several times, and "
            "an image counts with its share of right answers at its worst strength."
        )
    if any(is_black_box_only(audit.settings) for audit in audits):
        sentences.append(
            "Black-box accuracy is the share of images that withstand an attacker who can only "
            "query the model."
        )
    return " ".join(sentences)


# The table of accuracies


def curve_table(audit: AuditResults) -> tuple[list[str], list[list[str]]]:
    """Returns the headers and rows of a table of the accuracies, and any query cost, at each ε.

    Each row begins with its ε. The headers leave that column out, as callers name it differently.
    """
    columns = _everyday_columns(audit) if audit.threat.is_everyday else _attack_columns(audit)
    epsilons = [audit.threat.name_epsilon(point["epsilon"]) for point in audit.summary["curve"]]
    rows = [list(row) for row in zip(epsilons, *columns.values(), strict=True)]
    return list(columns), rows


def _everyday_columns(audit: AuditResults) -> dict[str, list[str]]:
    """Returns the table's cells by header, for a change that has no attacker."""
    curve = audit.summary["curve"]
    columns = {}
    if audit.has_plain_accuracy:
        columns["accuracy"] = [describe_figure(point, "accuracy") for point in curve]
    columns["robust accuracy"] = [describe_figure(point, "robust_accuracy") for point in curve]
    return columns


def _attack_columns(audit: AuditResults) -> dict[str, list[str]]:
    """Returns the table's cells by header: all attacks, each evaluation, and the query cost."""
    summary = audit.summary
    curve = summary["curve"]
    columns = {}
    if not is_black_box_only(audit.settings):
        columns["robust"] = [_accuracy_cell(summary, point, "robust") for point in curve]
    for evaluation in EVALUATIONS:
        header = evaluation_name(evaluation)
        covered = audit.count_covered(evaluation)
        if 0 < covered < summary["images"]:
            header += f" ({covered} images)"
        columns[header] = [_accuracy_cell(summary, point, evaluation) for point in curve]
    if audit.has_query_costs:
        columns["queries to fool half"] = [describe_median_queries(point) for point in curve]
    return columns


def _accuracy_cell(summary: AuditSummary, point: CurvePoint, kind: str) -> str:
    """Returns an accuracy as text, or why there is none. `kind` is `robust` or an evaluation."""
    if point[f"{kind}_accuracy"] is not None:
        return describe_figure(point, f"{kind}_accuracy")
    if not summary["settings"].get(kind, True):
        return "not run"
    control = summary["control"]
    if kind == WHITE_BOX and control and not control.get("passed", True):
        return "failed its control"
    return "not reached"


def describe_median_queries(point: CurvePoint) -> str:
    """Returns the queries that fool half of the images at one ε, or a lower bound on them."""
    if point["median_queries"] is None:
        largest_budget, _ = point["accuracy_by_queries"][-1]
        return f"over {largest_budget:,}"
    return f"{point['median_queries']:,}"


# The median smallest ε


def describe_median(summary: AuditSummary, is_brief: bool = False) -> str:
    """Returns the median smallest ε as text, as precisely as the audit knows it.

    With `is_brief`, a remark on too few images is kept short enough for a table's cell.
    """
    median = summary["median_smallest_epsilon"]
    threat = saved_threat(summary["settings"])
    if not (summary["clean_accuracy"] or median or summary["curve"][0]["robust_accuracy"]):
        return "unknown"  # There was no image to fool.
    interval = summary["median_smallest_epsilon_interval"]
    if median is not None and interval:
        return f"{threat.name_distance(median)} ({_describe_interval(interval, threat, is_brief)})"

    # Without a search for each image's distance, the audit's values of ε only bracket the median.
    epsilons = [point["epsilon"] for point in summary["curve"]]
    if median is None:
        return f"above {threat.name_epsilon(epsilons[-1])}"
    below = [epsilon for epsilon in epsilons if epsilon < median]
    if not below:
        return f"at most {threat.name_epsilon(median)}"
    return f"between {threat.name_epsilon(below[-1])} and {threat.name_epsilon(median)}"


def _describe_interval(interval: list[Any], threat: Threat, is_brief: bool) -> str:
    """Returns the interval of the median distance as text. Its upper end may be unknown."""
    low, high = interval
    if high is not None:
        return f"{threat.name_distance(low)} to {threat.name_distance(high)}"
    if not is_brief:
        return "too few images for an interval"
    return f"at least {threat.name_distance(low)}" if low else "few images"


# The control and the saved examples


def describe_control(summary: AuditSummary) -> str | None:
    """Returns sentences on the control, which tests that the main attack works on this model."""
    control = summary["control"]
    if not control:
        return None
    evaluation = evaluation_name(control["track"])
    if not control["passed"]:
        return f"The {evaluation} attack failed its control: {'; '.join(control['failures'])}."

    sentences = [f"The {evaluation} attack passed its control."]
    if control["planted"]:
        sentences.append(
            f"It found {control['found']} of {control['planted']} examples that were known to "
            "exist."
        )
    if control.get("second_opinions"):
        sentences.append(
            f"Independent attacks fooled {control['caught']} of {control['second_opinions']} "
            "images that it had left."
        )
    if control.get("recovered"):
        sentences.append(f"With more work, it fooled {control['recovered']} of those too.")
    if control["agreement"] is not None:
        sentences.append(_describe_gradient_test(summary, control))
    return " ".join(sentences)


def _describe_gradient_test(summary: AuditSummary, control: dict[str, Any]) -> str:
    """Returns a sentence on how well the gradient predicted the effect of small steps."""
    other_threat = control.get("step_in")  # It is set if the steps were not in the audit's threat.
    if other_threat:
        size = saved_threat({"norm": other_threat}).name_distance(control["step"])
        step = f"{size} in {other_threat}"
    else:
        step = saved_threat(summary["settings"]).name_distance(control["step"])
    if control["delivered"]:
        return f"A step of {step} brings {control['delivered']:.0%} of what the gradient predicts."
    return (
        f"The gradient predicts what steps of {step} do, with a correlation of "
        f"{control['agreement']:.2f}."
    )


def describe_eight_bit_examples(summary: AuditSummary) -> list[str]:
    """Returns sentences on which ε have examples as image files, and which are too fine for any."""
    threat = saved_threat(summary["settings"])
    epsilons = [point["epsilon"] for point in summary["curve"]]
    # An audit of an earlier release has an empty list of counts.
    counts = zip(epsilons, summary["eight_bit_examples"], strict=False)
    saved = [f"{count:,} at {threat.name_epsilon(epsilon)}" for epsilon, count in counts if count]
    sentences = []
    if saved:
        sentences.append(f"Verified 8-bit examples are under examples/: {', '.join(saved)}.")
    rounding = threat.describe_rounding(epsilons, summary["settings"]["image_shape"])
    if rounding:
        sentences.append(rounding)
    return sentences
