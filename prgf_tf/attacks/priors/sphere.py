"""One search space for both norms: unit vectors, each of which stands for an image in the ball."""

import math

import numpy as np

from prgf_tf.core.ball import Ball

_CORNER_GAIN = (
    4.0  # for ℓ∞: a coordinate a quarter of the typical size already moves its pixel by ε
)


def unit(vector: np.ndarray) -> np.ndarray:
    return vector / max(math.sqrt(vector @ vector), 1e-20)


class Sphere:
    def __init__(self, ball: Ball) -> None:
        self._ball = ball
        self.radius = ball.threat.l2_length(ball.epsilon, ball.shape)
        self.pixel_radius = self.radius / math.sqrt(ball.center.size)

    def image(self, position: np.ndarray) -> np.ndarray:
        """For ℓ∞, a step turns only the pixels whose sign had little evidence behind it."""
        scale = self.radius * (1 if self._ball.is_l2 else _CORNER_GAIN)
        return self._ball.project_on_host(self._ball.center + scale * position)

    def offset(self, image: np.ndarray) -> np.ndarray:
        """The perturbation in `image`, in units of the radius."""
        return (image - self._ball.center) / self.radius

    @staticmethod
    def move(position: np.ndarray, direction: np.ndarray, length: float) -> np.ndarray:
        moved = position + length * unit(direction)
        return moved / max(1.0, math.sqrt(moved @ moved))

    @staticmethod
    def tangent(position: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """`direction` at unit length, less the outward part that projection would undo."""
        if position @ position > 0.8:
            outward = unit(position)
            direction = direction - max(0.0, float(direction @ outward)) * outward
        return unit(direction)
