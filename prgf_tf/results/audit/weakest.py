"""Finds the threat and the class on which a model does worst, for the opening of a report."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.results.audit.description import threat_title
from prgf_tf.results.audit.records import AuditResults, accuracy_name
from prgf_tf.results.statistics import describe_figure, format_figure
from prgf_tf.results.summaries import CurvePoint

_FEW_IMAGES = 10  # A class with fewer images may be the weakest by chance, and the text says so.
_TIE_DECIMALS = 9  # Classes are compared to so many decimals, so that rounding breaks no tie.


class _ClassAverage(NamedTuple):
    """Sets a class's robust accuracy beside that of all images, averaged over threats and ε."""

    name: str
    images: int
    accuracy: float
    overall_accuracy: float


def weakest_audit(audits: Sequence[AuditResults]) -> AuditResults | None:
    """Returns the audit with the lowest robust accuracy at its largest ε.

    A tie goes to the lower mean over all ε. The result is None if no audit covers any image.
    """

    def accuracies(audit: AuditResults) -> tuple[float, float]:
        curve = audit.summary["curve"]
        return curve[-1]["robust_accuracy"], _mean_accuracy(curve)

    measured = [audit for audit in audits if audit.summary["images"]]
    return min(measured, key=accuracies, default=None)


def describe_weak_threat(audit: AuditResults) -> str:
    """Returns the threat's title, and its lowest accuracy with the smallest ε that gives that."""
    curve = audit.summary["curve"]
    worst = min(curve, key=lambda point: point["robust_accuracy"])
    if worst["robust_accuracy"] == curve[0]["robust_accuracy"] > 0:
        worst = curve[-1]  # The accuracy never drops, so the largest ε says most.
    strength = audit.threat.label_strength(worst["epsilon"])
    accuracy = describe_figure(worst, "robust_accuracy", interval=False)
    name = accuracy_name(audit.settings)
    return f"{threat_title(audit)}. At {strength}, the {name} is {accuracy}."


def describe_weakest_class(audits: Sequence[AuditResults]) -> str:
    """Returns the text after "Weakest class:", on the class that lies furthest below all images.

    A tie goes to the class with more images.
    """

    def rank(average: _ClassAverage) -> tuple[float, int]:
        difference = average.accuracy - average.overall_accuracy
        return round(difference, _TIE_DECIMALS), -average.images

    averages = _class_averages(audits)
    if len(averages) == 1:
        return f"{averages[0].name}, which is the only one among the images."
    weakest = min(averages, key=rank)
    if np.isclose(weakest.accuracy, weakest.overall_accuracy):
        return "none, since all classes do equally well."
    text = (
        f"{weakest.name}. Averaged over all that was tested, its "
        f"{accuracy_name(audits[0].settings)} is {format_figure('accuracy', weakest.accuracy)}, "
        f"against {format_figure('accuracy', weakest.overall_accuracy)} for all images."
    )
    if weakest.images < _FEW_IMAGES:
        text += f" It has only {weakest.images} of the images, so that may be chance."
    return text


def _class_averages(audits: Sequence[AuditResults]) -> list[_ClassAverage]:
    """Returns the averages of each class, over those of the audits that have images of it."""
    accuracies: dict[str, list[tuple[float, float]]] = defaultdict(list)
    images: dict[str, int] = defaultdict(int)
    for audit in audits:
        overall = _mean_accuracy(audit.summary["curve"])
        for figures in audit.summary["by_class"]:
            name = figures["name"]
            accuracies[name].append((_mean_accuracy(figures["curve"]), overall))
            images[name] = max(images[name], figures["images"])
    averages = []
    for name, pairs in accuracies.items():
        accuracy, overall = np.mean(pairs, axis=0).tolist()
        averages.append(_ClassAverage(name, images[name], accuracy, overall))
    return averages


def _mean_accuracy(curve: list[CurvePoint]) -> float:
    return float(np.mean([point["robust_accuracy"] for point in curve]))
