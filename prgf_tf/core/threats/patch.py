"""Defines the patch threat, in which one square may be painted in any way, as by a sticker."""

from collections.abc import Sequence

import numpy as np

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.sparse_threat import SquaresThreat

# The default sides of the patch on small images.
_SIDES_ON_SMALL_IMAGES = (1, 2, 3, 4, 5)
# On large images they are these, scaled to the image. The last covers 2% of a square one.
_SIDES_AT_REFERENCE_SIZE = (4, 8, 12, 20, 32)
# The side of the image for which those are given.
_REFERENCE_SIZE = 224


class Patch(SquaresThreat):
    """Allows any change within one square of ε×ε pixels, which may lie anywhere."""

    name = "patch"
    symbol = "pixels of the patch's side"
    title = "A sticker"

    def layout(self, epsilon: float, channels: int) -> tuple[int, int]:
        return 1, int(epsilon)

    def size_of(self, is_changed: np.ndarray) -> np.ndarray:
        """Returns the longer side of the box around each image's changed pixels."""
        widths = _extents(is_changed.max(axis=1))
        heights = _extents(is_changed.max(axis=2))
        return np.maximum(widths, heights)

    def ladder(self, shape: Shape) -> Sequence[float]:
        if not is_large(shape):
            return _SIDES_ON_SMALL_IMAGES
        image_side = min(shape[:2])
        scaled = [round(side * image_side / _REFERENCE_SIZE) for side in _SIDES_AT_REFERENCE_SIZE]
        return sorted({max(1, side) for side in scaled})

    def label_strength(self, epsilon: float) -> str:
        return f"{epsilon:.0f}×{epsilon:.0f} pixels"

    def describe(self, epsilon: float, shape: Shape) -> str:
        height, width = shape[:2]
        share = min(epsilon, height) * min(epsilon, width) / (height * width)
        return (
            f"paint one square of {epsilon:.0f}×{epsilon:.0f} pixels anywhere, which is "
            f"{100 * share:.3g}% of the image"
        )


def _extents(flags: np.ndarray) -> np.ndarray:
    """Returns the length from the first true value of each row to its last, or 0 if it has none."""
    before_first = flags.argmax(axis=1)
    after_last = flags[:, ::-1].argmax(axis=1)
    return np.where(flags.any(axis=1), flags.shape[1] - before_first - after_last, 0)
