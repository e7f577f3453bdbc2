"""More or less contrast: each channel is scaled about its mean, by a factor of 1 ± ε at most."""

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import SteppedTransformation


class Contrast(SteppedTransformation):
    title = "Contrast"
    step, limit, signs = 0.05, 1, (-1, 1)

    def __init__(self) -> None:
        epsilons = 0.2, 0.4, 0.6, 0.8, 0.9
        super().__init__("contrast", _scaled, epsilons=epsilons, unit="shares of the contrast")

    def label_strength(self, epsilon: float) -> str:
        return f"±{100 * epsilon:.3g}%"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"the contrast raised or lowered by {100 * epsilon:.3g}%"

    def describe_grid(self) -> str:
        return f"The worst case tries each multiple of {self.step:.0%}, in both directions."


def _scaled(image: np.ndarray, parameters: tuple[float], rng: np.random.Generator) -> np.ndarray:
    (share,) = parameters
    means = image.mean(axis=(0, 1), dtype=np.float64).astype(np.float32)
    return image + np.float32(share) * (image - means)
