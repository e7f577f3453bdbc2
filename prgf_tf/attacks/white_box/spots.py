"""Finds classes that depend on a small spot of the image, for the searches under sparse threats.

Such a class hardly responds to noise on the whole image, so it seems far away, although a few
pixels can reach it. Its spot stands out in the gradient of a group of classes, and painting the
spot shows which class it was.
"""

import math
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.core.requests import Asking, TargetGradient
from prgf_tf.core.shapes import is_large


class _SpotBudget(NamedTuple):
    """Limits the work on one image. Each group of classes costs a gradient and a query."""

    max_groups: int  # in the search for further candidates
    further_candidates: int  # the number of classes which that search adds
    max_inactive_unit_groups: int  # in the search behind inactive units


_SMALL_IMAGE_BUDGET = _SpotBudget(max_groups=40, further_candidates=4, max_inactive_unit_groups=100)
_LARGE_IMAGE_BUDGET = _SpotBudget(max_groups=12, further_candidates=2, max_inactive_unit_groups=4)
_GROUP_SIZE = 8  # the classes that share one gradient, unless that would make too many groups

# With this softness, ReLU's derivative is nearly the same for a unit that is off as for one that is
# on. The gradient then shows a spot that no small change would bring into play.
_NEARLY_LINEAR_SOFTNESS = 2.0


class PaintedSpot(NamedTuple):
    """Holds some squares, and each class's margin on the image that has them painted on."""

    squares: Squares
    class_margins: np.ndarray


def candidates_by_painting(
    oracle: GradientOracle, clean_margins: np.ndarray, known_classes: np.ndarray
) -> Asking[np.ndarray]:
    """Returns a few classes beyond the known ones, which painted squares bring closest to winning.

    `clean_margins` has the clean image's margin for every class.
    """
    others = np.setdiff1d(np.flatnonzero(np.isfinite(clean_margins)), known_classes)
    if len(others) == 0:
        return others
    budget = _budget_for(oracle)
    group_count = min(budget.max_groups, math.ceil(len(others) / _GROUP_SIZE))
    weights = _group_weights(clean_margins, others, group_count)
    painter = Painter(oracle.problem, oracle.epsilons[-1])
    spots = yield from _paint_along_gradients(oracle, painter, weights, softness=0.0)
    best_margins = np.max([spot.class_margins[others] for spot in spots], axis=0)
    closeness = best_margins / _gaps(clean_margins, others)
    return others[np.argsort(-closeness, kind="stable")[: budget.further_candidates]]


def paint_for_inactive_units(
    oracle: GradientOracle, clean_margins: np.ndarray, painter: Painter
) -> Asking[PaintedSpot]:
    """Returns the best squares by gradients that also pass through the units that are off.

    A ReLU that is off on the clean image hides its spot from the ordinary gradient.
    """
    classes = np.flatnonzero(np.isfinite(clean_margins))
    group_count = min(_budget_for(oracle).max_inactive_unit_groups, len(classes))
    weights = _group_weights(clean_margins, classes, group_count)
    # Each group also lowers the class that it has to overtake.
    correct_logits = oracle.problem.start.logits[oracle.correct_classes]
    top_correct_class = oracle.correct_classes[correct_logits.argmax()]
    weights[:, top_correct_class] = -weights.max(axis=1)
    spots = yield from _paint_along_gradients(oracle, painter, weights, _NEARLY_LINEAR_SOFTNESS)
    return max(spots, key=lambda spot: spot.class_margins.max())


def _budget_for(oracle: GradientOracle) -> _SpotBudget:
    return _LARGE_IMAGE_BUDGET if is_large(oracle.ball.shape) else _SMALL_IMAGE_BUDGET


def _gaps(clean_margins: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Returns how far behind these classes are on the clean image, as positive numbers."""
    return np.maximum(-clean_margins[classes], 1e-6)


def _group_weights(clean_margins: np.ndarray, classes: np.ndarray, group_count: int) -> np.ndarray:
    """Deals the classes out to groups, and returns a row of weights on the logits for each group.

    A class counts less the further it is behind.
    """
    gaps = _gaps(clean_margins, classes)
    groups = np.arange(len(classes)) % group_count
    weights = np.zeros((group_count, len(clean_margins)))
    weights[groups, classes] = gaps.min() / gaps
    return weights


def _paint_along_gradients(
    oracle: GradientOracle, painter: Painter, weights: np.ndarray, softness: float
) -> Asking[list[PaintedSpot]]:
    """Paints the clean image once for each row of weights, along the gradient of weights·logits."""
    points = np.tile(oracle.center, (len(weights), 1))
    gradients, _, _ = yield TargetGradient.linear(points, weights, softness)
    squares = [painter.best_squares(oracle.center, gradient) for gradient in gradients]
    painted_points = np.array([painter.paint(each) for each in squares])
    margins = yield from oracle.class_margins_at(painted_points)
    return [PaintedSpot(*pair) for pair in zip(squares, margins, strict=True)]
