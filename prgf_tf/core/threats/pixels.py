"""A few pixels, anywhere, may take any colour. This is also called ℓ0."""

from collections.abc import Sequence

import numpy as np

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.sparse_threat import SquaresThreat


class Pixels(SquaresThreat):
    name = symbol = "pixels"

    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        return int(epsilon), 1

    def size_of(self, is_changed: np.ndarray) -> np.ndarray:
        return is_changed.sum(axis=(1, 2))

    def ladder(self, shape: Shape) -> Sequence[float]:
        return (3, 10, 25, 50, 150) if is_large(shape) else (1, 2, 3, 5, 10)

    @property
    def title(self) -> str:
        return "A few pixels"

    def label_strength(self, epsilon: float) -> str:
        return "1 pixel" if epsilon == 1 else f"{epsilon:,.0f} pixels"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"give any colour to {epsilon:,.0f} of the {shape[0] * shape[1]:,} pixels"
