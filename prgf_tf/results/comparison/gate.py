"""Judges whether B is worse than A, for the two gates of `prgf compare`.

`--fail_if_worse` blocks where a figure is significantly worse, so fewer images make it easier to
pass. `--max_loss` blocks unless the intervals rule out a larger loss, so fewer make it harder. Both
also block where a single class is lost, even if the mean holds.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import parse_number
from prgf_tf.results.audit.figures import classes_of
from prgf_tf.results.comparison.regressions import (
    FALSE_ALARM_RATE,
    PairedAccuracy,
    RegressionTest,
    images_needed,
    lost_classes,
    permutation_test,
    significance_level,
)
from prgf_tf.results.statistics import paired_rate_interval, wilson_interval
from prgf_tf.results.summaries import Summary
from prgf_tf.results.verdict import Condition
from prgf_tf.results.wording import class_name

_MOST_NAMED_CLASSES = 3  # A failure names so many classes, and counts the rest.
_ROUNDING_TOLERANCE = 1e-12  # A loss that equals `max_loss` must not exceed it by rounding.
_SIGNIFICANT_DIGITS = 2  # The number of images that would be needed is only an estimate.


class PairedFigures(NamedTuple):
    """Holds what two runs measured on the same images, under one threat.

    Attributes:
        accuracies: The clean accuracy, and then those under the threat.
        classes: The name of each class, with the indices of its rows in the accuracies.
        other_tests: The tests of figures that are not accuracies, such as the smallest ε.
        prefix: What begins each message. In a profile, it names the threat.
    """

    accuracies: list[PairedAccuracy]
    classes: list[tuple[str, np.ndarray]]
    other_tests: list[RegressionTest]
    prefix: str = ""


class _ClassChange(NamedTuple):
    """Describes how one accuracy of one class changed from A to B."""

    name: str  # the class's name
    test: RegressionTest
    loss: float
    is_lost: bool  # as `lost_classes` decides
    is_levelled: bool  # as `_is_levelled` decides


class _UndecidedLoss(NamedTuple):
    """Describes an accuracy whose loss is within `max_loss`, but whose interval reaches past it."""

    images_needed: float  # It comes first, so that `max` finds the case that is hardest to settle.
    name: str
    possible_loss: float
    images: int


def parse_max_loss(given: Any) -> float:
    """Returns the value of `--max_loss` as a number, and refuses one outside [0, 1)."""
    try:
        share = parse_number(given) if isinstance(given, str) else given
    except ValueError:
        share = None
    if not (isinstance(share, Real) and 0 <= float(share) < 1):
        raise InputError(
            f"--max_loss={given}: expected a share from 0 to below 1, such as 0.02 for two points"
        )
    return float(share)


def rows_by_class(summary: Summary, results: Sequence[Any]) -> list[tuple[str, np.ndarray]]:
    """Returns the name of each class or tag, with the indices of its images among the results."""
    rows_by_label = defaultdict(list)
    for row, result in enumerate(results):
        for label in classes_of([result.label]) - {None}:
            rows_by_label[label].append(row)
    classes = []
    for label, rows in rows_by_label.items():
        name = class_name(summary, [results[rows[0]]], label)
        classes.append((str(name), np.array(rows)))
    return classes


def loss_conditions(
    threats: Sequence[PairedFigures],
    max_loss: float | None,
    fail_if_worse: bool,
    accepted_loss: float = 0,
) -> list[Condition]:
    """Returns the conditions that B is no worse than A, for the gates that are asked for.

    Args:
        threats: The paired figures under each threat.
        max_loss: The value of `--max_loss`, or None without that gate.
        fail_if_worse: Whether a figure that is significantly worse fails.
        accepted_loss: The accuracy that a hardening may give up. If it is set, an accuracy that
            falls by no more is not worse, and neither is a class that is only levelled.
    """
    overall_tests = []
    class_changes = []
    for threat in threats:
        overall_tests += _overall_tests(threat)
        class_changes += _class_changes(threat, len(threats))
    overall_level, class_level = _significance_levels(overall_tests, class_changes)

    conditions = []
    if fail_if_worse:
        for test in overall_tests:
            is_accepted = accepted_loss > 0 and test.loss <= accepted_loss
            is_worse = test.p_value <= overall_level and not is_accepted
            failure = test.description if is_worse else None
            conditions.append(Condition("a figure is not significantly worse", failure))
    if max_loss is not None:
        conditions += _max_loss_conditions(threats, max_loss)

    worse = [each for each in class_changes if each.is_lost or each.test.p_value <= class_level]
    if accepted_loss:
        worse = [each for each in worse if each.loss > accepted_loss and not each.is_levelled]
    if max_loss is not None and not fail_if_worse:
        worse = [each for each in worse if each.loss > max_loss]
    return [*conditions, Condition("no class is lost", _describe_worse_classes(worse))]


def _significance_levels(
    overall_tests: list[RegressionTest], class_changes: list[_ClassChange]
) -> tuple[float, float]:
    """Returns the significance level for the tests over all images, and that for single classes.

    The classes get half of the error rate, so that their number cannot weaken the other tests.
    Where no class has enough changes to be significant, the other tests get all of it.
    """
    class_tests = [change.test for change in class_changes]
    class_level = significance_level(class_tests, FALSE_ALARM_RATE / 2)
    if any(test.least_p_value <= class_level for test in class_tests):
        return significance_level(overall_tests, FALSE_ALARM_RATE / 2), class_level
    return significance_level(overall_tests, FALSE_ALARM_RATE), class_level


# Figures over all images


def _overall_tests(threat: PairedFigures) -> list[RegressionTest]:
    """Returns a test for each of the threat's figures, with the prefix in its description."""
    tests = list(threat.other_tests)
    for accuracy in threat.accuracies:
        test = permutation_test(accuracy.describe_fall(), accuracy.pairs)
        tests.append(test._replace(loss=accuracy.loss))
    return [test._replace(description=threat.prefix + test.description) for test in tests]


