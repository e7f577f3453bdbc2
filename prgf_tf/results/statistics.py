"""The figures of a run, and their 95% intervals."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import binom

from prgf_tf.results.result import Result
from prgf_tf.results.summaries import Interval

_Z = 1.959964
_RESAMPLES = 2000
_DRAWS_AT_ONCE = 2**20
FEWEST_FOR_MEAN = 25  # fewer costs too often lack the rare large ones that make up much of a mean
FEWEST_FOR_MEDIAN = 6  # the range of fewer values holds the median less than 95% of the time
# A cost, or a difference of costs, may be this many times the largest that a sample has.
_UNSEEN_COST, _UNSEEN_DIFFERENCE = 3.0, 2.0


def wilson_interval(successes: float, count: int) -> Interval:
    if not count:
        return None
    middle = (successes + _Z**2 / 2) / (count + _Z**2)
    half = _Z * math.sqrt(successes * (count - successes) / count + _Z**2 / 4) / (count + _Z**2)
    return [middle - half if successes else 0.0, middle + half if successes < count else 1.0]


def paired_rate_interval(changes: np.ndarray, count: float | None = None) -> list[float]:
    """Returns Tango's score interval for the mean of the images' changes, each from -1 to 1.

    Changes in shares of draws count as whole gains and losses that have the same mean and at least
    the same variance. With `count`, it is the interval that so many such images would give.
    """
    mean = float(changes.mean())
    changed = max(float(np.square(changes).mean()), abs(mean))
    gained, lost, count = (changed + mean) / 2, (changed - mean) / 2, count or len(changes)
    return [_least_difference(gained, lost, count), -_least_difference(lost, gained, count)]


def _least_difference(gained: float, lost: float, count: float) -> float:
    """Returns the lower end of Tango's interval, from the shares of images gained and lost."""

    def excess(difference: float) -> float:
        # The most likely share of losses, given this difference, is the root of a quadratic.
        linear = (2 - gained + lost) * difference - gained - lost
        spread = difference * (1 - difference)
        likely_lost = (math.sqrt(max(0.0, linear**2 + 8 * lost * spread)) - linear) / 4
        variance = max(0.0, 2 * likely_lost + spread) / count
        return gained - lost - difference - _Z * math.sqrt(variance)

    below = gained - lost - 1e-12
    if below <= -1:
        return -1.0
    if excess(below) >= 0:
        return below
    return float(brentq(excess, -1, below))


def median_interval(values: Sequence[float]) -> Interval:
    """Returns the interval between two order statistics, which holds for any distribution."""
    if len(values) < FEWEST_FOR_MEDIAN:
        return None
    ordered, rank = sorted(values), int(binom.ppf(0.025, len(values), 0.5))
    return [float(ordered[rank - 1]), float(ordered[-rank])]


def mean_cost_interval(costs: Sequence[float], budget: float = math.inf) -> Interval:
    """Returns the interval of the mean of costs, which lie between 0 and `budget`."""
    if len(costs) < FEWEST_FOR_MEAN:
        return None
    largest = max(costs)
    unseen = max(largest, min(budget, _UNSEEN_COST * largest))
    low, high = _resampled_means(np.sort(costs), 0.0, unseen)
    return _ends(low, high)


def cost_difference_interval(pairs: Any, budget: float) -> Interval:
    """Returns the interval of the mean of each pair's first cost less its second."""
    if len(pairs) < FEWEST_FOR_MEAN:
        return None
    low, high = _resampled_pairs(pairs, budget)
    return _ends(low[:, 0] - low[:, 1], high[:, 0] - high[:, 1])


def cost_ratio_interval(pairs: Any, budget: float) -> Interval:
    """Returns the interval of the mean of the first costs over that of the second.

    It lies below 1 where that of their difference lies below 0, since both use the same resamples.
    """
    if len(pairs) < FEWEST_FOR_MEAN:
        return None
    low, high = _resampled_pairs(pairs, budget)
    return _ends(low[:, 0] / low[:, 1], high[:, 0] / high[:, 1])


def unseen_difference(differences: np.ndarray, budget: float) -> float:
    """Returns how far above 0 a difference that the sample has missed is taken to lie."""
    return float(np.clip(_UNSEEN_DIFFERENCE * differences.max(), 0, budget))


