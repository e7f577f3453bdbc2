"""The images that a threat allows around one image. They travel flattened, one a row."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MATRIX, SCALAR, Array, Graph, graph
from prgf_tf.core.shapes import Shape, per_image, rows
from prgf_tf.core.threat import Threat, is_within, on_grey_levels, unblocked
from prgf_tf.core.transformation import Change

_TOLERANCE = 1e-4  # grey levels; float32 does not hold k/255 exactly


@dataclass(frozen=True)
class Ball:
    image: np.ndarray  # the clean one, H×W×C
    threat: Threat
    epsilon: float
    region: np.ndarray | None = None  # H×W×1, true where a mask lets the image change
    change: Change | None = None  # of a transformation, which a point is said to come from

    @cached_property
    def center(self) -> np.ndarray:
        return self.image.ravel()

    @property
    def shape(self) -> Shape:
        return self.image.shape  # type: ignore[return-value]

    @property
    def is_l2(self) -> bool:
        """For the attacks that have one form for ℓ2 and another for ℓ∞, and serve no other."""
        return self.threat.name == "l2"

    @property
    def radius(self) -> float:
        """What points are projected to."""
        return self.epsilon * self.threat.inside

    def distances(self, points: np.ndarray) -> np.ndarray:
        return self.threat.measure(self._images(points), self.image, self.change)

    def distance(self, point: np.ndarray) -> float:
        """In full precision."""
        return float(self.distances(np.asarray(point, np.float64))[0])

    def allows(self, point: np.ndarray) -> bool:
        keeps_to_mask = self.region is None or any(
            np.abs(self.confined(point, is_rounded) - point).max() <= _TOLERANCE / 255
            for is_rounded in (False, True)
        )
        is_image = 0 <= point.min() <= point.max() <= 1
        return keeps_to_mask and is_image and is_within(self.distance(point), self.epsilon)

    def confined(self, points: np.ndarray, is_rounded: bool = False) -> np.ndarray:
        """With the clean image outside the mask."""
        if self.region is None:
            return points
        outside = on_grey_levels(self.image) if is_rounded else self.image
        return np.where(self.region, self._images(points), outside).reshape(points.shape)

    def masked(self, changes: np.ndarray) -> np.ndarray:
        """Zero outside the mask. It serves for gradients too."""
        if self.region is None:
            return changes
        return (self._images(changes) * self.region).reshape(changes.shape)

    def project_on_host(self, points: np.ndarray) -> np.ndarray:
        """Onto the ball and into [0, 1], for points of any shape."""
        images = self._images(self.confined(points))
        changes = self.threat.project_around(images, self.image, self.radius)
        return self._applied(changes).reshape(points.shape)

    def ascend_on_host(
        self, points: np.ndarray, gradients: np.ndarray, lengths: np.ndarray, radii: np.ndarray
    ) -> np.ndarray:
        """A step of steepest ascent for each row, within a radius of its own."""
        lengths, radii = (per_image(each.astype(np.float32)) for each in (lengths, radii))
        points, gradients = map(self._images, (self.confined(points), self.masked(gradients)))
        return rows(
            self._applied(self.threat.ascend(points, self.image, gradients, lengths, radii))
        )

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return self.threat.steepest(self._images(self.masked(gradients))).reshape(gradients.shape)

    def slopes(self, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """How fast a linear function can rise with the radius, from each point."""
        return self.threat.slope(self._images(unblocked(points, gradients)))

    def random_changes(self, rng: np.random.Generator, radii: np.ndarray) -> np.ndarray:
        noise = 2 * rng.random((len(radii), *self.shape), np.float32) - 1
        return rows(self.threat.from_noise(self.masked(noise), per_image(radii.astype(np.float32))))

    def round(self, point: np.ndarray) -> np.ndarray:
        """The 8-bit image in the ball that is nearest to `point`, or nearly so."""
        clean = self.image.astype(np.float64) * 255
        clean = np.where(np.abs(clean - np.rint(clean)) < _TOLERANCE, np.rint(clean), clean)
        wanted = point.astype(np.float64).reshape(self.shape) * 255
        levels = self.threat.round(wanted, clean, self.epsilon).reshape(point.shape)
        return levels.clip(0, 255).astype(np.float32) / np.float32(255)

    def project(self, points: Array) -> tf.Tensor:
        """`project_on_host` for rows that are on the device."""
        if self.region is None and (graphs := _graphs(type(self.threat))):
            return graphs[0](points, *self._on_device)
        return tf.constant(self.project_on_host(np.asarray(points)))

    def ascend(self, points: Array, directions: Array, step_size: float) -> tf.Tensor:
        """One step of PGD as the paper takes it, on the device."""
        if self.region is None and (graphs := _graphs(type(self.threat))):
            return graphs[1](points, directions, np.float32(step_size), *self._on_device)
        return self.project(np.asarray(points) + step_size * self.steepest(np.asarray(directions)))

    @cached_property
    def _on_device(self) -> tuple[tf.Tensor, tf.Tensor]:
        return tf.constant(self.center[None]), tf.constant(self.radius, tf.float32)

    def _images(self, points: np.ndarray) -> np.ndarray:
        return points.reshape(-1, *self.image.shape)

    def _applied(self, changes: np.ndarray) -> np.ndarray:
        return (self.image + self.masked(changes)).clip(0, 1).astype(np.float32, copy=False)


@cache
def _graphs(kind: type[Threat]) -> tuple[Graph, Graph] | None:
    if not (steps := kind.graph_steps()):
        return None

    def project(points: tf.Tensor, center: tf.Tensor, radius: tf.Tensor) -> tf.Tensor:
        return tf.clip_by_value(center + steps.project(points - center, radius), 0.0, 1.0)

    def ascend(
        points: tf.Tensor, directions: tf.Tensor, step: tf.Tensor, *ball: tf.Tensor
    ) -> Array:
        return project(points + step * steps.steepest(directions), *ball)

    ball = MATRIX, SCALAR
    return graph(MATRIX, *ball)(project), graph(MATRIX, MATRIX, SCALAR, *ball)(ascend)
