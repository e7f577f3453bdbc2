"""Computes the figures of an attack, and the 95% intervals that all results use.

Shares get Wilson's interval, paired differences of shares Tango's, and medians two order
statistics. Counts of queries are so skewed that their means get a cautious Bayesian bootstrap.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.stats import binom

from prgf_tf.results.result import Result
from prgf_tf.results.summaries import Interval

# A two-sided 95% interval runs between these quantiles.
LOWER_QUANTILE = 0.025
UPPER_QUANTILE = 0.975
_Z = 1.959964  # the upper one, of the standard normal distribution

# Fewer costs too often lack the rare large ones that make up much of a mean.
FEWEST_FOR_MEAN = 25
# The whole range of fewer values holds the median less than 95% of the time.
FEWEST_FOR_MEDIAN = 6

_RESAMPLES = 2000  # More would steady the bootstrap's ends, and take longer.
_WEIGHTS_AT_ONCE = 2**20  # The bootstrap draws about so many at a time, to bound its memory.
# A cost that a sample has missed is taken to be this many times its largest one.
_UNSEEN_COST_FACTOR = 3.0
# A difference of costs that it has missed is taken to be this many times its largest one.
_UNSEEN_DIFFERENCE_FACTOR = 2.0

# The search for an end of Tango's interval stops this far short of the observed difference, which
# is a root too where the variance vanishes.
_ROOT_OFFSET = 1e-12
# Figures from this size up are shown without a decimal.
_SMALLEST_WITHOUT_DECIMAL = 50


# The figures of an attack


def summarize_attack(results: Sequence[Result], budget: float = math.inf) -> dict[str, Any]:
    """Returns the figures in `summary.json`. `budget` is the most queries allowed for an image."""
    statuses = Counter(result.status for result in results)
    attacked = [result for result in results if result.attacked]
    successes = [result for result in results if result.status == "success"]
    holds = [result.holds for result in successes if result.holds is not None]
    return {
        "images": len(results),
        "attacked": len(attacked),
        "successes": len(successes),
        "failures": statuses["failure"],
        "misclassified": statuses["misclassified"],
        "errors": statuses["error"],
        **_accuracies(results),
        **share_figure("success_rate", len(successes), len(attacked)),
        **_query_figures([result.queries for result in successes], budget),
        "png_successes": sum(result.png_adversarial for result in successes),
        "held_successes": sum(holds) if holds else None,
        "median_fooled_at": _median_fooled_at(attacked),
    }


def _accuracies(results: Sequence[Result]) -> dict[str, Any]:
    """Returns the accuracy before and after the attack, over the images without an error."""
    judged = [result for result in results if result.status != "error"]
    right_before = sum(is_right_when_clean(result) for result in judged)
    right_after = sum(_is_right_after_attack(result) for result in judged)
    return {
        **share_figure("clean_accuracy", right_before, len(judged)),
        **share_figure("robust_accuracy", right_after, len(judged)),
    }


def is_right_when_clean(result: Result) -> bool:
    """Returns whether the image counts toward the clean accuracy, as any attacked one does."""
    return result.attacked or result.prediction == result.label


def _is_right_after_attack(result: Result) -> bool:
    if isinstance(result.label, tuple):  # The model is multi-label.
        return result.status == "failure"
    return result.prediction == result.label


def _query_figures(queries: list[int], budget: float) -> dict[str, Any]:
    """Returns the mean and the median of the successes' queries, with their intervals."""
    return {
        "mean_queries": float(np.mean(queries)) if queries else None,
        "mean_queries_interval": mean_cost_interval(queries, budget),
        "median_queries": float(np.median(queries)) if queries else None,
        "median_queries_interval": median_interval(queries),
    }


def _median_fooled_at(attacked: Sequence[Result]) -> float | None:
    """Returns the median of `fooled_at`, or None unless most of the images have one."""
    if not attacked:
        return None
    distances = [result.fooled_at if result.fooled_at else math.inf for result in attacked]
    return finite_or_none(float(np.median(distances)))


