"""Defines the everyday change `contrast`, which scales each channel about its mean.

The factor lies between 1 - ε and 1 + ε.
"""

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import SteppedTransformation


class Contrast(SteppedTransformation):
    """Lowers and raises the contrast, by each multiple of `step` up to the share ε."""

    title = "Contrast"
    step = 0.05
    limit = 1
    signs = (-1, 1)

    def __init__(self) -> None:
        super().__init__(
            "contrast",
            _scale_contrast,
            epsilons=(0.2, 0.4, 0.6, 0.8, 0.9),
            unit="shares of the contrast",
        )

    def label_strength(self, epsilon: float) -> str:
        return f"±{100 * epsilon:.3g}%"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"the contrast raised or lowered by {100 * epsilon:.3g}%"

    def describe_grid(self) -> str:
        return f"The worst case tries each multiple of {self.step:.0%}, in both directions."


def _scale_contrast(
    image: np.ndarray, parameters: tuple[float], rng: np.random.Generator
) -> np.ndarray:
    """Scales each channel of an H×W×C image about its mean, by 1 plus the given share."""
    (share,) = parameters
    means = image.mean(axis=(0, 1), dtype=np.float64).astype(np.float32)
    return image + np.float32(share) * (image - means)
