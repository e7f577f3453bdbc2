"""ℓ∞: each value may change by ε."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_large, rows
from prgf_tf.core.threat import GraphSteps, Threat, fits_a_file

_TOLERANCE = 1e-4  # grey levels; float32 does not hold k/255 exactly


class Linf(Threat):
    name, symbol = "linf", "ℓ∞"
    title = "Crafted noise on every pixel"

    def __init__(self, in_grey_levels: bool | None = None) -> None:
        """Without a choice of the unit, it names an ε in grey levels where those are round."""
        self._in_grey_levels = in_grey_levels

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.abs(rows(changes)).max(axis=1).astype(np.float64)

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        return changes.clip(-epsilon, epsilon)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return np.sign(gradients)

    def ladder(self, shape: Shape) -> Sequence[float]:
        """It ends at the radius that robust models are usually trained for."""
        levels = (0.25, 0.5, 1, 2, 4) if is_large(shape) else (0.5, 1, 2, 4, 8)
        return [each / 255 for each in levels]

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        reach = 255 * epsilon + _TOLERANCE
        return np.rint(levels).clip(np.ceil(clean - reach), np.floor(clean + reach))

    def ascend(
        self, points: np.ndarray, clean: np.ndarray, gradients: np.ndarray, lengths: Any, radii: Any
    ) -> np.ndarray:
        """Each value has a budget of its own, so one that is blocked costs the others nothing."""
        return self.project(points - clean + lengths * np.sign(gradients), radii)

    def enlarge(self, change: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        return clean + epsilon * np.sign(change)

    @staticmethod
    def graph_steps() -> GraphSteps:
        import tensorflow as tf

        from prgf_tf.core.graphs import row_peaks

        def project(changes: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
            return tf.maximum(tf.minimum(changes, size), -size)

        def size(changes: tf.Tensor) -> tf.Tensor:
            return tf.cast(row_peaks(changes), tf.float64)

        def ascend(changes: Any, clean: Any, gradients: Any, lengths: Any, radii: Any) -> Any:
            return project(changes + lengths * tf.sign(gradients), radii)

        return GraphSteps(project, tf.sign, size, ascend)

    def pixel_change(self, size: float, shape: Shape) -> float:
        return size

    def preset(self, name: str, shape: Shape) -> tuple[float, float]:
        return (0.05, 0.005) if name == "imagenet" else (8 / 255, 2 / 255)

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon > 1:
            raise InputError(
                f"{flag}={epsilon:g}: pixels are in [0, 1]; did you mean {epsilon:g}/255?"
            )

    def for_ladder(self, epsilons: Sequence[float]) -> "Linf":
        if not epsilons:
            return self
        are_short_decimals = all(math.isclose(each, round(each, 4)) for each in epsilons)
        return Linf(in_grey_levels=not are_short_decimals)

    def name_epsilon(self, epsilon: float) -> str:
        in_grey_levels = self._in_grey_levels
        if in_grey_levels is None:
            levels = round(255 * epsilon, 2)
            in_grey_levels = math.isclose(levels, 255 * epsilon) and levels * 4 % 1 == 0
        return f"{255 * epsilon:.6g}/255" if in_grey_levels else super().name_epsilon(epsilon)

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

    def describe_rounding(self, ladder: Sequence[float], shape: Shape) -> str | None:
        if not (fine := [self.name_epsilon(e) for e in ladder if not fits_a_file(e)]):
            return None
        return (
            f"An epsilon of {' or '.join(fine)} is less than one grey level a pixel, and so finer "
            "than an 8-bit file can carry. Only the .npy files hold those examples."
        )
