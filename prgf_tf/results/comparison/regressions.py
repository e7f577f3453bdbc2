"""The statistical tests of whether the second of two runs is worse.

A gate looks at many figures, and one would often be worse by chance. So they share an error rate.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import convolve
from scipy.stats import binom, ttest_1samp

from prgf_tf.results.statistics import paired_rate_interval

FALSE_ALARMS = 0.025  # of equally good releases, at most; as for one end of a 95% interval
FEWEST_PAIRS = 10
_SAME_DISTANCE = 0.95  # a smaller ratio counts; two searches differ by this much
_STEPS = 100  # a change in a share of draws is rounded to one of so many
_FEWEST_LOST, _ALWAYS_LOST = 2, 5  # images of one class
_MOST_IMAGES = 10**7


class Accuracy(NamedTuple):
    """One accuracy of two runs, image by image."""

    name: str
    pairs: np.ndarray  # a row for each image, with what it adds to A's and to B's, from 0 to 1
    is_clean: bool = False

    @property
    def changes(self) -> np.ndarray:
        return self.pairs[:, 1] - self.pairs[:, 0]

    def describe_fall(self) -> str:
        before, after = self.pairs.mean(axis=0)
        return f"{self.name} fell from {before:.1%} to {after:.1%}"


class Regression(NamedTuple):
    """A figure that may have got worse."""

    description: str
    chance: float  # of so much harm or more, if the two were equally good
    least_chance: float = 0.0  # that its test could have given


def of_rates(description: str, pairs: np.ndarray) -> Regression:
    """Returns the paired permutation test of a pair of booleans or shares for each image.

    Higher is better. If the runs were equally good, each image's change would be a gain as often
    as a loss of the same size. For booleans this is McNemar's exact test.
    """
    changes = np.rint(_STEPS * np.diff(pairs.astype(float), axis=1)).astype(int)
    changes = changes[changes != 0]
    least_chance = 0.5 ** len(changes)
    if changes.sum() >= 0:
        return Regression(description, 1.0, least_chance)
    changes //= np.gcd.reduce(changes)
    chance_of_total = np.ones(1)  # for each total of the gains, from 0 up
    for size, count in zip(*np.unique(np.abs(changes), return_counts=True), strict=True):
        of_this_size = np.zeros(size * count + 1)
        of_this_size[::size] = binom.pmf(np.arange(count + 1), count, 0.5)
        chance_of_total = convolve(chance_of_total, of_this_size)
    chance = chance_of_total[: changes[changes > 0].sum() + 1].sum()
    return Regression(description, max(float(chance), least_chance), least_chance)


def of_ratios(description: str, ratios: np.ndarray) -> Regression:
    """Student's test on their logarithms."""
    excess = np.log(ratios / _SAME_DISTANCE)
    if len(excess) < FEWEST_PAIRS:
        return Regression(description, 1.0, 1.0)
    if np.ptp(excess) < 1e-9:
        return Regression(description, float(excess[0] >= 0))
    return Regression(description, float(ttest_1samp(excess, 0, alternative="less").pvalue))


def significance_level(regressions: Sequence[Regression], false_alarms: float) -> float:
    """Returns the largest chance that is significant among these tests.

    It is Bonferroni's correction, over the tests that could reach it at all (Tarone 1990).
    """
    least, count = np.array([each.least_chance for each in regressions]), 1
    while (least <= false_alarms / count).sum() > count:
        count += 1
    return false_alarms / count


def lost_classes(accuracy: Accuracy, classes: Sequence[np.ndarray], figures: int) -> list[bool]:
    """Tells for each class whether A got most of its images right and B gets none.

    A class is given by its rows. A rare one has too few images for a paired test. So it counts as
    lost unless B loses images of other classes so often that this could befall some class by
    chance, in one of so many `figures`. Five clean images are always enough.
    """
    before, after = accuracy.pairs.T
    losses = np.maximum(0, before - after)
    all_right, all_lost = before.sum(), losses.sum()
    right = np.array([before[rows].sum() for rows in classes])
    candidates = figures * np.count_nonzero(right >= _FEWEST_LOST)
    # Under attack, a weak class loses images far more often than the others do.
    level = FALSE_ALARMS if accuracy.is_clean else FALSE_ALARMS / 5
    found = []
    for rows, count in zip(classes, right, strict=True):
        if after[rows].any() or count <= len(rows) / 2 or count < _FEWEST_LOST:
            found.append(False)
        elif accuracy.is_clean and count >= _ALWAYS_LOST:
            found.append(True)
        else:
            rate_elsewhere = (all_lost - count + 0.5) / (all_right - count + 1)
            found.append(bool(candidates * rate_elsewhere**count <= level))
    return found


def images_needed(accuracy: Accuracy, max_loss: float) -> int | None:
    """Returns how many images like these would show that it fell by at most `max_loss`.

    That is None where no number within reason would.
    """
    count = float(len(accuracy.pairs))
    while paired_rate_interval(accuracy.changes, count)[0] < -max_loss:
        count *= 1.05
        if count > _MOST_IMAGES:
            return None
    return int(np.ceil(count))
