"""What `prgf compare --fail_if_worse` and `--max_loss` need of the figures."""

import math
from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import parse_number
from prgf_tf.results.audit.classes import classes_of
from prgf_tf.results.comparison.regressions import (
    FALSE_ALARMS,
    Accuracy,
    Regression,
    images_needed,
    lost_classes,
    of_rates,
    significance_level,
)
from prgf_tf.results.names import class_name
from prgf_tf.results.statistics import paired_rate_interval, wilson_interval
from prgf_tf.results.summaries import Summary
from prgf_tf.results.verdict import Condition

_NAMED_CLASSES = 3


class PairedFigures(NamedTuple):
    """What two runs measured on the same images, for one threat."""

    accuracies: list[Accuracy]
    classes: list[tuple[str, np.ndarray]]  # each name, with its rows in the accuracies
    others: list[Regression]  # the tests of the figures that are no accuracies
    prefix: str = ""  # it names the threat, in a profile


class _ClassFigure(NamedTuple):
    name: str  # of the class
    test: Regression
    loss: float
    is_lost: bool
    is_levelled: bool  # it has only come down to the other classes, which gained more


def parse_max_loss(given: Any) -> float:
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
    """Returns the name of each class or tag, with the places of its images among the results."""
    rows = defaultdict(list)
    for row, result in enumerate(results):
        for label in classes_of([result.label]) - {None}:
            rows[label].append(row)
    return [
        (str(class_name(summary, [results[own[0]]], label)), np.array(own))
        for label, own in rows.items()
    ]


def loss_conditions(
    threats: Sequence[PairedFigures], max_loss: float | None, fail_if_worse: bool, price: float = 0
) -> list[Condition]:
    """Returns the conditions of the gates that are asked for. A lost class fails either.

    A hardening has a `price`. An accuracy that falls by no more than that is then not worse, and
    neither is that of a class which is levelled.
    """
    overall = [test for threat in threats for test in _overall_tests(threat)]
    paid_for = {
        threat.prefix + each.describe_fall()
        for threat in threats
        for each in threat.accuracies
        if -each.changes.mean() <= price
    }
    by_class = [figure for threat in threats for figure in _class_figures(threat, len(threats))]
    # The classes get half of the error rate, so that their number cannot weaken the other tests.
    class_level = significance_level([each.test for each in by_class], FALSE_ALARMS / 2)
    if any(each.test.least_chance <= class_level for each in by_class):
        level = significance_level(overall, FALSE_ALARMS / 2)
    else:
        level = significance_level(overall, FALSE_ALARMS)

    conditions = []
    if fail_if_worse:
        for test in overall:
            is_worse = test.chance <= level and not (price and test.description in paid_for)
            failure = test.description if is_worse else None
            conditions.append(Condition("a figure is not significantly worse", failure))
    if max_loss is not None:
        conditions += _within_max_loss(threats, max_loss)
    worse = [each for each in by_class if each.is_lost or each.test.chance <= class_level]
    if price:
        worse = [each for each in worse if each.loss > price and not each.is_levelled]
    if max_loss is not None and not fail_if_worse:
        worse = [each for each in worse if each.loss > max_loss]
    return [*conditions, Condition("no class is lost", _describe_classes(worse))]


def _overall_tests(threat: PairedFigures) -> list[Regression]:
    tests = threat.others + [of_rates(a.describe_fall(), a.pairs) for a in threat.accuracies]
    return [test._replace(description=threat.prefix + test.description) for test in tests]


def _class_figures(threat: PairedFigures, threat_count: int) -> list[_ClassFigure]:
    figures = []
    for accuracy in threat.accuracies:
        # The clean accuracy is the same figure under every threat.
        alike = 1 if accuracy.is_clean else threat_count * (len(threat.accuracies) - 1)
        lost = lost_classes(accuracy, [rows for _, rows in threat.classes], alike)
        for (name, rows), is_lost in zip(threat.classes, lost, strict=True):
            own = accuracy._replace(pairs=accuracy.pairs[rows])
            text = f"for {name}, with {len(rows)} of the images, {own.describe_fall()}"
            test = of_rates(threat.prefix + text, own.pairs)
            loss = -own.changes.mean()
            is_levelled = loss > 0 and not is_lost and _is_levelled(accuracy, rows)
            figures.append(_ClassFigure(name, test, loss, is_lost, is_levelled))
    return figures


def _is_levelled(accuracy: Accuracy, rows: np.ndarray) -> bool:
    """Tells whether a class has only come down to the others, which gained more than it lost.

    Under a strong change a weak model gives most images one answer. That class then looks robust,
    and falls in any model that tells the classes apart.
    """
    own, others = accuracy.pairs[rows], np.delete(accuracy.pairs, rows, axis=0)
    if accuracy.is_clean or not len(others):
        return False
    (own_before, own_after), (others_before, others_after) = own.mean(axis=0), others.mean(axis=0)
    _, at_best = wilson_interval(own_after * len(own), len(own)) or (0, 0)
    return at_best >= others_after and others_after - others_before > own_before - own_after


def _describe_classes(worse: list[_ClassFigure]) -> str | None:
    """Returns the largest loss of each of the classes that lost most."""
    largest: dict[str, str] = {}
    for figure in sorted(worse, key=lambda each: -each.loss):
        largest.setdefault(figure.name, figure.test.description)
    reasons = list(largest.values())[:_NAMED_CLASSES]
    if len(largest) > _NAMED_CLASSES:
        reasons.append(f"{len(largest) - _NAMED_CLASSES} more of the classes are worse")
    return "; ".join(reasons) or None


def _within_max_loss(threats: Sequence[PairedFigures], max_loss: float) -> list[Condition]:
    """Returns a failure for each accuracy that fell too far, and one for those that may have."""
    conditions, undecided = [], []
    for threat in threats:
        for accuracy in threat.accuracies:
            name, failure = threat.prefix + accuracy.name, None
            low, _ = paired_rate_interval(accuracy.changes)
            if -accuracy.changes.mean() > max_loss + 1e-12:
                failure = f"{threat.prefix}{accuracy.describe_fall()}, by more than {max_loss:g}"
            elif low < -max_loss:
                needed = images_needed(accuracy, max_loss) or math.inf
                undecided.append((needed, name, -low, len(accuracy.pairs)))
            conditions.append(Condition(f"{name} fell by at most {max_loss:g}", failure))

    failure = None
    if undecided:
        needed, name, loss, count = max(undecided)
        failure = (
            f"{name} may have fallen by {loss:.3g}, and {count} images are too few to show a loss "
            f"of at most {max_loss:g}"
        )
        if math.isfinite(needed):
            step = 10 ** max(0, len(str(needed)) - 2)
            failure += f"; it would take about {math.ceil(needed / step) * step:,} like them"
        else:
            failure += "; no number would do, since the measured loss leaves no room"
    return [*conditions, Condition(f"the intervals rule out a loss above {max_loss:g}", failure)]
