"""ℓ1: the changes of all values may add up to ε."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape, is_large, rows
from prgf_tf.core.sparse_threat import SparseThreat
from prgf_tf.core.threat import unblocked

_STEP_SHARE, _FEWEST_STEPPED = 2 / 3, 10
_USUAL_ROOM = 0.5  # between a value and the extreme that it takes


class L1(SparseThreat):
    name, symbol, kind = "l1", "ℓ1", "l1"
    title = "Crafted specks"
    inside = 1 - 1e-5  # float32 sums must not carry a projected point outside the ball

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.abs(rows(changes)).sum(axis=1, dtype=np.float64)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return _shrunk(changes, np.ones_like(changes), epsilon)

    def project_around(self, points: np.ndarray, clean: np.ndarray, radii: Any) -> np.ndarray:
        """Exactly (Croce and Hein 2021). Clipping afterwards would leave much of ε unused."""
        changes = points - clean
        return _shrunk(changes, np.where(changes > 0, 1 - clean, clean), radii)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        flat = rows(gradients)
        is_largest = np.arange(flat.shape[1]) == np.abs(flat).argmax(axis=1)[:, None]
        return (np.sign(flat) * is_largest).reshape(gradients.shape)

    def ascend(
        self, points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, lengths: Any, radii: Any
    ) -> np.ndarray:
        """Shares the step evenly among the values with the steepest slopes."""
        free, counts = rows(unblocked(points, gradients)), stepped_values(rows(points - clean))
        steps = np.zeros_like(free)
        for step, slopes, count in zip(steps, free, counts, strict=True):
            steepest = np.argpartition(-np.abs(slopes), count - 1)[:count]
            step[steepest] = np.sign(slopes[steepest]) / count
        moved = points + lengths * steps.reshape(points.shape)
        return self.project_around(moved, clean, self.inside * radii)

    def best_change(self, gradient: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """The one that gains most along an H×W×C gradient, within ε and [0, 1]."""
        order, room = _by_slope(gradient, clean)
        spent = np.clip(self.inside * epsilon - (room.cumsum() - room), 0, room)
        change = np.zeros(clean.size, np.float32)
        change[order] = spent
        return np.sign(gradient) * change.reshape(clean.shape)

    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        return math.ceil(epsilon / (_USUAL_ROOM * channels)), 1

    def size_to_gain(self, gradient: np.ndarray, clean: np.ndarray, gain: float) -> float:
        order, room = _by_slope(gradient, clean)
        gains = (np.abs(gradient).ravel()[order] * room).cumsum()
        return float(np.interp(gain, np.r_[0, gains], np.r_[0, room.cumsum()], right=math.inf))

    def ladder(self, shape: Shape) -> Sequence[float]:
        """It ends at the radius that robust models are usually trained for."""
        return (5, 10, 20, 40, 75) if is_large(shape) else (0.5, 1, 3, 6, 12)

    def largest(self, shape: Shape) -> float:
        return float(math.prod(shape))

    def pixel_change(self, size: float, shape: Shape) -> float:
        return size / math.prod(shape)

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"change any pixels by {255 * epsilon:,.0f} grey levels in all, over all channels"


def stepped_values(changes: np.ndarray) -> np.ndarray:
    """Returns how many values of each row take a step: as in ℓ1-APGD, fewer than have changed."""
    counts = _STEP_SHARE * np.count_nonzero(changes, axis=1)
    return counts.clip(_FEWEST_STEPPED).clip(1, changes.shape[1]).astype(int)


def _by_slope(gradient: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values from the steepest down, and how far each can move."""
    order = np.argsort(-np.abs(gradient), axis=None)
    room = np.where(gradient > 0, 1 - clean, clean) * (gradient != 0)
    return order, room.ravel()[order].astype(np.float64)


def _shrunk(changes: np.ndarray, room: np.ndarray, epsilon: Any) -> np.ndarray:
    """Takes the same amount off every value, so that what fits in its `room` adds up to ε."""
    result, radii = np.zeros_like(rows(changes)), np.broadcast_to(np.ravel(epsilon), len(changes))
    for row, change, limits, radius in zip(result, rows(changes), rows(room), radii, strict=True):
        moved = np.flatnonzero(change)
        sizes, limits = np.abs(change[moved]).astype(np.float64), limits[moved]
        row[moved] = np.sign(change[moved]) * (sizes - _cut(sizes, limits, radius)).clip(0, limits)
    return result.reshape(changes.shape)


def _cut(sizes: np.ndarray, limits: np.ndarray, radius: float) -> float:
    """What is left is linear in the cut, between the places where a value starts or stops."""
    if np.minimum(sizes, limits).sum() <= radius:
        return 0.0
    bends = np.concatenate([sizes, sizes - limits])
    order = np.argsort(-bends)
    moving = np.where(order < len(sizes), 1, -1).cumsum()
    left = np.r_[0, (moving[:-1] * -np.diff(bends[order])).cumsum()]
    return float(np.interp(radius, left, bends[order]))
