"""Provides the statistical tests of whether B, the second of two runs, is worse than A.

A gate looks at many figures, and one of them would often be worse by chance. So the tests only give
p-values, and `significance_level` shares one error rate among them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import convolve
from scipy.stats import binom, ttest_1samp

from prgf_tf.results.statistics import paired_rate_interval

# At most this share of equally good releases is blocked, as for one end of a 95% interval.
FALSE_ALARM_RATE = 0.025
# Fewer images than this are too few to show a difference.
FEWEST_PAIRS = 10

# Two searches for an image's smallest ε end a little apart, so only a lower ratio counts as worse.
_TOLERATED_RATIO = 0.95
# Logarithms of ratios that all lie this close together have no variance for Student's test.
_NO_SPREAD = 1e-9
# The exact test counts a change in a share of draws in whole steps, so many from 0 to 1.
_SHARE_STEPS = 100

# A class is never lost if A got fewer of its images right than the first number. On clean images,
# it is lost without any further test from the second number up.
_FEWEST_TO_LOSE = 2
_ENOUGH_TO_LOSE = 5
# Under attack, a weak class loses images far more often than the others do. So the level for a lost
# class is then this many times stricter.
_STRICTER_UNDER_ATTACK = 5

# The search for a sufficient number of images grows it by this factor, and gives up at the limit.
_IMAGES_GROWTH = 1.05
_MOST_IMAGES = 10**7


class PairedAccuracy(NamedTuple):
    """Holds one accuracy of two runs, image by image."""

    name: str
    pairs: np.ndarray  # N×2, with what each image adds to A's accuracy and to B's, from 0 to 1
    is_clean: bool = False  # whether it is the accuracy on unchanged images

    @property
    def changes(self) -> np.ndarray:
        """Gives B's value less A's for each image."""
        return self.pairs[:, 1] - self.pairs[:, 0]

    @property
    def loss(self) -> float:
        """Gives how far the accuracy fell from A to B. It is negative for a gain."""
        return -self.changes.mean()

    def describe_fall(self) -> str:
        before, after = self.pairs.mean(axis=0)
        return f"{self.name} fell from {before:.1%} to {after:.1%}"


class RegressionTest(NamedTuple):
    """Holds the outcome of a one-sided test of whether a figure has got worse.

    Attributes:
        description: The reason that a gate gives if the test is significant.
        p_value: The chance of so much harm or more, if the two runs were equally good.
        least_p_value: The smallest p-value that the test could have given on so few changes.
        loss: How far an accuracy fell. It is infinite for other figures, which no price excuses.
    """

    description: str
    p_value: float
    least_p_value: float = 0.0
    loss: float = np.inf


def permutation_test(description: str, pairs: np.ndarray) -> RegressionTest:
    """Runs the exact paired permutation test on N×2 booleans or shares, where higher is better.

    If the runs were equally good, each image's change would be a gain as often as a loss of the
    same size. For booleans this is McNemar's exact test.
    """
    changes = np.rint(_SHARE_STEPS * np.diff(pairs.astype(float), axis=1)).astype(int)
    changes = changes[changes != 0]
    least_p_value = 0.5 ** len(changes)
    if changes.sum() >= 0:
        return RegressionTest(description, 1.0, least_p_value)

    changes //= np.gcd.reduce(changes)  # This keeps the distribution short; booleans become ±1.
    total_gain = changes[changes > 0].sum()
    p_value = _total_gain_distribution(np.abs(changes))[: total_gain + 1].sum()
    return RegressionTest(description, max(float(p_value), least_p_value), least_p_value)


def _total_gain_distribution(sizes: np.ndarray) -> np.ndarray:
    """Returns the chance of each total of gains from 0 up, if each size is a gain half the time."""
    distribution = np.ones(1)
    for size, count in zip(*np.unique(sizes, return_counts=True), strict=True):
        # The changes of one size add a binomial number of multiples of it.
        of_this_size = np.zeros(size * count + 1)
        of_this_size[::size] = binom.pmf(np.arange(count + 1), count, 0.5)
        distribution = convolve(distribution, of_this_size)
    return distribution


def ratio_test(description: str, ratios: np.ndarray) -> RegressionTest:
    """Runs Student's test on the logarithms of B's distances over A's, where higher is better."""
    log_ratios = np.log(ratios / _TOLERATED_RATIO)
    if len(log_ratios) < FEWEST_PAIRS:
        return RegressionTest(description, p_value=1.0, least_p_value=1.0)
    if np.ptp(log_ratios) < _NO_SPREAD:
        return RegressionTest(description, p_value=1.0 if log_ratios[0] >= 0 else 0.0)
    p_value = ttest_1samp(log_ratios, 0, alternative="less").pvalue
    return RegressionTest(description, float(p_value))


def significance_level(tests: Sequence[RegressionTest], false_alarm_rate: float) -> float:
    """Returns the largest p-value that is significant among tests which share an error rate.

    It is Bonferroni's correction, over only the tests that could reach it at all (Tarone 1990).
    """
    least_p_values = np.array([test.least_p_value for test in tests])
    count = 1
    while (least_p_values <= false_alarm_rate / count).sum() > count:
        count += 1
    return false_alarm_rate / count


def lost_classes(
    accuracy: PairedAccuracy, classes: Sequence[np.ndarray], figure_count: int
) -> list[bool]:
    """Tells for each class whether it is lost: A got most of its images right, and B gets none.

    A rare class has too few images for a paired test. So it counts as lost unless B loses images of
    other classes so often that this could happen to some class by chance.

    Args:
        accuracy: The accuracy over all images.
        classes: The indices of each class's rows in it.
        figure_count: How many such accuracies are examined, each of which is another chance.
    """
    before, after = accuracy.pairs.T
    total_right = before.sum()
    total_lost = np.maximum(0, before - after).sum()
    right_by_class = np.array([before[rows].sum() for rows in classes])
    opportunities = figure_count * np.count_nonzero(right_by_class >= _FEWEST_TO_LOSE)
    level = FALSE_ALARM_RATE if accuracy.is_clean else FALSE_ALARM_RATE / _STRICTER_UNDER_ATTACK

    def is_lost(rows: np.ndarray, right: float) -> bool:
        if after[rows].any() or right <= len(rows) / 2 or right < _FEWEST_TO_LOSE:
            return False
        if accuracy.is_clean and right >= _ENOUGH_TO_LOSE:
            return True
        # Half an image is added to each outcome, so that the rate is never 0.
        loss_rate_elsewhere = (total_lost - right + 0.5) / (total_right - right + 1)
        return bool(opportunities * loss_rate_elsewhere**right <= level)

    return [is_lost(rows, right) for rows, right in zip(classes, right_by_class, strict=True)]


def images_needed(accuracy: PairedAccuracy, max_loss: float) -> int | None:
    """Returns how many images like these would show that the accuracy fell by at most `max_loss`.

    That is None where no number within reason would.
    """
    count = float(len(accuracy.pairs))
    while paired_rate_interval(accuracy.changes, count)[0] < -max_loss:
        count *= _IMAGES_GROWTH
        if count > _MOST_IMAGES:
            return None
    return int(np.ceil(count))
