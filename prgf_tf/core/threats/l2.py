"""Defines the ℓ2 threat, in which the whole change may have a Euclidean length of ε."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.shapes import MIN_LENGTH, Shape, is_large, per_image, rows, unit_rows
from prgf_tf.core.threat import GraphSteps, NoEightBitImage, Threat, allows_eight_bit_change

# Random changes have this share of the radius as their length, so they lie just inside the ball.
_RANDOM_CHANGE_SHARE = 0.99

# For ImageNet, the PRGF paper takes ε = sqrt(0.001 D), which is this mean square change of a value.
_IMAGENET_MEAN_SQUARE = 0.001
# Its other settings for ℓ2.
_IMAGENET_STEP_SIZE = 2.0
_CIFAR10_EPSILON = 1.0
_CIFAR10_STEP_SIZE = 0.25


class L2(Threat):
    """Allows the changes whose ℓ2 norm is at most ε."""

    name = "l2"
    symbol = "ℓ2"
    title = "Crafted noise, spread at will"
    inside = 1 - 2e-6  # float32 sums must not carry a projected point outside the ball

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(rows(changes)).sum(axis=1, dtype=np.float64))

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        factors = epsilon / per_image(np.maximum(self.size(changes), MIN_LENGTH))
        return changes * np.minimum(factors, 1).astype(changes.dtype)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return unit_rows(rows(gradients)).reshape(gradients.shape)

    def ladder(self, shape: Shape) -> Sequence[float]:
        """Returns values of ε that end at the one that robust models are usually trained for."""
        return (0.1, 0.25, 0.5, 1.0, 3.0) if is_large(shape) else (0.05, 0.1, 0.25, 0.5)

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Rounds to the nearest levels, and then moves values inward until the image is within ε.

        A move takes a value one level toward the clean image. Those values go first that add the
        least rounding error for the squared length that they save.
        """
        wanted = levels.ravel()
        center = clean.ravel()
        rounded = np.rint(wanted)
        while True:
            excess = np.square(rounded - center).sum() - (epsilon * 255) ** 2
            is_outside = excess > 0
            if not is_outside:
                return rounded.reshape(levels.shape)

            inward = rounded - np.sign(rounded - center)
            savings = np.square(rounded - center) - np.square(inward - center)
            movable = np.flatnonzero(savings > 0)
            if not movable.size:
                raise NoEightBitImage
            added_errors = np.square(inward - wanted) - np.square(rounded - wanted)
            order = movable[np.argsort(added_errors[movable] / savings[movable], kind="stable")]
            needed = np.searchsorted(savings[order].cumsum(), excess) + 1
            chosen = order[:needed]
            rounded[chosen] = inward[chosen]

    def from_noise(self, noise: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return radii * (_RANDOM_CHANGE_SHARE * self.steepest(noise))

    @staticmethod
    def graph_steps() -> GraphSteps:
        # These imports are late, since every command imports this module.
        import tensorflow as tf

        from prgf_tf.core.graphs import steady_lengths, steady_unit_rows, unit_scaled

        def project(changes: tf.Tensor, radius: tf.Tensor) -> tf.Tensor:
            sizes = tf.norm(changes, axis=1, keepdims=True)
            return changes * (radius / tf.maximum(radius, sizes))

        def ascend(changes: Any, clean: Any, gradients: Any, lengths: Any, radii: Any) -> Any:
            points = clean + changes
            can_move = tf.where(gradients > 0, points < 1, points > 0)
            directions, _ = steady_unit_rows(tf.where(can_move, gradients, 0.0))
            changes = tf.clip_by_value(points + lengths * directions, 0.0, 1.0) - clean
            sizes = tf.cast(steady_lengths(changes), tf.float32)[:, None]
            return changes * tf.minimum(L2.inside * radii / tf.maximum(sizes, MIN_LENGTH), 1.0)

        return GraphSteps(project, steepest=unit_scaled, size=steady_lengths, ascend=ascend)

    def pixel_change(self, size: float, shape: Shape) -> float:
        return size / math.sqrt(math.prod(shape))

    def l2_length(self, size: float, shape: Shape) -> float:
        return size

    def preset(self, name: str, shape: Shape) -> tuple[float, float]:
        if name == "imagenet":
            epsilon = math.sqrt(_IMAGENET_MEAN_SQUARE) * math.sqrt(math.prod(shape))
            return epsilon, _IMAGENET_STEP_SIZE
        return _CIFAR10_EPSILON, _CIFAR10_STEP_SIZE

    def describe(self, epsilon: float, shape: Shape) -> str:
        levels = 255 * self.pixel_change(epsilon, shape)
        return f"change the pixels by {levels:.3g} of 255 grey levels, as a root mean square"

    def describe_rounding(self, epsilons: Sequence[float], shape: Shape) -> str | None:
        too_fine = [
            self.name_epsilon(epsilon)
            for epsilon in epsilons
            if not allows_eight_bit_change(self.pixel_change(epsilon, shape))
        ]
        if not too_fine:
            return None
        return (
            f"An epsilon of {' or '.join(too_fine)} is less than one grey level a pixel, and so "
            "finer than an 8-bit file can carry. Rounding may undo an example there."
        )
