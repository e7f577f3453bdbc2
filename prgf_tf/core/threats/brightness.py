"""Defines the everyday change `brightness`, which adds up to ε to every value, or takes it away."""

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import SteppedTransformation


class Brightness(SteppedTransformation):
    """Brightens and darkens the image, by each multiple of `step` up to ε. White is 1."""

    title = "Brightness"
    step = 0.05
    limit = 1
    signs = (1, -1)

    def __init__(self) -> None:
        super().__init__(
            "brightness",
            _add_brightness,
            epsilons=(0.1, 0.2, 0.3, 0.5, 0.7),
            unit="shares of white",
        )

    def label_strength(self, epsilon: float) -> str:
        return f"±{100 * epsilon:.3g}% of white"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"the brightness raised or lowered by {100 * epsilon:.3g}% of white"

    def describe_grid(self) -> str:
        return f"The worst case tries each multiple of {self.step:.0%}, in both directions."


def _add_brightness(
    image: np.ndarray, parameters: tuple[float], rng: np.random.Generator
) -> np.ndarray:
    (amount,) = parameters
    return image + np.float32(amount)
