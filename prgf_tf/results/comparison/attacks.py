"""Computes the differences between two attacks, over the images that both have.

An array of pairs has a row for each image, with A's value in column 0 and B's in column 1.
`audits.py` uses the helpers at the end of this module too.
"""

from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.results.comparison.pairing import name_both, pair_results, why_unpaired
from prgf_tf.results.comparison.regressions import PairedAccuracy
from prgf_tf.results.result import AttackResults, Result
from prgf_tf.results.statistics import (
    cost,
    cost_difference_interval,
    is_right_when_clean,
    paired_rate_interval,
)
from prgf_tf.results.summaries import Interval, SavedSettings

ResultPairs = list[tuple[Result, Result]]


def compare_runs(first: AttackResults, second: AttackResults) -> dict[str, Any]:
    """Returns both runs' figures and the second's less the first's, as `--json` prints them.

    Both are judged at the smaller of their two budgets. The success rate and the cost are over the
    images that both attacked. The accuracies also count those that either model gets wrong.
    """
    shared = pair_results(first.results, second.results)
    attacked = attacked_by_both(first, second)
    if not attacked:
        reason = why_unpaired(first.results, second.results)
        raise InputError(f"{name_both(first, second)} attacked no image in common{reason}")

    budget = min(first.settings["max_queries"], second.settings["max_queries"])
    costs = np.array([[cost(result, budget) for result in pair] for pair in attacked])
    # This interval is of the first column less the second, so the two are swapped.
    cost_interval = cost_difference_interval(costs[:, ::-1], budget)
    clean_accuracy, robust_accuracy = run_accuracies(first, second, budget)
    distinct_images = len(first.results) + len(second.results) - len(shared)
    return {
        "images_compared": len(attacked),
        "images_left_out": distinct_images - len(attacked),
        "budget": budget,
        "success_rate": rate_difference(successes_within(attacked, budget)),
        "cost": _mean_difference(costs, cost_interval),
        "clean_accuracy": rate_difference(clean_accuracy.pairs),
        "robust_accuracy": rate_difference(robust_accuracy.pairs),
        "accuracy_name": robust_accuracy.name,
        "settings_that_differ": differing_settings(first.settings, second.settings),
        "changed": [
            {"image": a.image, "status": [a.status, b.status], "queries": [a.queries, b.queries]}
            for a, b in shared
            if a.status != b.status
        ],
    }


def attacked_by_both(first: AttackResults, second: AttackResults) -> ResultPairs:
    """Returns the pairs of results for the images that both runs attacked."""
    pairs = pair_results(first.results, second.results)
    return [(a, b) for a, b in pairs if a.attacked and b.attacked]


def pairs_without_error(first: AttackResults, second: AttackResults) -> ResultPairs:
    """Returns the pairs of results for the images that ended in an error in neither run."""
    pairs = pair_results(first.results, second.results)
    return [(a, b) for a, b in pairs if "error" not in (a.status, b.status)]


def run_accuracies(
    first: AttackResults, second: AttackResults, budget: int
) -> list[PairedAccuracy]:
    """Returns the clean accuracy, and the accuracy against an attacker who has `budget` queries."""
    pairs = pairs_without_error(first, second)
    is_right = np.array([[is_right_when_clean(result) for result in pair] for pair in pairs])
    was_attacked = np.array([[result.attacked for result in pair] for pair in pairs])
    is_robust = was_attacked & ~successes_within(pairs, budget)
    # A grid is tried whole, whereas an attack by queries shows only what that attacker can do.
    name = "robust accuracy" if first.settings.get("method") == "grid" else "black-box accuracy"
    return [
        PairedAccuracy("clean accuracy", is_right.astype(float), is_clean=True),
        PairedAccuracy(name, is_robust.astype(float)),
    ]


def successes_within(pairs: ResultPairs, budget: int) -> np.ndarray:
    """Returns N×2 booleans that tell where an attack succeeded within `budget` queries."""

    def has_succeeded(result: Result) -> bool:
        return result.status == "success" and result.queries <= budget

    return np.array([[has_succeeded(a), has_succeeded(b)] for a, b in pairs])


def differing_settings(first: SavedSettings, second: SavedSettings) -> dict[str, list[Any]]:
    """Returns `[A's value, B's value]` for each of A's settings that is not the same in B."""
    return {
        key: [value, second.get(key)] for key, value in first.items() if value != second.get(key)
    }


def rate_difference(pairs: np.ndarray) -> dict[str, Any]:
    """Returns both rates, and their difference with its interval, from N×2 booleans or shares."""
    shares = pairs.astype(float)
    return _mean_difference(shares, paired_rate_interval(shares[:, 1] - shares[:, 0]))


def _mean_difference(pairs: np.ndarray, interval: Interval) -> dict[str, Any]:
    first, second = pairs.mean(axis=0).tolist()
    return {"first": first, "second": second, "difference": second - first, "interval": interval}
