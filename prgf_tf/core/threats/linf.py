"""Defines the ℓ∞ threat, in which each value may change by up to ε."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_large, rows
from prgf_tf.core.threat import GREY_LEVEL_TOLERANCE, GraphSteps, Threat, allows_eight_bit_change

# The PRGF paper's settings for ℓ∞.
_IMAGENET_EPSILON = 0.05
_IMAGENET_STEP_SIZE = 0.005
_CIFAR10_EPSILON = 8 / 255
_CIFAR10_STEP_SIZE = 2 / 255

# A list of ε is written in decimals, and not in grey levels, if none needs more places than this.
_MAX_DECIMAL_PLACES = 4


class Linf(Threat):
    """Allows the changes whose ℓ∞ norm is at most ε.

    Args:
        in_grey_levels: Whether reports write sizes like "8/255", rather than as decimals. By
            default they write every distance so, and each ε that is a round number of grey levels.
    """

    name = "linf"
    symbol = "ℓ∞"
    title = "Crafted noise on every pixel"

    def __init__(self, in_grey_levels: bool | None = None) -> None:
        self._in_grey_levels = in_grey_levels

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.abs(rows(changes)).max(axis=1).astype(np.float64)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return changes.clip(-epsilon, epsilon)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return np.sign(gradients)

    def ladder(self, shape: Shape) -> Sequence[float]:
        """Returns values of ε that end at the one that robust models are usually trained for."""
        grey_levels = (0.25, 0.5, 1, 2, 4) if is_large(shape) else (0.5, 1, 2, 4, 8)
        return [levels / 255 for levels in grey_levels]

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Rounds each value to the nearest of the whole levels that lie within ε."""
        radius = 255 * epsilon + GREY_LEVEL_TOLERANCE
        return np.rint(levels).clip(np.ceil(clean - radius), np.floor(clean + radius))

    def ascend(
        self, points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, lengths: Any, radii: Any
    ) -> np.ndarray:
        """Returns the changes after a step along the gradients' signs, projected to the radii.

        Each value has a budget of its own, so one that is stuck at 0 or 1 costs the others nothing.
        """
        return self.project(points - clean + lengths * np.sign(gradients), radii)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Returns the image in which every changed value has moved by all of ε."""
        return clean + epsilon * np.sign(change)

    @staticmethod
    def graph_steps() -> GraphSteps:
        # These imports are late, since every command imports this module.
        import tensorflow as tf

        from prgf_tf.core.graphs import row_peaks

        def project(changes: tf.Tensor, radius: tf.Tensor) -> tf.Tensor:
            return tf.maximum(tf.minimum(changes, radius), -radius)

        def size(changes: tf.Tensor) -> tf.Tensor:
            return tf.cast(row_peaks(changes), tf.float64)

        def ascend(changes: Any, clean: Any, gradients: Any, lengths: Any, radii: Any) -> Any:
            return project(changes + lengths * tf.sign(gradients), radii)

        return GraphSteps(project, steepest=tf.sign, size=size, ascend=ascend)

    def pixel_change(self, size: float, shape: Shape) -> float:
        return size

    def preset(self, name: str, shape: Shape) -> tuple[float, float]:
        if name == "imagenet":
            return _IMAGENET_EPSILON, _IMAGENET_STEP_SIZE
        return _CIFAR10_EPSILON, _CIFAR10_STEP_SIZE

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon > 1:
            raise InputError(
                f"{flag}={epsilon:g}: pixels are in [0, 1]; did you mean {epsilon:g}/255?"
            )

    def for_epsilons(self, epsilons: Sequence[float]) -> "Linf":
        """Returns a threat that writes decimals if these are all short, and else grey levels."""
        if not epsilons:
            return self
        are_short_decimals = all(
            math.isclose(epsilon, round(epsilon, _MAX_DECIMAL_PLACES)) for epsilon in epsilons
        )
        return Linf(in_grey_levels=not are_short_decimals)

    def name_epsilon(self, epsilon: float) -> str:
        in_grey_levels = self._in_grey_levels
        if in_grey_levels is None:
            in_grey_levels = _is_round_in_grey_levels(epsilon)
        if in_grey_levels:
            return f"{255 * epsilon:.6g}/255"
        return super().name_epsilon(epsilon)

    def name_distance(self, distance: float) -> str:
        if self._in_grey_levels is False:
            return super().name_distance(distance)
        return f"{255 * distance:.3g}/255"

    def label_strength(self, epsilon: float) -> str:
        return f"±{self.name_epsilon(epsilon)}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        if self._in_grey_levels is False:
            return f"change each pixel by {epsilon:.4g}, where white is 1"
        return f"change each pixel by {255 * epsilon:.3g} of 255 grey levels"

    def describe_rounding(self, epsilons: Sequence[float], shape: Shape) -> str | None:
        too_fine = [
            self.name_epsilon(epsilon)
            for epsilon in epsilons
            if not allows_eight_bit_change(epsilon)
        ]
        if not too_fine:
            return None
        return (
            f"An epsilon of {' or '.join(too_fine)} is less than one grey level a pixel, and so "
            "finer than an 8-bit file can carry. Only the .npy files hold those examples."
        )


def _is_round_in_grey_levels(epsilon: float) -> bool:
    """Returns whether ε is a multiple of a quarter of a grey level."""
    levels = round(255 * epsilon, 2)
    quarters = levels * 4
    return math.isclose(levels, 255 * epsilon) and quarters % 1 == 0
