"""A brighter or darker image. ε is what may be added to every value, or taken from it."""

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import SteppedTransformation


class Brightness(SteppedTransformation):
    title = "Brightness"
    step, limit, signs = 0.05, 1, (1, -1)

    def __init__(self) -> None:
        epsilons = 0.1, 0.2, 0.3, 0.5, 0.7
        super().__init__("brightness", _brightened, epsilons=epsilons, unit="shares of white")

    def label_strength(self, epsilon: float) -> str:
        return f"±{100 * epsilon:.3g}% of white"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"the brightness raised or lowered by {100 * epsilon:.3g}% of white"

    def describe_grid(self) -> str:
        return f"The worst case tries each multiple of {self.step:.0%}, in both directions."


def _brightened(
    image: np.ndarray, parameters: tuple[float], rng: np.random.Generator
) -> np.ndarray:
    (added,) = parameters
    return image + np.float32(added)