def finite_or_none(value: float) -> float | None:
    """Returns the value as a summary holds it. JSON has no infinity, so that becomes None."""
    return value if math.isfinite(value) else None


def cost(result: Result, budget: int) -> int:
    """Returns the queries of a success within `budget`. Any other result costs the whole budget."""
    return min(result.queries, budget) if result.status == "success" else budget


def share_figure(key: str, count: float, total: int) -> dict[str, Any]:
    """Returns `count / total` under `key`, and its interval under `KEY_interval`.

    Both are None where the total is 0.
    """
    return {
        key: count / total if total else None,
        f"{key}_interval": wilson_interval(count, total),
    }


# Figures as text


def describe_figure(summary: Mapping[str, Any], key: str, interval: bool = True) -> str:
    """Returns one figure of a summary as text, such as `152 (121 to 190)`.

    The brackets are left out where `interval` is false, or the summary has no interval for it.
    """
    if summary[key] is None:
        return "none"
    text = format_figure(key, summary[key])
    if interval and summary[f"{key}_interval"]:
        low, high = summary[f"{key}_interval"]
        text += f" ({format_figure(key, low)} to {format_figure(key, high)})"
    return text


def format_figure(key: str, value: float) -> str:
    """Formats a value as a percentage if its key names a share, and otherwise as a number."""
    if key.endswith(("success_rate", "accuracy")):
        return f"{100 * value:.1f}".removesuffix(".0") + "%"
    if abs(value) >= _SMALLEST_WITHOUT_DECIMAL:
        return f"{value:.0f}"
    return f"{value:.1f}".removesuffix(".0")


# Intervals of shares and medians


def wilson_interval(successes: float, count: int) -> Interval:
    """Returns Wilson's score interval for the share of successes, or None if `count` is 0."""
    if not count:
        return None
    middle = (successes + _Z**2 / 2) / (count + _Z**2)
    spread = math.sqrt(successes * (count - successes) / count + _Z**2 / 4)
    half_width = _Z * spread / (count + _Z**2)
    # At the extremes the formula gives 0 and 1 only up to rounding.
    low = middle - half_width if successes else 0.0
    high = middle + half_width if successes < count else 1.0
    return [low, high]


def paired_rate_interval(changes: np.ndarray, count: float | None = None) -> list[float]:
    """Returns Tango's score interval for the difference of two shares of the same images.

    Args:
        changes: The second value less the first for each image, from -1 to 1. Fractional changes,
            as in shares of random draws, count as whole gains and losses that have the same mean
            and at least the same variance.
        count: If it is given, the interval is the one that so many such images would give.
    """
    if not count:
        count = len(changes)
    mean = float(changes.mean())
    changed = max(float(np.square(changes).mean()), abs(mean))
    gained = (changed + mean) / 2
    lost = (changed - mean) / 2
    # The upper end is the lower end for the two runs in the other order, negated.
    return [_tango_lower_end(gained, lost, count), -_tango_lower_end(lost, gained, count)]


def _tango_lower_end(gained: float, lost: float, count: float) -> float:
    """Returns the lower end of Tango's interval, from the shares of images gained and lost."""

    def excess(difference: float) -> float:
        """Returns a value above 0 where the score test rejects this difference as too low."""
        # The most likely share of losses, given this difference, is the root of a quadratic.
        linear = (2 - gained + lost) * difference - gained - lost
        spread = difference * (1 - difference)
        likely_lost = (math.sqrt(max(0.0, linear**2 + 8 * lost * spread)) - linear) / 4
        variance = max(0.0, 2 * likely_lost + spread) / count
        return gained - lost - difference - _Z * math.sqrt(variance)

    just_below_observed = gained - lost - _ROOT_OFFSET
    if just_below_observed <= -1:
        return -1.0
    if excess(just_below_observed) >= 0:
        return just_below_observed
    return float(brentq(excess, -1, just_below_observed))


def median_interval(values: Sequence[float]) -> Interval:
    """Returns an interval for the median that holds for any distribution, given enough values."""
    if len(values) < FEWEST_FOR_MEDIAN:
        return None
    ordered = sorted(values)
    rank = median_interval_rank(len(values))
    return [float(ordered[rank - 1]), float(ordered[-rank])]


