"""Two runs compared image by image."""

from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.reports.pairing import both, paired, why_unpaired
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import Run
from prgf_tf.reports.statistics import bootstrap_interval, cost, wilson_interval


def _in_both(first: Run, second: Run) -> list[tuple[Result, Result]]:
    return paired(first.results, second.results)


def attacked_by_both(first: Run, second: Run) -> list[tuple[Result, Result]]:
    return [(a, b) for a, b in _in_both(first, second) if a.attacked and b.attacked]


def compare_runs(first: Run, second: Run) -> dict[str, Any]:
    """Differences are the second run less the first, over the images that both attacked."""
    shared, pairs = _in_both(first, second), attacked_by_both(first, second)
    if not pairs:
        why = why_unpaired(first.results, second.results)
        raise InputError(f"{both(first, second)} attacked no image in common{why}")
    settings = first.summary["settings"], second.summary["settings"]
    budget = min(each["max_queries"] for each in settings)
    costs = np.array([[cost(result, budget) for result in pair] for pair in pairs])
    return {
        "images_compared": len(pairs),
        "images_left_out": len(first.results) + len(second.results) - len(shared) - len(pairs),
        "budget": budget,
        "success_rate": paired_rates(successes(pairs, budget)),
        "cost": _difference(costs, bootstrap_interval(costs[:, 1] - costs[:, 0])),
        "settings_that_differ": differing_settings(*settings),
        "changed": [
            {"image": a.image, "status": [a.status, b.status], "queries": [a.queries, b.queries]}
            for a, b in shared
            if a.status != b.status
        ],
    }


def successes(pairs: list[tuple[Result, Result]], budget: int) -> np.ndarray:
    return np.array([[r.status == "success" and r.queries <= budget for r in p] for p in pairs])


def differing_settings(first: dict[str, Any], second: dict[str, Any]) -> dict[str, list[Any]]:
    return {
        key: [value, second.get(key)] for key, value in first.items() if value != second.get(key)
    }


def paired_rates(hits: np.ndarray) -> dict[str, Any]:
    """From a pair of booleans, or of shares, for each image."""
    return _difference(hits.astype(float), _paired_rate_interval(hits))


def _difference(values: np.ndarray, interval: list[float] | None) -> dict[str, Any]:
    first, second = values.mean(axis=0).tolist()
    return {"first": first, "second": second, "difference": second - first, "interval": interval}


def _paired_rate_interval(won: np.ndarray) -> list[float]:
    """Newcombe's score interval for paired rates, which has a width even where all pairs agree."""
    count, totals = len(won), won.sum(axis=0).tolist()
    first, second = (total / count for total in totals)
    (low_1, high_1), (low_2, high_2) = (wilson_interval(t, count) or [0, 1] for t in totals)
    spread = np.sqrt(first * (1 - first) * second * (1 - second))
    covariance = won.prod(axis=1).mean() - first * second
    if covariance > 0:
        covariance = max(0.0, covariance - 0.5 / count)
    correlation = covariance / spread if spread else 0.0

    def reach(a: float, b: float) -> float:
        return float(np.sqrt(max(0.0, a**2 - 2 * correlation * a * b + b**2)))

    difference = second - first
    return [
        difference - reach(second - low_2, high_1 - first),
        difference + reach(high_2 - second, first - low_1),
    ]
