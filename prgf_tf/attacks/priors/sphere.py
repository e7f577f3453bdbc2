"""Gives ℓ2 and ℓ∞ one search space, so that a search needs no branch for the norm.

A position is a flat vector of length at most 1, and stands for an image that the threat allows.
"""

import math

import numpy as np

from prgf_tf.core.ball import Ball

# In ℓ∞, a position is amplified by this factor before it is clipped. A coordinate of a quarter of
# the typical size then already moves its pixel by the full ε.
_LINF_GAIN = 4.0
_NEAR_SURFACE = 0.8  # the squared length from which a position counts as lying on the sphere


def unit(vector: np.ndarray) -> np.ndarray:
    """Scales a flat vector to unit ℓ2 length. A zero vector stays zero."""
    return vector / max(math.sqrt(vector @ vector), 1e-20)


class Sphere:
    """Maps positions in the unit ball to flat images within ε of the clean one.

    Attributes:
        radius: The ℓ2 length of a perturbation that uses all of ε.
        pixel_radius: The root mean square of such a perturbation's values.
    """

    def __init__(self, ball: Ball) -> None:
        self._ball = ball
        self.radius = ball.threat.l2_length(ball.epsilon, ball.shape)
        self.pixel_radius = self.radius / math.sqrt(ball.center.size)

    def image_at(self, position: np.ndarray) -> np.ndarray:
        """Returns the flat image that a position stands for.

        In ℓ∞ most values are clipped to ±ε. The position remembers how much evidence each sign has,
        so a step flips only the pixels that had little.
        """
        scale = self.radius if self._ball.is_l2 else self.radius * _LINF_GAIN
        return self._ball.project_on_host(self._ball.center + scale * position)

    def perturbation_of(self, image: np.ndarray) -> np.ndarray:
        """Returns a flat image's difference from the clean one, in units of the radius."""
        return (image - self._ball.center) / self.radius

    @staticmethod
    def move(position: np.ndarray, direction: np.ndarray, step_size: float) -> np.ndarray:
        """Takes a step of that length along `direction`, and projects onto the unit ball."""
        moved = position + step_size * unit(direction)
        return moved / max(1.0, math.sqrt(moved @ moved))

    @staticmethod
    def tangent(position: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Returns `direction` at unit length, less any outward part that projection would undo."""
        if position @ position > _NEAR_SURFACE:
            outward = unit(position)
            direction = direction - max(0.0, float(direction @ outward)) * outward
        return unit(direction)
