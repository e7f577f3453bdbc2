"""A rotation by up to ε degrees, and a shift each way by up to ε/300 of the side."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation

_ANGLES, _SHIFTS = 31, 5  # the grid of Engstrom et al. 2019
_DEGREES_A_SIDE = 300


class Spatial(Transformation):
    """Its parameters are the degrees clockwise, and the shifts right and down in sides."""

    name, symbol = "spatial", "degrees"
    limit, finds_smallest = 180, False
    degrees_per_unit = 1, _DEGREES_A_SIDE, _DEGREES_A_SIDE  # of each parameter

    @staticmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        import tensorflow as tf

        return Spatial.moved(tf.tile(image[None], [tf.shape(parameters)[0], 1, 1, 1]), parameters)

    @staticmethod
    def moved(images: Any, parameters: Any) -> Any:
        """Each image by its own row."""
        import tensorflow as tf

        _, height, width, _ = images.shape
        degrees, right, down = tf.unstack(parameters, 3, axis=1)
        cos, sin = tf.cos(degrees * np.pi / 180), tf.sin(degrees * np.pi / 180)
        middle_x, middle_y = (width - 1) / 2, (height - 1) / 2
        x, y = middle_x + right * width, middle_y + down * height
        sources = cos, sin, middle_x - cos * x - sin * y, -sin, cos, middle_y + sin * x - cos * y
        return tf.raw_ops.ImageProjectiveTransformV3(
            images=images,
            transforms=tf.stack([*sources, 0 * x, 0 * x], axis=1),
            output_shape=[height, width],
            fill_value=0.0,
            interpolation="BILINEAR",
        )

    def grid(self, epsilon: float, rng: np.random.Generator) -> np.ndarray:
        return epsilon * _coarse_to_fine() / self.degrees_per_unit

    def strength(self, parameters: np.ndarray) -> np.ndarray:
        return np.abs(parameters * self.degrees_per_unit).max(axis=1)

    def ladder(self, shape: Shape) -> Sequence[float]:
        return 2, 5, 10, 20, 30

    def describe(self, epsilon: float, shape: Shape) -> str:
        return (
            f"rotate the image by up to {epsilon:g}°, and shift it each way by up to "
            f"{100 * epsilon / _DEGREES_A_SIDE:.2g}% of its side"
        )

    def describe_grid(self) -> str:
        return f"For each ε it tries {_ANGLES} angles and {_SHIFTS}×{_SHIFTS} shifts."


@cache
def _coarse_to_fine() -> np.ndarray:
    """The grid from -1 to 1. Each point is the furthest from those before, the strong favoured."""
    axes = (np.linspace(-1, 1, count) for count in (_ANGLES, _SHIFTS, _SHIFTS))
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    sizes, places = np.abs(points), points * [2, 1, 1]
    favour = (0.3 + sizes[:, 0]) * np.sqrt(0.5 + sizes[:, 1:].mean(axis=1))
    gaps, order = np.full(len(points), 9.0), []
    for _ in points:
        order.append(np.argmax((gaps * favour).round(9)))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[order[-1]], axis=1))
    return points[order]
