"""Gaussian noise on every value. ε is its standard deviation."""

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation

_DRAWS = 10


class GaussianNoise(Transformation):
    title = "Sensor noise"
    limit = 1

    def __init__(self) -> None:
        super().__init__(
            "noise",
            _noisy,
            grid=_deviation,
            epsilons=(0.02, 0.05, 0.1, 0.2, 0.3),
            draws=_DRAWS,
            unit="standard deviations of noise",
        )

    def label_strength(self, epsilon: float) -> str:
        return f"{100 * epsilon:.3g}% of white"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"random noise of {self.label_strength(epsilon)}"

    def describe_grid(self) -> str:
        return f"The strength is the noise's standard deviation. {super().describe_grid()}"


def _deviation(epsilon: float) -> list[tuple[float]]:
    return [(epsilon,)]


def _noisy(image: np.ndarray, parameters: tuple[float], rng: np.random.Generator) -> np.ndarray:
    (deviation,) = parameters
    return image + np.float32(deviation) * rng.standard_normal(image.shape, np.float32)
