"""Rounding to 8 bits without leaving the ε-ball."""

import numpy as np

from prgf_tf.core.ball import Ball

_TOLERANCE = 1e-4  # grey levels; float32 does not hold k/255 exactly


class NoEightBitImage(Exception):
    """The clean image lies between grey levels, and further than ε from all of them."""


def round_into_ball(point: np.ndarray, ball: Ball) -> np.ndarray:
    """The 8-bit image in the ball that is nearest to `point`, or nearly so."""
    center = ball.center.astype(np.float64) * 255
    center = np.where(np.abs(center - np.rint(center)) < _TOLERANCE, np.rint(center), center)
    wanted, radius = point.astype(np.float64) * 255, ball.epsilon * 255
    levels = (_round_l2 if ball.is_l2 else _round_linf)(wanted, center, radius)
    return levels.clip(0, 255).astype(np.float32) / np.float32(255)


def _round_linf(wanted: np.ndarray, center: np.ndarray, radius: float) -> np.ndarray:
    reach = radius + _TOLERANCE
    return np.rint(wanted).clip(np.ceil(center - reach), np.floor(center + reach))


def _round_l2(wanted: np.ndarray, center: np.ndarray, radius: float) -> np.ndarray:
    """Rounds to nearest, then turns inward the pixels for which that costs least."""
    levels = np.rint(wanted)
    while (excess := np.square(levels - center).sum() - radius**2) > 0:
        inward = levels - np.sign(levels - center)
        saving = np.square(levels - center) - np.square(inward - center)
        movable = np.flatnonzero(saving > 0)
        if not movable.size:
            raise NoEightBitImage("no 8-bit image lies within epsilon of this one")
        harm = np.square(inward - wanted)[movable] - np.square(levels - wanted)[movable]
        order = movable[np.argsort(harm / saving[movable], kind="stable")]
        chosen = order[: np.searchsorted(saving[order].cumsum(), excess) + 1]
        levels[chosen] = inward[chosen]
    return levels
