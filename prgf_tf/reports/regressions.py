"""Whether the second of two runs is significantly worse.

A gate looks at many figures, and one would often be worse by chance. So all share one error rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import binom, ttest_1samp

FALSE_ALARMS = 0.025  # of equally good releases, at most; as for one end of a 95% interval
FEWEST_PAIRS = 10
_SAME_DISTANCE = 0.95  # a smaller ratio counts; two searches differ by this much


class Regression(NamedTuple):
    """A figure that may have got worse."""

    description: str
    chance: float  # of so much harm or more, if the two were equally good
    least_chance: float = 0.0  # that its test could have given


def of_rates(description: str, pairs: np.ndarray) -> Regression:
    """McNemar's exact test, on a pair of booleans or shares for each image. Higher is better."""
    changes = np.diff(pairs.astype(float), axis=1)
    changed = np.count_nonzero(changes)
    chance = binom.sf((changes < 0).sum() - 1, changed, 0.5) if changes.sum() < 0 else 1
    return Regression(description, float(chance), 0.5**changed)


def of_ratios(description: str, ratios: np.ndarray) -> Regression:
    """Student's test on their logarithms."""
    excess = np.log(ratios / _SAME_DISTANCE)
    if len(excess) < FEWEST_PAIRS:
        return Regression(description, 1.0, 1.0)
    if np.ptp(excess) < 1e-9:
        return Regression(description, float(excess[0] >= 0))
    return Regression(description, float(ttest_1samp(excess, 0, alternative="less").pvalue))


def significant(regressions: Sequence[Regression]) -> list[str]:
    """Bonferroni's correction, over the tests that could reach it at all (Tarone 1990)."""
    least, count = np.array([each.least_chance for each in regressions]), 1
    while (least <= FALSE_ALARMS / count).sum() > count:
        count += 1
    return [each.description for each in regressions if each.chance <= FALSE_ALARMS / count]
