"""Two runs compared image by image."""

from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.results.attack.records import AttackResults
from prgf_tf.results.comparison.pairing import both, paired, why_unpaired
from prgf_tf.results.comparison.regressions import Accuracy
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import (
    cost,
    cost_difference_interval,
    is_right_when_clean,
    paired_rate_interval,
)


def _in_both(first: AttackResults, second: AttackResults) -> list[tuple[Result, Result]]:
    return paired(first.results, second.results)


def attacked_by_both(first: AttackResults, second: AttackResults) -> list[tuple[Result, Result]]:
    return [(a, b) for a, b in _in_both(first, second) if a.attacked and b.attacked]


def judged_by_both(first: AttackResults, second: AttackResults) -> list[tuple[Result, Result]]:
    return [(a, b) for a, b in _in_both(first, second) if "error" not in (a.status, b.status)]


def compare_runs(first: AttackResults, second: AttackResults) -> dict[str, Any]:
    """Returns the second run's figures less the first's.

    The success rate and the cost are of the images that both attacked. The accuracies also count
    those that either model gets wrong.
    """
    shared, pairs = _in_both(first, second), attacked_by_both(first, second)
    if not pairs:
        why = why_unpaired(first.results, second.results)
        raise InputError(f"{both(first, second)} attacked no image in common{why}")
    settings = first.settings, second.settings
    budget = min(each["max_queries"] for each in settings)
    costs = np.array([[cost(result, budget) for result in pair] for pair in pairs])
    clean, attacked = run_accuracies(first, second, budget)
    return {
        "images_compared": len(pairs),
        "images_left_out": len(first.results) + len(second.results) - len(shared) - len(pairs),
        "budget": budget,
        "success_rate": paired_rates(successes(pairs, budget)),
        "cost": _difference(costs, cost_difference_interval(costs[:, ::-1], budget)),
        "clean_accuracy": paired_rates(clean.pairs),
        "robust_accuracy": paired_rates(attacked.pairs),
        "accuracy_name": attacked.name,
        "settings_that_differ": differing_settings(*settings),
        "changed": [
            {"image": a.image, "status": [a.status, b.status], "queries": [a.queries, b.queries]}
            for a, b in shared
            if a.status != b.status
        ],
    }


def run_accuracies(first: AttackResults, second: AttackResults, budget: int) -> list[Accuracy]:
    """Returns the clean accuracy, and that against an attacker who has `budget` queries."""
    pairs = judged_by_both(first, second)
    clean = np.array([[is_right_when_clean(result) for result in pair] for pair in pairs])
    attacked = np.array([[result.attacked for result in pair] for pair in pairs])
    standing = attacked & ~successes(pairs, budget)
    is_grid = first.settings.get("method") == "grid"
    return [
        Accuracy("clean accuracy", clean.astype(float), is_clean=True),
        Accuracy("robust accuracy" if is_grid else "black-box accuracy", standing.astype(float)),
    ]


def successes(pairs: list[tuple[Result, Result]], budget: int) -> np.ndarray:
    return np.array([[r.status == "success" and r.queries <= budget for r in p] for p in pairs])


def differing_settings(first: dict[str, Any], second: dict[str, Any]) -> dict[str, list[Any]]:
    return {
        key: [value, second.get(key)] for key, value in first.items() if value != second.get(key)
    }


def paired_rates(hits: np.ndarray) -> dict[str, Any]:
    """Returns both rates and their difference, from a pair of booleans or shares for each image."""
    rates = hits.astype(float)
    return _difference(rates, paired_rate_interval(rates[:, 1] - rates[:, 0]))


def _difference(values: np.ndarray, interval: list[float] | None) -> dict[str, Any]:
    first, second = values.mean(axis=0).tolist()
    return {"first": first, "second": second, "difference": second - first, "interval": interval}