def _resampled_pairs(pairs: Any, budget: float) -> tuple[np.ndarray, np.ndarray]:
    rows = np.array(sorted(pairs, key=lambda pair: (pair[0] - pair[1], pair[0])), float)
    differences = rows[:, 0] - rows[:, 1]
    least = [0.0, unseen_difference(-differences, budget)]
    most = [unseen_difference(differences, budget), 0.0]
    return _resampled_means(rows, least, most)


def _resampled_means(values: np.ndarray, least: Any, most: Any) -> tuple[np.ndarray, np.ndarray]:
    """Returns the Bayesian bootstrap's means with `least` as one more value, and with `most`.

    A plain bootstrap knows only the values that were drawn, so it is far too sure of skewed ones.
    The further value stands for those that the sample has missed, as in Gaffke's bound. The
    weights are seeded, so that the same values give the same interval.
    """
    rng = np.random.default_rng(0)
    with_least, with_most = np.array([*values, least]), np.array([*values, most])
    at_once = max(1, _DRAWS_AT_ONCE // len(values))
    low, high = [], []
    for done in range(0, _RESAMPLES, at_once):
        weights = rng.dirichlet(np.ones(len(values) + 1), min(at_once, _RESAMPLES - done))
        low.append(weights @ with_least)
        high.append(weights @ with_most)
    return np.concatenate(low), np.concatenate(high)


def _ends(low: np.ndarray, high: np.ndarray) -> list[float]:
    return [float(np.quantile(low, 0.025)), float(np.quantile(high, 0.975))]


def cost(result: Result, budget: int) -> int:
    """The queries of a success within `budget`; anything else counts as all of it."""
    return min(result.queries, budget) if result.status == "success" else budget


def share(key: str, count: float, total: int) -> dict[str, Any]:
    return {key: count / total if total else None, f"{key}_interval": wilson_interval(count, total)}


def is_right_when_clean(result: Result) -> bool:
    return result.attacked or result.prediction == result.label


def accuracies(results: Sequence[Result]) -> dict[str, Any]:
    """Before and after the attack, over the images without an error."""
    judged = [result for result in results if result.status != "error"]
    clean = sum(is_right_when_clean(result) for result in judged)
    robust = sum(
        r.status == "failure" if isinstance(r.label, tuple) else r.prediction == r.label
        for r in judged
    )
    return share("clean_accuracy", clean, len(judged)) | share(
        "robust_accuracy", robust, len(judged)
    )


def query_figures(results: Sequence[Result], budget: float = math.inf) -> dict[str, Any]:
    """Returns the mean and the median of the successes' queries, with their intervals."""
    queries = [result.queries for result in results if result.status == "success"]
    return {
        "mean_queries": float(np.mean(queries)) if queries else None,
        "mean_queries_interval": mean_cost_interval(queries, budget),
        "median_queries": float(np.median(queries)) if queries else None,
        "median_queries_interval": median_interval(queries),
    }


def summarize(results: Sequence[Result], budget: float = math.inf) -> dict[str, Any]:
    statuses = Counter(result.status for result in results)
    successes = [result for result in results if result.status == "success"]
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
        **query_figures(results, budget),
        "png_successes": sum(result.png_adversarial for result in successes),
        "held_successes": sum(redrawn) if redrawn else None,
        "median_fooled_at": _median_fooled_at([result for result in results if result.attacked]),
    }


def _median_fooled_at(attacked: Sequence[Result]) -> float | None:
    median = float(np.median([r.fooled_at or math.inf for r in attacked] or [math.inf]))
    return median if math.isfinite(median) else None


def describe(summary: Mapping[str, Any], key: str, interval: bool = True) -> str:
    """One figure of a summary as text, such as `152 (121 to 190)`."""
    if summary[key] is None:
        return "none"
    text = format_figure(key, summary[key])
    if not (ends := interval and summary[f"{key}_interval"]):
        return text
    low, high = (format_figure(key, end) for end in ends)
    return f"{text} ({low} to {high})"


def format_figure(key: str, value: float) -> str:
    if key.endswith(("success_rate", "accuracy")):
        return f"{100 * value:.1f}".removesuffix(".0") + "%"
    return f"{value:.0f}" if abs(value) >= 50 else f"{value:.1f}".removesuffix(".0")
