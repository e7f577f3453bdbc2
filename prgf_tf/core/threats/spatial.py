"""A rotation by up to ε degrees, and a shift each way by up to ε/300 of the side."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Change, Transformation

_ANGLES, _SHIFTS = 31, 5  # the grid of Engstrom et al. 2019
_DEGREES_A_SIDE = 300
DEGREES_PER_UNIT = 1, _DEGREES_A_SIDE, _DEGREES_A_SIDE  # of each parameter


class Spatial(Transformation):
    """Its parameters are the degrees clockwise, and the shifts right and down in sides.

    What comes into view continues the image's edge, or is black as in Engstrom et al. 2019.
    """

    limit = 180

    def __init__(self, fills_black: bool = False) -> None:
        name = "spatial_black" if fills_black else "spatial"
        super().__init__(name, self._moved_image, epsilons=(2, 5, 10, 20, 30), unit="degrees")
        self.fills_black = fills_black

    @property
    def title(self) -> str:
        return (
            "Rotation and shift, with black corners" if self.fills_black else "Rotation and shift"
        )

    def parameters_at(self, epsilon: float) -> list[Any]:
        """Returns the rotations by exactly ε either way, each with every shift of the grid."""
        points = self.points_within(epsilon)
        return [parameters for _, parameters in points if abs(parameters[0]) == epsilon]

    def points_within(self, epsilon: float) -> list[tuple[float, Any]]:
        strengths = epsilon * np.abs(_coarse_to_fine()).max(axis=1)
        parameters = epsilon * _coarse_to_fine() / DEGREES_PER_UNIT
        return list(zip(strengths.tolist(), parameters.tolist(), strict=True))

    def changed_images(self, image: np.ndarray, changes: Sequence[Change]) -> np.ndarray:
        """Makes all the images in one call, since the grid is large."""
        parameters = np.array([change.parameters for change in changes], np.float32)
        return np.asarray(_graph(self.fills_black, image.shape)(image, parameters)).clip(0, 1)

    def _moved_image(self, image: np.ndarray, parameters: Any, rng: np.random.Generator) -> Any:
        return self.changed_images(image, [Change(0, parameters, parameters)])[0]

    def label_strength(self, epsilon: float) -> str:
        return f"±{epsilon:g}°"

    def describe(self, epsilon: float, shape: Shape) -> str:
        shift = 100 * epsilon / _DEGREES_A_SIDE
        return f"a rotation by {epsilon:g}° and a shift of up to {shift:.2g}% of the side"

    def describe_grid(self) -> str:
        fill = "is black" if self.fills_black else "continues the image's edge"
        return (
            f"What comes into view {fill}. For each strength, the worst case tries {_ANGLES} "
            f"angles and {_SHIFTS}×{_SHIFTS} shifts."
        )


def moved(images: Any, parameters: Any, fills_black: bool) -> Any:
    """Returns a tensor of N×H×W×C images, each moved by its row of the N×3 parameters."""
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
        fill_mode="CONSTANT" if fills_black else "NEAREST",
        interpolation="BILINEAR",
    )


@cache
def _graph(fills_black: bool, shape: Shape) -> Any:
    import tensorflow as tf

    from prgf_tf.core.graphs import MATRIX, graph

    def copies_moved(image: Any, parameters: Any) -> Any:
        copies = tf.tile(image[None], [tf.shape(parameters)[0], 1, 1, 1])
        return moved(copies, parameters, fills_black)

    return graph(tf.TensorSpec(shape), MATRIX)(copies_moved).concrete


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
