"""Finds the threat and the class against which a model does worst."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.verdict import figure_name
from prgf_tf.results.statistics import describe, format_figure

_FEW_IMAGES = 10


def weakest_audit(audits: Sequence[AuditResults]) -> AuditResults | None:
    """Returns the one with the lowest robust accuracy at its largest ε, and then on average."""
    measured = [audit for audit in audits if audit.summary["images"]]
    return min(measured, key=lambda audit: _weakness(audit.summary["curve"]), default=None)


def _weakness(curve: list[dict[str, Any]]) -> tuple[float, float]:
    return curve[-1]["robust_accuracy"], _mean(curve)


def _mean(curve: list[dict[str, Any]]) -> float:
    return float(np.mean([rung["robust_accuracy"] for rung in curve]))


def describe_weak_threat(audit: AuditResults) -> str:
    """Returns the threat's name, and the weakest strength at which it does its worst."""
    curve, threat = audit.summary["curve"], audit.threat
    worst = min(curve, key=lambda rung: rung["robust_accuracy"])
    if worst["robust_accuracy"] == curve[0]["robust_accuracy"] > 0:
        worst = curve[-1]
    return (
        f"{full_title(audit)}. At {threat.label_strength(worst['epsilon'])}, the "
        f"{figure_name(audit.settings)} is {describe(worst, 'robust_accuracy', False)}."
    )


def full_title(audit: AuditResults) -> str:
    """Returns the threat's title, with the name that flags take where that is another word."""
    title, name = audit.threat.title, audit.threat.name
    return title if title.lower() == name.lower() else f"{title} ({name})"


def describe_weakest_class(audits: Sequence[AuditResults]) -> str:
    """Returns sentences on the class that lies furthest below all images, over all strengths."""
    means: dict[str, list[tuple[float, float]]] = defaultdict(list)  # its own, and that of all
    images: dict[str, int] = defaultdict(int)
    for audit in audits:
        for each in audit.summary["by_class"]:
            means[each["name"]].append((_mean(each["curve"]), _mean(audit.summary["curve"])))
            images[each["name"]] = max(images[each["name"]], each["images"])
    if len(means) == 1:
        return f"{next(iter(means))}, which is the only one among the images."
    averages = {name: np.mean(pairs, axis=0).tolist() for name, pairs in means.items()}
    name = min(averages, key=lambda n: (round(averages[n][0] - averages[n][1], 9), -images[n]))
    own, of_all = averages[name]
    if np.isclose(own, of_all):
        return "none, since all classes do equally well."
    text = (
        f"{name}. Averaged over all that was tested, its {figure_name(audits[0].settings)} is "
        f"{format_figure('accuracy', own)}, against {format_figure('accuracy', of_all)} for all "
        "images."
    )
    if images[name] < _FEW_IMAGES:
        text += f" It has only {images[name]} of the images, so that may be chance."
    return text
