"""Defines `Ball`, the set of images that a threat allows around one clean image.

A `Threat` works on N×H×W×C changes, and knows nothing of a particular image. A ball adds the clean
image, ε and the mask, and works on the flattened images that attacks use, one a row.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MATRIX, SCALAR, Array, Graph, graph
from prgf_tf.core.shapes import Shape, per_image, rows
from prgf_tf.core.threat import (
    GREY_LEVEL_TOLERANCE,
    Threat,
    is_within,
    on_grey_levels,
    unblocked_gradients,
)
from prgf_tf.core.transformation import Change


@dataclass(frozen=True)
class Ball:
    """Measures, projects and rounds points around one clean image.

    A *point* is an attacked image. Unless a method says otherwise, its points and gradients are
    N×D matrices, where D is H·W·C.

    Attributes:
        image: The clean image, H×W×C.
        threat: The threat that measures distances.
        epsilon: The largest distance that is allowed.
        region: H×W×1 booleans that are true where the image may change, if there is a mask.
        change: For a `Transformation`, the change that the points are claimed to come from.
    """

    image: np.ndarray
    threat: Threat
    epsilon: float
    region: np.ndarray | None = None
    change: Change | None = None

    @cached_property
    def center(self) -> np.ndarray:
        """Gives the clean image as a vector of D values."""
        return self.image.ravel()

    @property
    def shape(self) -> Shape:
        return self.image.shape  # type: ignore[return-value]

    @property
    def is_l2(self) -> bool:
        """Tells the two cases apart for the attacks that support only ℓ2 and ℓ∞."""
        return self.threat.name == "l2"

    @property
    def radius(self) -> float:
        """Gives the distance that points are projected to, which is ε or very slightly less."""
        return self.epsilon * self.threat.inside

    # Measuring.

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Returns each point's distance from the clean image, in the threat's unit."""
        return self.threat.measure(self._as_images(points), self.image, self.change)

    def distance(self, point: np.ndarray) -> float:
        """Returns one point's distance from the clean image, computed in float64."""
        return float(self.distances(np.asarray(point, np.float64))[0])

    def allows(self, point: np.ndarray) -> bool:
        """Returns whether one point keeps to the mask, lies in [0, 1] and is within ε."""
        keeps_to_mask = self._keeps_to_mask(point)
        is_image = 0 <= point.min() <= point.max() <= 1
        return keeps_to_mask and is_image and is_within(self.distance(point), self.epsilon)

    # The mask.

    def confined(self, points: np.ndarray, is_rounded: bool = False) -> np.ndarray:
        """Returns the points with all that lies outside the mask reset to the clean image.

        With `is_rounded`, it is reset to the clean image in 8 bits.
        """
        if self.region is None:
            return points
        outside = on_grey_levels(self.image) if is_rounded else self.image
        return np.where(self.region, self._as_images(points), outside).reshape(points.shape)

    def masked(self, changes: np.ndarray) -> np.ndarray:
        """Returns changes or gradients with all that lies outside the mask set to zero."""
        if self.region is None:
            return changes
        return (self._as_images(changes) * self.region).reshape(changes.shape)

    def _keeps_to_mask(self, point: np.ndarray) -> bool:
        """Returns whether the point shows the clean image outside the mask, exact or in 8 bits."""
        if self.region is None:
            return True
        for is_rounded in (False, True):
            largest_change = np.abs(self.confined(point, is_rounded) - point).max()
            if largest_change <= GREY_LEVEL_TOLERANCE / 255:
                return True
        return False

    # Moving points on the host, in NumPy.

    def project_on_host(self, points: np.ndarray) -> np.ndarray:
        """Projects points onto the ball and into [0, 1]. They may have any shape, and keep it."""
        images = self._as_images(self.confined(points))
        changes = self.threat.project_around(images, self.image, self.radius)
        return self._apply(changes).reshape(points.shape)

    def ascend_on_host(
        self, points: np.ndarray, gradients: np.ndarray, lengths: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        """Returns the points after a step of steepest ascent, each of its own length and radius."""
        changes = self.threat.ascend(
            self._as_images(self.confined(points)),
            self.image,
            self._as_images(self.masked(gradients)),
            per_image(lengths.astype(np.float32)),
            per_image(radii.astype(np.float32)),
        )
        return rows(self._apply(changes))

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        """Returns, for each gradient, the change of size 1 in the mask that gains most along it."""
        images = self._as_images(self.masked(gradients))
        return self.threat.steepest(images).reshape(gradients.shape)

    def slopes(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Returns how fast a linear function can rise with the radius, from each point."""
        return self.threat.slope(self._as_images(unblocked_gradients(points, gradients)))

    def random_changes(self, rng: np.random.Generator, radii: np.ndarray) -> np.ndarray:
        """Returns one random change for each radius, as the threat's `from_noise` shapes it."""
        noise = 2 * rng.random((len(radii), *self.shape), np.float32) - 1
        changes = self.threat.from_noise(self.masked(noise), per_image(radii.astype(np.float32)))
        return rows(changes)

    def round(self, point: np.ndarray) -> np.ndarray:
        """Returns the 8-bit image in the ball that is nearest to one point, or nearly so."""
        clean = self.image.astype(np.float64) * 255
        nearest = np.rint(clean)
        clean = np.where(np.abs(clean - nearest) < GREY_LEVEL_TOLERANCE, nearest, clean)
        wanted = point.astype(np.float64).reshape(self.shape) * 255
        levels = self.threat.round(wanted, clean, self.epsilon).reshape(point.shape)
        return levels.clip(0, 255).astype(np.float32) / np.float32(255)

    def _as_images(self, points: np.ndarray) -> np.ndarray:
        return points.reshape(-1, *self.image.shape)

    def _apply(self, changes: np.ndarray) -> np.ndarray:
        """Returns the float32 images in [0, 1] that N×H×W×C changes give within the mask."""
        return (self.image + self.masked(changes)).clip(0, 1).astype(np.float32, copy=False)

    # Moving points on the device. A mask, or a threat without graphs, falls back to the host.

    def project(self, points: Array) -> tf.Tensor:
        """Projects points onto the ball and into [0, 1], and returns them as a tensor."""
        graphs = self._graphs()
        if graphs is None:
            return tf.constant(self.project_on_host(np.asarray(points)))
        return graphs.project(points, *self._center_and_radius)

    def ascend(self, points: Array, directions: Array, step_size: float) -> tf.Tensor:
        """Returns the points after one step of PGD, as the PRGF paper takes it."""
        graphs = self._graphs()
        if graphs is None:
            moved = np.asarray(points) + step_size * self.steepest(np.asarray(directions))
            return self.project(moved)
        return graphs.ascend(points, directions, np.float32(step_size), *self._center_and_radius)

    def _graphs(self) -> "_BallGraphs | None":
        if self.region is not None:
            return None
        return _graphs_for(type(self.threat))

    @cached_property
    def _center_and_radius(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Gives the last two arguments of the graphs, which are copied to the device only once."""
        return tf.constant(self.center[None]), tf.constant(self.radius, tf.float32)


class _BallGraphs(NamedTuple):
    """Holds the compiled forms of `Ball.project` and `Ball.ascend`."""

    project: Graph
    ascend: Graph


@cache
def _graphs_for(threat_type: type[Threat]) -> _BallGraphs | None:
    """Returns the graphs that all balls of a threat share, or None if it has no `graph_steps`."""
    steps = threat_type.graph_steps()
    if not steps:
        return None

    def project(points: tf.Tensor, center: tf.Tensor, radius: tf.Tensor) -> tf.Tensor:
        return tf.clip_by_value(center + steps.project(points - center, radius), 0.0, 1.0)

    def ascend(
        points: tf.Tensor,
        directions: tf.Tensor,
        step_size: tf.Tensor,
        center: tf.Tensor,
        radius: tf.Tensor,
    ) -> tf.Tensor:
        return project(points + step_size * steps.steepest(directions), center, radius)

    return _BallGraphs(
        project=graph(MATRIX, MATRIX, SCALAR)(project),
        ascend=graph(MATRIX, MATRIX, SCALAR, MATRIX, SCALAR)(ascend),
    )
