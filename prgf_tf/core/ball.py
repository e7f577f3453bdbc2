"""The threat model: images in [0, 1] within ε of the clean one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import FLAG, MATRIX, SCALAR, Array, graph, unit_scaled

_L2_SLACK = 1 - 2e-6  # float32 sums must not carry a projected point outside the ball


@dataclass(frozen=True)
class Ball:
    """The allowed images around the flattened image `center`."""

    center: np.ndarray
    norm: str
    epsilon: float

    @property
    def is_l2(self) -> bool:
        return self.norm == "l2"

    @property
    def radius(self) -> float:
        """What points are projected to."""
        return self.epsilon * (_L2_SLACK if self.is_l2 else 1)

    @cached_property
    def center_on_device(self) -> tf.Tensor:
        return tf.constant(self.center[None])

    @cached_property
    def _on_device(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        return self.center_on_device, tf.constant(self.radius, tf.float32), tf.constant(self.is_l2)

    def distance(self, point: np.ndarray) -> float:
        change = point.astype(np.float64) - self.center
        return float(np.linalg.norm(change, 2 if self.is_l2 else np.inf))

    def project(self, points: Array) -> tf.Tensor:
        """Each row projected onto the ball, then clipped to [0, 1]."""
        return _project(points, *self._on_device)

    def ascend(self, points: Array, directions: Array, step_size: float) -> tf.Tensor:
        """One PGD step: along the normalised direction for ℓ2, along its sign for ℓ∞."""
        return _ascend(points, directions, np.float32(step_size), *self._on_device)

    def project_on_host(self, point: np.ndarray) -> np.ndarray:
        """`project` for one image, for methods whose steps are too small to pay for a graph."""
        delta = point - self.center
        if self.is_l2:
            length = float(np.sqrt(np.square(delta).sum(dtype=np.float64)))
            delta *= min(1.0, self.radius / max(length, 1e-30))
        else:
            delta = delta.clip(-self.epsilon, self.epsilon)
        return (self.center + delta).clip(0, 1).astype(np.float32, copy=False)


def projected(
    points: tf.Tensor, center: tf.Tensor, radius: tf.Tensor, is_l2: tf.Tensor
) -> tf.Tensor:
    deltas = points - center
    inside = tf.cond(
        is_l2,
        lambda: deltas * (radius / tf.maximum(radius, tf.norm(deltas, axis=1, keepdims=True))),
        lambda: tf.clip_by_value(deltas, -radius, radius),
    )
    return tf.clip_by_value(center + inside, 0.0, 1.0)


_project = graph(MATRIX, MATRIX, SCALAR, FLAG)(projected)


@graph(MATRIX, MATRIX, SCALAR, MATRIX, SCALAR, FLAG)
def _ascend(
    points: tf.Tensor,
    directions: tf.Tensor,
    step_size: tf.Tensor,
    center: tf.Tensor,
    radius: tf.Tensor,
    is_l2: tf.Tensor,
) -> tf.Tensor:
    steepest = tf.cond(is_l2, lambda: unit_scaled(directions), lambda: tf.sign(directions))
    return projected(points + step_size * steepest, center, radius, is_l2)