def median_interval_rank(count: int) -> int:
    """Returns the rank, counted from 1 at either end, of the two values that bound the median.

    It is 0 where even the smallest and the largest of `count` values do not bound it.
    """
    return int(binom.ppf(LOWER_QUANTILE, count, 0.5))


# Intervals of mean costs. Each is None for fewer than `FEWEST_FOR_MEAN` images.


def mean_cost_interval(costs: Sequence[float], budget: float = math.inf) -> Interval:
    """Returns the interval of the mean of costs that lie between 0 and `budget`."""
    if len(costs) < FEWEST_FOR_MEAN:
        return None
    largest = max(costs)
    unseen = max(largest, min(budget, _UNSEEN_COST_FACTOR * largest))
    low_means, high_means = _bootstrap_means(np.sort(costs), 0.0, unseen)
    return _interval_ends(low_means, high_means)


def cost_difference_interval(pairs: Any, budget: float) -> Interval:
    """Returns the interval of the mean first cost less the mean second, for N×2 paired costs."""
    if len(pairs) < FEWEST_FOR_MEAN:
        return None
    low, high = _bootstrap_paired_means(pairs, budget)
    return _interval_ends(low[:, 0] - low[:, 1], high[:, 0] - high[:, 1])


def cost_ratio_interval(pairs: Any, budget: float) -> Interval:
    """Returns the interval of the mean first cost over the mean second, for N×2 paired costs.

    It lies below 1 where that of their difference lies below 0, since both use the same resamples.
    """
    if len(pairs) < FEWEST_FOR_MEAN:
        return None
    low, high = _bootstrap_paired_means(pairs, budget)
    return _interval_ends(low[:, 0] / low[:, 1], high[:, 0] / high[:, 1])


def unseen_difference(differences: np.ndarray, budget: float) -> float:
    """Returns how far above 0 a difference that the sample has missed is taken to lie."""
    return float(np.clip(_UNSEEN_DIFFERENCE_FACTOR * differences.max(), 0, budget))


def _bootstrap_paired_means(pairs: Any, budget: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns `_bootstrap_means` for pairs of costs, as two arrays of resamples×2.

    The unseen pair lowers the first cost less the second in the first array, and raises it in the
    second.
    """
    # Sorting makes the interval independent of the order of the images.
    costs = np.array(sorted(pairs, key=lambda pair: (pair[0] - pair[1], pair[0])), float)
    differences = costs[:, 0] - costs[:, 1]
    unseen_low = [0.0, unseen_difference(-differences, budget)]
    unseen_high = [unseen_difference(differences, budget), 0.0]
    return _bootstrap_means(costs, unseen_low, unseen_high)


def _bootstrap_means(
    values: np.ndarray, unseen_low: Any, unseen_high: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the Bayesian bootstrap's means with `unseen_low` added, and with `unseen_high`.

    A plain bootstrap knows only the values that were drawn, so it is far too sure of skewed ones.
    The added value stands for those that the sample has missed, as in Gaffke's bound. The weights
    are seeded, so that the same values give the same interval.
    """
    rng = np.random.default_rng(0)
    with_low = np.array([*values, unseen_low])
    with_high = np.array([*values, unseen_high])
    chunk_size = max(1, _WEIGHTS_AT_ONCE // len(values))
    low_means = []
    high_means = []
    for done in range(0, _RESAMPLES, chunk_size):
        weights = rng.dirichlet(np.ones(len(values) + 1), min(chunk_size, _RESAMPLES - done))
        low_means.append(weights @ with_low)
        high_means.append(weights @ with_high)
    return np.concatenate(low_means), np.concatenate(high_means)


def _interval_ends(low: np.ndarray, high: np.ndarray) -> list[float]:
    """Returns the lower quantile of the low resamples, and the upper one of the high resamples."""
    return [float(np.quantile(low, LOWER_QUANTILE)), float(np.quantile(high, UPPER_QUANTILE))]
