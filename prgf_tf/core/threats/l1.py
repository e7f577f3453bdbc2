"""Defines the ℓ1 threat, in which the absolute changes of all values may add up to ε.

The sparse steps and the exact projection are those of ℓ1-APGD (Croce and Hein 2021). A value's
*room* is how far it can move in a given direction before it leaves [0, 1].
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape, is_large, rows
from prgf_tf.core.sparse_threat import SparseThreat
from prgf_tf.core.threat import unblocked_gradients

# As in ℓ1-APGD, a step moves fewer values than have changed so far, namely this share of them.
_STEPPED_SHARE = 2 / 3
# It moves at least so many, since the first step starts with none changed.
_MIN_STEPPED_VALUES = 10
# The room of a typical value, which tells how many pixels in extreme colours ε pays for.
_TYPICAL_ROOM = 0.5


class L1(SparseThreat):
    """Allows the changes whose ℓ1 norm is at most ε."""

    name = "l1"
    symbol = "ℓ1"
    title = "Crafted specks"
    kind = "l1"
    inside = 1 - 1e-5  # float32 sums must not carry a projected point outside the ball

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.abs(rows(changes)).sum(axis=1, dtype=np.float64)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return _project_within_room(changes, np.ones_like(changes), epsilon)

    def project_around(self, points: np.ndarray, clean: np.ndarray, radii: Any) -> np.ndarray:
        """Projects exactly onto the part of the ball that lies within [0, 1].

        Projecting first and clipping afterwards would leave much of ε unused.
        """
        changes = points - clean
        room = np.where(changes > 0, 1 - clean, clean)
        return _project_within_room(changes, room, radii)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        """Returns the sign of each gradient at its steepest value, and zero elsewhere."""
        flat = rows(gradients)
        is_steepest = np.arange(flat.shape[1]) == np.abs(flat).argmax(axis=1)[:, None]
        return (np.sign(flat) * is_steepest).reshape(gradients.shape)

    def ascend(
        self, points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, lengths: Any, radii: Any
    ) -> np.ndarray:
        """Returns the changes after a step that is shared evenly among the steepest values."""
        all_slopes = rows(unblocked_gradients(points, gradients))
        counts = count_stepped_values(rows(points - clean))
        steps = np.zeros_like(all_slopes)
        for step, slopes, count in zip(steps, all_slopes, counts, strict=True):
            steepest = np.argpartition(-np.abs(slopes), count - 1)[:count]
            step[steepest] = np.sign(slopes[steepest]) / count
        moved = points + lengths * steps.reshape(points.shape)
        return self.project_around(moved, clean, self.inside * radii)

    def best_change(self, gradient: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Returns the change within ε and [0, 1] that gains most along an H×W×C gradient.

        It takes one value after another to its extreme, steepest first, until ε is spent.
        """
        order, room = _room_by_slope(gradient, clean)
        spent_before = room.cumsum() - room
        magnitudes = np.zeros(clean.size, np.float32)
        magnitudes[order] = np.clip(self.inside * epsilon - spent_before, 0, room)
        return np.sign(gradient) * magnitudes.reshape(clean.shape)

    def size_to_gain(self, gradient: np.ndarray, clean: np.ndarray, gain: float) -> float:
        # The gain of `best_change` is piecewise linear in ε, so interpolation inverts it exactly.
        order, room = _room_by_slope(gradient, clean)
        slopes = np.abs(gradient).ravel()[order]
        gains = np.r_[0, (slopes * room).cumsum()]
        sizes = np.r_[0, room.cumsum()]
        return float(np.interp(gain, gains, sizes, right=math.inf))

    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        pixels = math.ceil(epsilon / (_TYPICAL_ROOM * channels))
        return pixels, 1

    def ladder(self, shape: Shape) -> Sequence[float]:
        """Returns values of ε that end at the one that robust models are usually trained for."""
        return (5, 10, 20, 40, 75) if is_large(shape) else (0.5, 1, 3, 6, 12)

    def largest(self, shape: Shape) -> float:
        return float(math.prod(shape))

    def pixel_change(self, size: float, shape: Shape) -> float:
        return size / math.prod(shape)

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"change any pixels by {255 * epsilon:,.0f} grey levels in all, over all channels"


def count_stepped_values(changes: np.ndarray) -> np.ndarray:
    """Returns how many values the next step moves, for each row of N×D changes."""
    counts = _STEPPED_SHARE * np.count_nonzero(changes, axis=1)
    return counts.clip(min=_MIN_STEPPED_VALUES).clip(1, changes.shape[1]).astype(int)


def _room_by_slope(gradient: np.ndarray, clean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the flat indices of the values from the steepest down, and their room in that order.

    The room is in the direction of the gradient, and is zero where the gradient is.
    """
    order = np.argsort(-np.abs(gradient), axis=None)
    room = np.where(gradient > 0, 1 - clean, clean)
    room = np.where(gradient == 0, 0, room)
    return order, room.ravel()[order].astype(np.float64)


def _project_within_room(changes: np.ndarray, room: np.ndarray, epsilon: Any) -> np.ndarray:
    """Projects N×H×W×C changes onto the ℓ1 ball, with each value limited to its `room`.

    The projection is a soft threshold. It takes the same amount off the magnitude of every value in
    a change, and then clips each magnitude to its room.
    """
    projected = np.zeros_like(rows(changes))
    radii = np.broadcast_to(np.ravel(epsilon), len(changes))
    for result, change, own_room, radius in zip(
        projected, rows(changes), rows(room), radii, strict=True
    ):
        changed = np.flatnonzero(change)
        magnitudes = np.abs(change[changed]).astype(np.float64)
        limits = own_room[changed]
        threshold = _soft_threshold(magnitudes, limits, radius)
        result[changed] = np.sign(change[changed]) * (magnitudes - threshold).clip(0, limits)
    return projected.reshape(changes.shape)


def _soft_threshold(magnitudes: np.ndarray, limits: np.ndarray, radius: float) -> float:
    """Returns the least t ≥ 0 at which `clip(magnitudes - t, 0, limits)` sums to at most `radius`.

    That sum is piecewise linear in t. As t falls, a value starts to grow when t reaches its
    magnitude, and stops when it has reached its limit. So the sum is computed at these breakpoints,
    and interpolated between them.
    """
    if np.minimum(magnitudes, limits).sum() <= radius:
        return 0.0
    breakpoints = np.concatenate([magnitudes, magnitudes - limits])
    order = np.argsort(-breakpoints)
    falling_breakpoints = breakpoints[order]
    is_start = order < len(magnitudes)
    growing_values = np.where(is_start, 1, -1).cumsum()
    increments = growing_values[:-1] * -np.diff(falling_breakpoints)
    sums = np.r_[0, increments.cumsum()]
    return float(np.interp(radius, sums, falling_breakpoints))
