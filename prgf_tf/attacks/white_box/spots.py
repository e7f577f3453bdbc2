"""Finds small spots that a class looks at, for the searches in ℓ1, pixels and patches.

Such a class hardly responds to noise on the whole image, so it seems far away. Its spot stands out
in the gradient of a group of classes, and painting the spot shows which class it was.
"""

import math
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.core.requests import Asking, TargetGradient
from prgf_tf.core.shapes import is_large

_GROUP_SIZE = 8  # classes, unless that would make too many groups
_MOST_GROUPS = {False: 40, True: 12}  # by whether the image is large
_PAINTED_RIVALS = {False: 4, True: 2}
# With this softness, ReLU's derivative is nearly the same for a unit that is off as for one that is
# on. The gradient then shows a spot that no small change would bring into play.
_NEARLY_LINEAR = 2.0
_NEARLY_LINEAR_GROUPS = {False: 100, True: 4}


class Painted(NamedTuple):
    """Some painted squares, and each class's lead on the image that they give."""

    squares: Squares
    class_margins: np.ndarray


def rivals_by_painting(
    oracle: GradientOracle, class_margins: np.ndarray, chosen: np.ndarray
) -> Asking[np.ndarray]:
    """Returns the classes beyond those `chosen` that painted squares bring nearest to winning."""
    others = np.setdiff1d(np.flatnonzero(np.isfinite(class_margins)), chosen)
    if not len(others):
        return others
    is_expensive = is_large(oracle.ball.shape)
    groups = min(_MOST_GROUPS[is_expensive], math.ceil(len(others) / _GROUP_SIZE))
    painter = Painter(oracle.problem, oracle.rungs[-1])
    painted = yield from _paint(oracle, painter, _group_weights(class_margins, others, groups), 0.0)
    best_leads = np.max([each.class_margins[others] for each in painted], axis=0)
    closeness = best_leads / _gaps(class_margins, others)
    return others[np.argsort(-closeness, kind="stable")[: _PAINTED_RIVALS[is_expensive]]]


def paint_for_inactive_units(
    oracle: GradientOracle, class_margins: np.ndarray, painter: Painter
) -> Asking[Painted]:
    """Returns the best squares by gradients that also pass through the units that are off."""
    classes = np.flatnonzero(np.isfinite(class_margins))
    groups = min(_NEARLY_LINEAR_GROUPS[is_large(oracle.ball.shape)], len(classes))
    weights = _group_weights(class_margins, classes, groups)
    best_guard = oracle.correct_classes[
        oracle.problem.start.logits[oracle.correct_classes].argmax()
    ]
    weights[:, best_guard] = -weights.max(axis=1)
    painted = yield from _paint(oracle, painter, weights, _NEARLY_LINEAR)
    return max(painted, key=lambda each: each.class_margins.max())


def _gaps(class_margins: np.ndarray, classes: np.ndarray) -> np.ndarray:
    return np.maximum(-class_margins[classes], 1e-6)


def _group_weights(class_margins: np.ndarray, classes: np.ndarray, groups: int) -> np.ndarray:
    """Returns a row of weights for each group. A class counts less the further it is behind."""
    gaps = _gaps(class_margins, classes)
    weights = np.zeros((groups, len(class_margins)))
    weights[np.arange(len(classes)) % groups, classes] = gaps.min() / gaps
    return weights


def _paint(
    oracle: GradientOracle, painter: Painter, weights: np.ndarray, softness: float
) -> Asking[list[Painted]]:
    """Paints the clean image along the gradient of each row of `weights` times the logits."""
    points = np.tile(oracle.center, (len(weights), 1))
    gradients, _, _ = yield TargetGradient.linear(points, weights, softness)
    squares = [painter.best_of(oracle.center, gradient) for gradient in gradients]
    class_margins = yield from oracle.leads_at(np.array([painter.paint(each) for each in squares]))
    return [Painted(*pair) for pair in zip(squares, class_margins, strict=True)]
