"""An audit in a few lines, for a terminal or a notebook."""

from collections.abc import Sequence
from typing import Any

from prgf_tf.results.audit.figures import curve_table, describe_median
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import figure_name, rests_on_queries, verdict_of
from prgf_tf.results.blocks import Lines, Table
from prgf_tf.results.names import class_name, describe_goal, describe_sources, is_multi_label
from prgf_tf.results.page_parts import framed
from prgf_tf.results.statistics import describe


def is_usual_goal(settings: dict[str, Any]) -> bool:
    """An image is then robust where the model still gets it right."""
    return settings.get("target_class") is None and not settings.get("goal")


def describe_scope(audit: AuditResults) -> str | None:
    """What robust accuracy means and covers, where that is not the usual."""
    summary, settings = audit.summary, audit.settings
    sentences = [describe_sources(summary, audit.results)]
    if mask := settings.get("mask"):
        sentences.append(f"A mask confines the attacker to {mask['pixels']:,} of the pixels.")
    if is_multi_label(settings) or not is_usual_goal(settings):
        wins, cause = "The attacker wins", "attack"
        if audit.threat.is_everyday:
            wins, cause = "An image fails", "change"
        sentences.append(
            f"{wins} when {describe_goal(summary, audit.results)}, and "
            f"{figure_name(settings)} is the share of images for which no {cause} achieved that."
        )
    if (target := settings.get("target_class")) is not None and not is_multi_label(settings):
        sentences.append(
            f"The images of {class_name(summary, audit.results, target)} are left out."
        )
    return " ".join(filter(None, sentences)) or None


def describe_figures(audits: Sequence[AuditResults]) -> str:
    """Returns a sentence on each kind of figure that the audits have."""
    sentences = []
    if any(audit.has_accuracy for audit in audits):
        sentences.append(
            "Accuracy is the share of right answers at exactly that strength, whether or not the "
            "unchanged image is right."
        )
    if not all(rests_on_queries(audit.settings) for audit in audits):
        held = "are right unchanged, and stay right"
        if not is_usual_goal(audits[0].settings):
            held = "do not fail"
        sentences.append(
            f"Robust accuracy is the worst case: the share of images that {held} under every "
            "change tried up to that strength."
        )
    if drawn := [audit.threat.name for audit in audits if audit.threat.is_random]:
        sentences.append(
            f"For {', '.join(drawn)}, each change is drawn at random several times, and an image "
            "counts with its share of right answers at its worst strength."
        )
    if any(rests_on_queries(audit.settings) for audit in audits):
        sentences.append(
            "Black-box accuracy is the share of images that withstand an attacker who can only "
            "query the model."
        )
    return " ".join(sentences)


def audit_title(audit: AuditResults) -> str:
    return "Audit of {model}, in {norm}".format(**audit.settings)


def describe_whole_audit(audit: AuditResults) -> Lines:
    """Returns a title, the figures, whether they are reliable, and any gate's verdict."""
    lines = framed(audit_title(audit), describe_audit(audit), audit.summary)
    return [*lines, str(verdict)] if (verdict := verdict_of(audit)) else lines


def describe_audit(audit: AuditResults) -> Lines:
    """Returns the clean accuracy, the table of accuracies by ε, and the median smallest ε."""
    summary = audit.summary
    headers, rows = curve_table(audit)
    first, meaning = figure_name(summary["settings"]), []
    if audit.threat.is_everyday:
        first, meaning = headers[0], [describe_figures([audit])]
    return [
        *filter(None, [describe_scope(audit)]),
        f"Clean accuracy: {describe(summary, 'clean_accuracy')} of {summary['images']} images",
        Table(["epsilon", f"{first} (95% interval)", *headers[1:]], rows),
        *meaning,
        f"Median smallest epsilon that fooled an image: {describe_median(summary)}",
    ]
