"""The figures of a run, and their 95% intervals."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from prgf_tf.reports.result import Result

Interval = list[float] | None
_Z = 1.959964
_RESAMPLES = 2000
_DRAWS_AT_ONCE = 2**20


def wilson_interval(successes: float, count: int) -> Interval:
    if not count:
        return None
    middle = (successes + _Z**2 / 2) / (count + _Z**2)
    half = _Z * math.sqrt(successes * (count - successes) / count + _Z**2 / 4) / (count + _Z**2)
    return [middle - half if successes else 0.0, middle + half if successes < count else 1.0]


def bootstrap_interval(values: Any, statistic: Callable[..., Any] = np.mean) -> Interval:
    """The percentile bootstrap, seeded so that the same values give the same interval."""
    values = np.sort(np.asarray(values, float))
    if len(values) < 2:  # one value says nothing of the spread
        return None
    rng = np.random.default_rng(0)
    rows = max(1, _DRAWS_AT_ONCE // len(values))
    counts = (min(rows, _RESAMPLES - done) for done in range(0, _RESAMPLES, rows))
    estimates = [statistic(rng.choice(values, (count, len(values))), axis=1) for count in counts]
    return np.percentile(np.concatenate(estimates), [2.5, 97.5]).tolist()


def ratio_interval(pairs: Any) -> Interval:
    """For the first column's mean over the second's. It lies below 1 where the bootstrap of their
    difference lies below 0, since both draw the same rows."""
    rows = np.array(sorted(pairs, key=lambda pair: (pair[0] - pair[1], pair[0])), float)

    def ratio(drawn: np.ndarray, axis: int) -> np.ndarray:
        first, second = rows[drawn.astype(int)].sum(axis=axis).T
        return first / second

    return bootstrap_interval(range(len(rows)), ratio)


def cost(result: Result, budget: int) -> int:
    """The queries of a success within `budget`; anything else counts as all of it."""
    return min(result.queries, budget) if result.status == "success" else budget


def share(key: str, count: float, total: int) -> dict[str, Any]:
    return {key: count / total if total else None, f"{key}_interval": wilson_interval(count, total)}


def accuracies(results: Sequence[Result]) -> dict[str, Any]:
    """Before and after the attack, over the images without an error."""
    judged = [result for result in results if result.status != "error"]
    clean = sum(result.attacked or result.prediction == result.label for result in judged)
    robust = sum(
        r.status == "failure" if isinstance(r.label, tuple) else r.prediction == r.label
        for r in judged
    )
    return share("clean_accuracy", clean, len(judged)) | share(
        "robust_accuracy", robust, len(judged)
    )


def summarize(results: Sequence[Result]) -> dict[str, Any]:
    statuses = Counter(result.status for result in results)
    successes = [result for result in results if result.status == "success"]
    queries = [result.queries for result in successes]
    redrawn = [result.holds for result in successes if result.holds is not None]
    attacked = statuses["success"] + statuses["failure"]
    return {
        "images": len(results),
        "attacked": attacked,
        "successes": len(successes),
        "failures": statuses["failure"],
        "misclassified": statuses["misclassified"],
        "errors": statuses["error"],
        **accuracies(results),
        **share("success_rate", len(successes), attacked),
        "mean_queries": float(np.mean(queries)) if queries else None,
        "mean_queries_interval": bootstrap_interval(queries),
        "median_queries": float(np.median(queries)) if queries else None,
        "median_queries_interval": bootstrap_interval(queries, np.median),
        "png_successes": sum(result.png_adversarial for result in successes),
        "held_successes": sum(redrawn) if redrawn else None,
        "median_fooled_at": _median_fooled_at([result for result in results if result.attacked]),
    }


def _median_fooled_at(attacked: Sequence[Result]) -> float | None:
    median = float(np.median([r.fooled_at or math.inf for r in attacked] or [math.inf]))
    return median if math.isfinite(median) else None


def interval_of(summary: dict[str, Any], key: str) -> Interval:
    """An earlier release gave the queries of a single success an interval without width."""
    is_single = key.endswith("_queries") and summary.get("successes") == 1
    return None if is_single else summary[f"{key}_interval"]


def describe(summary: dict[str, Any], key: str, interval: bool = True) -> str:
    """One figure of a summary as text, such as `152 (121 to 190)`."""
    if summary[key] is None:
        return "none"
    text = format_figure(key, summary[key])
    if not (ends := interval and interval_of(summary, key)):
        return text
    low, high = (format_figure(key, end) for end in ends)
    return f"{text} ({low} to {high})"


def format_figure(key: str, value: float) -> str:
    if key.endswith(("success_rate", "accuracy")):
        return f"{100 * value:.1f}".removesuffix(".0") + "%"
    return f"{value:.0f}" if abs(value) >= 50 else f"{value:.1f}".removesuffix(".0")
