"""Defines the threat `pixels`, also known as ℓ0, in which a few pixels may take any colour."""

from collections.abc import Sequence

import numpy as np

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.sparse_threat import SquaresThreat


class Pixels(SquaresThreat):
    """Allows any change to ε pixels, anywhere. A pixel counts once for all of its channels."""

    name = "pixels"
    symbol = "pixels"
    title = "A few pixels"

    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        """Returns ε squares with a side of one pixel."""
        return int(epsilon), 1

    def size_of(self, is_changed: np.ndarray) -> np.ndarray:
        return is_changed.sum(axis=(1, 2))

    def ladder(self, shape: Shape) -> Sequence[float]:
        return (3, 10, 25, 50, 150) if is_large(shape) else (1, 2, 3, 5, 10)

    def label_strength(self, epsilon: float) -> str:
        return "1 pixel" if epsilon == 1 else f"{epsilon:,.0f} pixels"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"give any colour to {epsilon:,.0f} of the {shape[0] * shape[1]:,} pixels"
