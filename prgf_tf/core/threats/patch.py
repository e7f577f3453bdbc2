"""One square, anywhere, may be painted in any way, as by a sticker."""

from collections.abc import Sequence

import numpy as np

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.sparse_threat import SquaresThreat


class Patch(SquaresThreat):
    name, symbol = "patch", "pixels of the patch's side"
    title = "A sticker"

    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        return 1, int(epsilon)

    def size_of(self, is_changed: np.ndarray) -> np.ndarray:
        return np.maximum(*(_extent(is_changed.max(axis=axis)) for axis in (1, 2)))

    def ladder(self, shape: Shape) -> Sequence[float]:
        """On large images it ends at 2% of the area."""
        if not is_large(shape):
            return 1, 2, 3, 4, 5
        return sorted({max(1, round(side * min(shape[:2]) / 224)) for side in (4, 8, 12, 20, 32)})

    def label_strength(self, epsilon: float) -> str:
        return f"{epsilon:.0f}×{epsilon:.0f} pixels"

    def describe(self, epsilon: float, shape: Shape) -> str:
        share = min(epsilon, shape[0]) * min(epsilon, shape[1]) / (shape[0] * shape[1])
        return (
            f"paint one square of {epsilon:.0f}×{epsilon:.0f} pixels anywhere, which is "
            f"{100 * share:.3g}% of the image"
        )


def _extent(lines: np.ndarray) -> np.ndarray:
    """From the first true value of each row to its last."""
    extent = lines.shape[1] - lines.argmax(axis=1) - lines[:, ::-1].argmax(axis=1)
    return extent * lines.any(axis=1)
