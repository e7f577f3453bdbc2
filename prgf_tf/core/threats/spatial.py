"""Defines the everyday change `spatial`, which rotates and shifts the image.

The rotation is by up to ε degrees, and the shift each way by up to ε/300 of the side. The search
tries the grid of Engstrom et al. (2019). TensorFlow is imported late, since every command imports
this module.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Change, Transformation

# The grid has so many angles from -ε to ε.
_ANGLES = 31
# For each angle, it has so many shifts along each axis.
_SHIFTS = 5
# A shift by the whole side counts as so many degrees, so that 30° goes with a shift of 10%.
_DEGREES_PER_SIDE = 300
# The strength in degrees of one unit of each parameter: the angle, and the two shifts.
DEGREES_PER_UNIT = (1, _DEGREES_PER_SIDE, _DEGREES_PER_SIDE)

# These shape the order of the grid, in which each parameter runs from -1 to 1.
# In the distance between two points, the angle counts twice as much as a shift.
_AXIS_WEIGHTS = (2, 1, 1)
# A point's priority rises with its angle and its shifts. These keep it above 0 where they are 0.
_BASE_ANGLE_PRIORITY = 0.3
_BASE_SHIFT_PRIORITY = 0.5
# This is more than any distance in the grid.
_FURTHER_THAN_ANY = 9.0
# Scores are rounded to so many decimals, so that their last bits do not decide a tie.
_SCORE_DECIMALS = 9


class Spatial(Transformation):
    """Rotates the image about its middle, and shifts it.

    A change has three parameters: the degrees clockwise, and the shifts to the right and down as
    shares of the side.

    Args:
        fills_black: Whether what comes into view is black, as in Engstrom et al. By default it
            continues the image's edge.
    """

    limit = 180

    def __init__(self, fills_black: bool = False) -> None:
        name = "spatial_black" if fills_black else "spatial"
        super().__init__(name, self._apply_one, epsilons=(2, 5, 10, 20, 30), unit="degrees")
        self.fills_black = fills_black

    @property
    def title(self) -> str:
        if self.fills_black:
            return "Rotation and shift, with black corners"
        return "Rotation and shift"

    def parameters_at(self, epsilon: float) -> list[Any]:
        """Returns the rotations by exactly ε either way, each with every shift of the grid."""
        points = self.points_within(epsilon)
        return [parameters for _, parameters in points if abs(parameters[0]) == epsilon]

    def points_within(self, epsilon: float) -> list[tuple[float, Any]]:
        """Returns the whole grid. A point's strength is its largest parameter, in degrees."""
        grid = _coarse_to_fine_grid()
        strengths = epsilon * np.abs(grid).max(axis=1)
        parameters = epsilon * grid / DEGREES_PER_UNIT
        return list(zip(strengths.tolist(), parameters.tolist(), strict=True))

    def changed_images(self, image: np.ndarray, changes: Sequence[Change]) -> np.ndarray:
        """Returns all the changed images from one call of a graph, since the grid is large."""
        parameters = np.array([change.parameters for change in changes], np.float32)
        transform = _transform_graph(self.fills_black, image.shape)
        return np.asarray(transform(image, parameters)).clip(0, 1)

    def _apply_one(self, image: np.ndarray, parameters: Any, rng: np.random.Generator) -> Any:
        change = Change(strength=0, parameters=parameters, record=parameters)
        return self.changed_images(image, [change])[0]

    def label_strength(self, epsilon: float) -> str:
        return f"±{epsilon:g}°"

    def describe(self, epsilon: float, shape: Shape) -> str:
        shift_percent = 100 * epsilon / _DEGREES_PER_SIDE
        return f"a rotation by {epsilon:g}° and a shift of up to {shift_percent:.2g}% of the side"

    def describe_grid(self) -> str:
        fill = "is black" if self.fills_black else "continues the image's edge"
        return (
            f"What comes into view {fill}. For each strength, the worst case tries {_ANGLES} "
            f"angles and {_SHIFTS}×{_SHIFTS} shifts."
        )


def rotate_and_shift(images: Any, parameters: Any, fills_black: bool) -> Any:
    """Returns a tensor of N×H×W×C images, each moved by its row of the N×3 parameters."""
    import tensorflow as tf

    _, height, width, _ = images.shape
    degrees, right, down = tf.unstack(parameters, 3, axis=1)
    radians = degrees * np.pi / 180
    cos = tf.cos(radians)
    sin = tf.sin(radians)
    middle_x = (width - 1) / 2
    middle_y = (height - 1) / 2
    shifted_x = middle_x + right * width
    shifted_y = middle_y + down * height

    # The operation takes the inverse map, from each pixel of the result to its place in the source.
    source_x = [cos, sin, middle_x - cos * shifted_x - sin * shifted_y]
    source_y = [-sin, cos, middle_y + sin * shifted_x - cos * shifted_y]
    no_perspective = [tf.zeros_like(cos), tf.zeros_like(cos)]
    return tf.raw_ops.ImageProjectiveTransformV3(
        images=images,
        transforms=tf.stack([*source_x, *source_y, *no_perspective], axis=1),
        output_shape=[height, width],
        fill_value=0.0,
        fill_mode="CONSTANT" if fills_black else "NEAREST",
        interpolation="BILINEAR",
    )


@cache
def _transform_graph(fills_black: bool, shape: Shape) -> Any:
    """Returns a graph that makes N moved copies from one image and N×3 parameters."""
    import tensorflow as tf

    from prgf_tf.core.graphs import MATRIX, graph

    def transform_copies(image: Any, parameters: Any) -> Any:
        copies = tf.tile(image[None], [tf.shape(parameters)[0], 1, 1, 1])
        return rotate_and_shift(copies, parameters, fills_black)

    return graph(tf.TensorSpec(shape), MATRIX)(transform_copies).concrete


@cache
def _coarse_to_fine_grid() -> np.ndarray:
    """Returns the grid as rows of three parameters from -1 to 1, in the order of the search.

    Each point is the one furthest from all points before it, where strong changes get priority. So
    the first points cover the whole range coarsely, and the later ones fill it in.
    """
    axes = [np.linspace(-1, 1, count) for count in (_ANGLES, _SHIFTS, _SHIFTS)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    angles = np.abs(points[:, 0])
    mean_shifts = np.abs(points[:, 1:]).mean(axis=1)
    priorities = (_BASE_ANGLE_PRIORITY + angles) * np.sqrt(_BASE_SHIFT_PRIORITY + mean_shifts)

    positions = points * _AXIS_WEIGHTS
    distances_to_chosen = np.full(len(points), _FURTHER_THAN_ANY)
    order = []
    for _ in range(len(points)):
        chosen = np.argmax((distances_to_chosen * priorities).round(_SCORE_DECIMALS))
        order.append(chosen)
        distances = np.linalg.norm(positions - positions[chosen], axis=1)
        distances_to_chosen = np.minimum(distances_to_chosen, distances)
    return points[order]
