"""An audit's figures for each class."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from prgf_tf.core.goal import Label
from prgf_tf.results.audit.figures import robust_accuracy
from prgf_tf.results.audit.records import AuditedImage, AuditResults
from prgf_tf.results.names import class_name
from prgf_tf.results.statistics import share


def classes_of(labels: Iterable[Label | None]) -> set[Any]:
    """An image counts for each of its tags, and those without any form a class too."""
    listed = (label or [()] if isinstance(label, tuple) else [label] for label in labels)
    return set().union(*listed)


def by_class(audit: AuditResults) -> list[dict[str, Any]]:
    """The weakest first."""
    groups: dict[Any, list[AuditedImage]] = defaultdict(list)
    for result in audit.readable:
        for label in classes_of([result.label]):
            groups[label].append(result)
    ladder = audit.settings["epsilons"]
    figures = [
        {
            "class": None if label == () else label,
            "name": class_name(audit.summary, group, label) or "unknown",
            "images": len(group),
            **share("clean_accuracy", sum(result.clean for result in group), len(group)),
            "curve": [{"epsilon": e, **robust_accuracy(group, e)} for e in ladder],
        }
        for label, group in groups.items()
    ]
    return sorted(figures, key=lambda each: (sum(accuracies_of(each)), -each["images"]))


def accuracies_of(figures: dict[str, Any]) -> list[float]:
    """The clean one, and that at each rung."""
    return [figures["clean_accuracy"], *(rung["robust_accuracy"] for rung in figures["curve"])]
