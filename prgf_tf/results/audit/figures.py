"""Computes the figures of `audit.json` from the audited images.

They are the accuracies at each ε with their 95% intervals, the median smallest ε, the queries that
a black-box attacker needs, and the accuracies of each class. `description.py` puts them into words.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from prgf_tf.core.goal import Label
from prgf_tf.core.threat import Threat
from prgf_tf.results.audit.records import (
    BLACK_BOX,
    EVALUATIONS,
    WHITE_BOX,
    AuditedImage,
    AuditResults,
)
from prgf_tf.results.statistics import finite_or_none, median_interval_rank, share_figure
from prgf_tf.results.summaries import CurvePoint
from prgf_tf.results.wording import class_name

# The accuracy is given at these multiples of each power of ten of queries. They are round numbers,
# and about evenly spaced on a logarithmic axis.
_BUDGET_STEPS = (1, 2, 3, 5)


def summarize_audit(
    results: Sequence[AuditedImage],
    threat: Threat,
    epsilons: Sequence[float],
    started: Sequence[str],
    trusted: Sequence[str],
    budget: int | None = None,
) -> dict[str, Any]:
    """Returns the counts and figures of an audit's summary.

    Args:
        results: The images that the audit covers so far.
        threat: The threat that it measures.
        epsilons: Its values of ε, rising.
        started: The evaluations that have run, whose images are counted.
        trusted: The evaluations that get accuracies of their own. A white-box one that has failed
            its control does not.
        budget: The black-box queries for one image and ε, or None where queries are no cost.
    """
    readable = [result for result in results if result.status != "unreadable"]
    attacked = [result for result in readable if result.was_attacked]
    has_distances = threat.finds_smallest or WHITE_BOX in trusted

    queried = _covered(readable, BLACK_BOX, trusted)
    curve = []
    for index, epsilon in enumerate(epsilons):
        point = _accuracies_at(readable, epsilon, trusted)
        if threat.is_everyday:
            point |= _plain_accuracy(readable, epsilon)
        if queried and budget:
            point |= _attacker_cost(queried, index, epsilon, budget)
        else:
            point |= {"median_queries": None, "accuracy_by_queries": None}
        curve.append(point)

    eight_bit_counts: Counter[float] = Counter()
    for result in readable:
        eight_bit_counts.update(example.epsilon for example in result.eight_bit)

    return {
        "images": len(readable),
        "black_box_images": len(_covered(readable, BLACK_BOX, started)),
        "white_box_images": len(_covered(readable, WHITE_BOX, started)),
        "unreadable": len(results) - len(readable),
        "errors": sum(bool(result.error) for result in results),
        **_clean_accuracy(readable),
        **_median_figures(attacked, epsilons, has_distances),
        "curve": curve,
        "eight_bit_examples": [eight_bit_counts[epsilon] for epsilon in epsilons],
    }


def _covered(
    results: list[AuditedImage], evaluation: str, among: Sequence[str]
) -> list[AuditedImage]:
    """Returns the images that the evaluation has finished, or none unless it is `among` these."""
    if evaluation not in among:
        return []
    return [result for result in results if evaluation not in result.tracks_left]


# Accuracies


def robust_accuracy(results: Sequence[AuditedImage], epsilon: float) -> dict[str, Any]:
    """Returns the keys `robust_accuracy` and its interval, for the readable images at ε."""
    shares = [result.robustness_at(epsilon) for result in results if result.status != "unreadable"]
    return share_figure("robust_accuracy", sum(shares), len(shares))


def _clean_accuracy(results: Sequence[AuditedImage]) -> dict[str, Any]:
    return share_figure("clean_accuracy", sum(result.clean for result in results), len(results))


def _plain_accuracy(results: Sequence[AuditedImage], epsilon: float) -> dict[str, Any]:
    """Returns the keys `accuracy` and its interval, under an everyday change of exactly ε."""
    right = sum(result.accuracy_at(epsilon) for result in results)
    return share_figure("accuracy", right, len(results))


def _accuracies_at(
    results: list[AuditedImage], epsilon: float, trusted: Sequence[str]
) -> CurvePoint:
    """Returns the accuracy at ε under all attacks together, and under each evaluation alone."""
    point = {"epsilon": epsilon, **robust_accuracy(results, epsilon)}
    for evaluation in EVALUATIONS:
        covered = _covered(results, evaluation, trusted)
        robust = sum(result.robustness_at(epsilon, evaluation) for result in covered)
        point |= share_figure(f"{evaluation}_accuracy", robust, len(covered))
    return point


# The median smallest ε


def _median_figures(
    attacked: list[AuditedImage], epsilons: Sequence[float], has_distances: bool
) -> dict[str, Any]:
    """Returns the keys `median_smallest_epsilon` and its interval.

    Where each image's distance was searched for, it is the median of those. Otherwise it is one of
    the `epsilons`, and has no interval. It is None where fewer than half of the images were fooled.
    """
    interval = None
    if has_distances:
        distances = sorted(math.inf if r.distance is None else r.distance for r in attacked)
        median = _lower_median(distances)
        if math.isfinite(median):
            interval = _median_distance_interval(distances)
    elif any(result.expected for result in attacked):
        median = _epsilon_that_fools_half_of_the_draws(attacked, epsilons)
    else:
        median = _lower_median(sorted(result.smallest_epsilon() for result in attacked))
    return {
        "median_smallest_epsilon": finite_or_none(median),
        "median_smallest_epsilon_interval": interval,
    }


def _lower_median(ordered: Sequence[float]) -> float:
    """Returns the lower median of sorted values, or infinity if there are none."""
    return ordered[(len(ordered) - 1) // 2] if ordered else math.inf


def _median_distance_interval(distances: Sequence[float]) -> list[float | None]:
    """Returns the interval of the median of sorted distances. An unknown upper end is None."""
    rank = median_interval_rank(len(distances))
    # With too few images the rank is 0, and the interval is everything from 0 up.
    padded = [0.0, *distances, math.inf]
    return [finite_or_none(padded[rank]), finite_or_none(padded[-1 - rank])]


def _epsilon_that_fools_half_of_the_draws(
    attacked: list[AuditedImage], epsilons: Sequence[float]
) -> float:
    """Returns the first ε that halves the robust accuracy, or infinity if none does.

    This is the median for random draws, where one example does not mean that an image is lost.
    """
    half = sum(result.unattacked for result in attacked) / 2
    for epsilon in epsilons:
        if sum(result.robustness_at(epsilon) for result in attacked) <= half:
            return epsilon
    return math.inf


# What it costs a black-box attacker


def _attacker_cost(
    results: Sequence[AuditedImage], index: int, epsilon: float, budget: int
) -> dict[str, Any]:
    """Returns the cost of black-box attacks at ε, which has that `index` among the audit's.

    `median_queries` is what fools half of the attacked images, or None if fewer were fooled.
    `accuracy_by_queries` has `[queries, accuracy]` pairs for rising budgets.
    """
    costs = np.array([_queries_to_fool(result, index) for result in results])
    was_attacked = [result.was_attacked and not result.error for result in results]
    median = _lower_median(sorted(costs[was_attacked]))

    before = np.array([0.0 if result.error else result.unattacked for result in results])
    after = np.array([result.robustness_at(epsilon, BLACK_BOX) for result in results])
    largest_budget = int(max([budget, *costs[np.isfinite(costs)]]))
    accuracy_by_queries = []
    for queries in _budgets_below(largest_budget):
        accuracy = float(np.where(costs <= queries, after, before).mean())
        accuracy_by_queries.append([queries, accuracy])
    # The curve ends at the black-box accuracy, which also counts any loss without a known cost.
    accuracy_by_queries.append([largest_budget, float(after.mean())])

    return {
        "median_queries": int(median) if math.isfinite(median) else None,
        "accuracy_by_queries": accuracy_by_queries,
    }


def _queries_to_fool(result: AuditedImage, index: int) -> float:
    """Returns the queries that fooled the image at the ε of that index, or else infinity."""
    queries = result.queries_to_fool[index] if result.queries_to_fool else None
    return math.inf if queries is None else queries


def _budgets_below(limit: int) -> list[int]:
    """Returns the round numbers 1, 2, 3, 5, 10, 20 and so on that are below the limit."""
    digits = len(str(limit))
    budgets = [step * 10**power for power in range(digits) for step in _BUDGET_STEPS]
    return [budget for budget in budgets if budget < limit]


# Classes


def classes_of(labels: Iterable[Label | None]) -> set[Any]:
    """Returns the classes that occur among the labels.

    A multi-label image counts for each of its tags. Those without any tag form the class `()`.
    """
    classes: set[Any] = set()
    for label in labels:
        if isinstance(label, tuple) and label:
            classes.update(label)
        else:
            classes.add(label)
    return classes


def figures_by_class(audit: AuditResults) -> list[dict[str, Any]]:
    """Returns the summary's `by_class`: the accuracies of each class, the weakest class first."""
    results_by_class: dict[Any, list[AuditedImage]] = defaultdict(list)
    for result in audit.readable:
        for label in classes_of([result.label]):
            results_by_class[label].append(result)
    figures = [_class_figures(audit, label, results) for label, results in results_by_class.items()]
    return sorted(figures, key=lambda each: (sum(class_accuracies(each)), -each["images"]))


def _class_figures(audit: AuditResults, label: Any, results: list[AuditedImage]) -> dict[str, Any]:
    curve = [
        {"epsilon": epsilon, **robust_accuracy(results, epsilon)}
        for epsilon in audit.settings["epsilons"]
    ]
    return {
        "class": None if label == () else label,
        "name": class_name(audit.summary, results, label) or "unknown",
        "images": len(results),
        **_clean_accuracy(results),
        "curve": curve,
    }


def class_accuracies(figures: dict[str, Any]) -> list[float]:
    """Returns the clean accuracy of one entry of `by_class`, and then its accuracy at each ε."""
    return [figures["clean_accuracy"], *(point["robust_accuracy"] for point in figures["curve"])]