def _max_loss_conditions(threats: Sequence[PairedFigures], max_loss: float) -> list[Condition]:
    """Returns a condition on each accuracy's measured loss, and one on all of their intervals."""
    conditions = []
    undecided = []
    for threat in threats:
        for accuracy in threat.accuracies:
            name = threat.prefix + accuracy.name
            lowest_change, _ = paired_rate_interval(accuracy.changes)
            failure = None
            if accuracy.loss > max_loss + _ROUNDING_TOLERANCE:
                failure = f"{threat.prefix}{accuracy.describe_fall()}, by more than {max_loss:g}"
            elif lowest_change < -max_loss:
                needed = images_needed(accuracy, max_loss) or math.inf
                undecided.append(_UndecidedLoss(needed, name, -lowest_change, len(accuracy.pairs)))
            conditions.append(Condition(f"{name} fell by at most {max_loss:g}", failure))

    failure = _describe_undecided(max(undecided), max_loss) if undecided else None
    return [*conditions, Condition(f"the intervals rule out a loss above {max_loss:g}", failure)]


def _describe_undecided(undecided: _UndecidedLoss, max_loss: float) -> str:
    """Returns how large the loss may be, and how many images it would take to rule that out."""
    text = (
        f"{undecided.name} may have fallen by {undecided.possible_loss:.3g}, and "
        f"{undecided.images} images are too few to show a loss of at most {max_loss:g}"
    )
    if math.isinf(undecided.images_needed):
        return f"{text}; no number would do, since the measured loss leaves no room"
    return f"{text}; it would take about {_round_up(int(undecided.images_needed)):,} like them"


def _round_up(count: int) -> int:
    step = 10 ** max(0, len(str(count)) - _SIGNIFICANT_DIGITS)
    return math.ceil(count / step) * step


# Single classes


def _class_changes(threat: PairedFigures, threat_count: int) -> list[_ClassChange]:
    """Returns the change in each of the threat's accuracies, for each class."""
    class_rows = [rows for _, rows in threat.classes]
    attacked_figure_count = threat_count * (len(threat.accuracies) - 1)
    changes = []
    for accuracy in threat.accuracies:
        # The clean accuracy is one and the same figure under every threat.
        figure_count = 1 if accuracy.is_clean else attacked_figure_count
        lost = lost_classes(accuracy, class_rows, figure_count)
        for (name, rows), is_lost in zip(threat.classes, lost, strict=True):
            of_class = accuracy._replace(pairs=accuracy.pairs[rows])
            text = f"for {name}, with {len(rows)} of the images, {of_class.describe_fall()}"
            test = permutation_test(threat.prefix + text, of_class.pairs)
            is_levelled = of_class.loss > 0 and not is_lost and _is_levelled(accuracy, rows)
            changes.append(_ClassChange(name, test, of_class.loss, is_lost, is_levelled))
    return changes


def _is_levelled(accuracy: PairedAccuracy, rows: np.ndarray) -> bool:
    """Tells whether a class has only come down to the others, which gained more than it lost.

    Under a strong change, a weak model predicts one class for most images. That class then looks
    robust, and its accuracy drops in any model that tells the classes apart.
    """
    own = accuracy.pairs[rows]
    others = np.delete(accuracy.pairs, rows, axis=0)
    if accuracy.is_clean or not len(others):
        return False
    own_before, own_after = own.mean(axis=0)
    others_before, others_after = others.mean(axis=0)
    _, own_upper_end = wilson_interval(own_after * len(own), len(own)) or (0, 0)
    may_match_others = own_upper_end >= others_after
    return may_match_others and others_after - others_before > own_before - own_after


def _describe_worse_classes(worse: list[_ClassChange]) -> str | None:
    """Returns the largest loss of each of the classes that lost most, or None if there are none."""
    if not worse:
        return None
    largest_loss_by_class: dict[str, str] = {}
    for change in sorted(worse, key=lambda each: -each.loss):
        largest_loss_by_class.setdefault(change.name, change.test.description)
    reasons = list(largest_loss_by_class.values())
    unnamed = len(reasons) - _MOST_NAMED_CLASSES
    if unnamed > 0:
        reasons = [*reasons[:_MOST_NAMED_CLASSES], f"{unnamed} more of the classes are worse"]
    return "; ".join(reasons)
