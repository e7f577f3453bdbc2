"""An audit in a few lines, for a terminal or a notebook."""

from typing import Any

from prgf_tf.audits.figures import curve_table, describe_median
from prgf_tf.audits.outcome import Audit
from prgf_tf.audits.verdict import figure_name
from prgf_tf.reports.pages import class_name, describe_goal, describe_sources, is_multi_label
from prgf_tf.reports.statistics import describe
from prgf_tf.reports.text import Lines, Table


def is_usual_goal(settings: dict[str, Any]) -> bool:
    """An image is then robust where the model still gets it right."""
    return settings.get("target_class") is None and not settings.get("goal")


def describe_scope(audit: Audit) -> str | None:
    """What robust accuracy means and covers, where that is not the usual."""
    summary, settings = audit.summary, audit.summary["settings"]
    sentences = [describe_sources(summary, audit.results)]
    if mask := settings.get("mask"):
        sentences.append(f"A mask confines the attacker to {mask['pixels']:,} of the pixels.")
    if is_multi_label(settings) or not is_usual_goal(settings):
        sentences.append(
            f"The attacker wins when {describe_goal(summary, audit.results)}, and "
            f"{figure_name(settings)} is the share of images for which no attack achieved that."
        )
    if (target := settings.get("target_class")) is not None and not is_multi_label(settings):
        sentences.append(
            f"The images of {class_name(summary, audit.results, target)} are left out."
        )
    return " ".join(filter(None, sentences)) or None


def describe_audit(audit: Audit) -> Lines:
    summary = audit.summary
    (_, *others), rows = curve_table(summary)
    return [
        *filter(None, [describe_scope(audit)]),
        f"Clean accuracy: {describe(summary, 'clean_accuracy')} of {summary['images']} images",
        Table(["epsilon", f"{figure_name(summary['settings'])} (95% interval)", *others], rows),
        f"Median smallest epsilon that fooled an image: {describe_median(summary)}",
    ]
