"""ℓ2: the whole change may have the length ε."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape, is_large, per_image, rows, unit_rows
from prgf_tf.core.threat import GraphSteps, NoEightBitImage, Threat, fits_a_file


class L2(Threat):
    name, symbol = "l2", "ℓ2"
    title = "Crafted noise, spread at will"
    inside = 1 - 2e-6  # float32 sums must not carry a projected point outside the ball

    def size(self, changes: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(rows(changes)).sum(axis=1, dtype=np.float64))

    def project(self, changes: np.ndarray, epsilon: Any) -> np.ndarray:
        factors = epsilon / per_image(np.maximum(self.size(changes), 1e-30))
        return changes * np.minimum(factors, 1).astype(changes.dtype)

    def steepest(self, gradients: np.ndarray) -> np.ndarray:
        return unit_rows(rows(gradients)).reshape(gradients.shape)

    def ladder(self, shape: Shape) -> Sequence[float]:
        """It ends at the radius that robust models are usually trained for."""
        return (0.1, 0.25, 0.5, 1.0, 3.0) if is_large(shape) else (0.05, 0.1, 0.25, 0.5)

    def round(self, levels: np.ndarray, clean: np.ndarray, epsilon: float) -> np.ndarray:
        """Rounds to nearest, then turns inward the pixels for which that costs least."""
        wanted, center = levels.ravel(), clean.ravel()
        whole = np.rint(wanted)
        while (excess := np.square(whole - center).sum() - (epsilon * 255) ** 2) > 0:
            inward = whole - np.sign(whole - center)
            saving = np.square(whole - center) - np.square(inward - center)
            movable = np.flatnonzero(saving > 0)
            if not movable.size:
                raise NoEightBitImage
            harm = np.square(inward - wanted)[movable] - np.square(whole - wanted)[movable]
            order = movable[np.argsort(harm / saving[movable], kind="stable")]
            chosen = order[: np.searchsorted(saving[order].cumsum(), excess) + 1]
            whole[chosen] = inward[chosen]
        return whole.reshape(levels.shape)

    def from_noise(self, noise: np.ndarray, radii: np.ndarray) -> np.ndarray:
        return radii * (0.99 * self.steepest(noise))

    @staticmethod
    def graph_steps() -> GraphSteps:
        import tensorflow as tf

        from prgf_tf.core.graphs import steady_lengths, steady_unit_rows, unit_scaled

        def project(changes: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
            return changes * (size / tf.maximum(size, tf.norm(changes, axis=1, keepdims=True)))

        def ascend(changes: Any, clean: Any, gradients: Any, lengths: Any, radii: Any) -> Any:
            points = clean + changes
            is_free = tf.where(gradients > 0, points < 1, points > 0)
            moved = points + lengths * steady_unit_rows(tf.where(is_free, gradients, 0.0))[0]
            changes = tf.clip_by_value(moved, 0.0, 1.0) - clean
            sizes = tf.cast(steady_lengths(changes), tf.float32)[:, None]
            return changes * tf.minimum(L2.inside * radii / tf.maximum(sizes, 1e-30), 1.0)

        return GraphSteps(project, unit_scaled, steady_lengths, ascend)

    def pixel_change(self, size: float, shape: Shape) -> float:
        return size / math.sqrt(math.prod(shape))

    def l2_length(self, size: float, shape: Shape) -> float:
        return size

    def preset(self, name: str, shape: Shape) -> tuple[float, float]:
        if name == "imagenet":
            return math.sqrt(0.001) * math.sqrt(math.prod(shape)), 2.0
        return 1.0, 0.25

    def describe(self, epsilon: float, shape: Shape) -> str:
        levels = 255 * self.pixel_change(epsilon, shape)
        return f"change the pixels by {levels:.3g} of 255 grey levels, as a root mean square"

    def describe_rounding(self, ladder: Sequence[float], shape: Shape) -> str | None:
        fine = [
            self.name_epsilon(e) for e in ladder if not fits_a_file(self.pixel_change(e, shape))
        ]
        if not fine:
            return None
        return (
            f"An epsilon of {' or '.join(fine)} is less than one grey level a pixel, and so finer "
            "than an 8-bit file can carry. Rounding may undo an example there."
        )
