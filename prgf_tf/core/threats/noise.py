"""Defines the everyday change `noise`, which adds Gaussian noise of standard deviation ε."""

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation

# The noise is drawn so many times for each image and strength. Each draw costs a query.
_DRAWS = 10


class GaussianNoise(Transformation):
    """Adds independent noise to every value. An image counts with its share of right draws."""

    title = "Sensor noise"
    limit = 1

    def __init__(self) -> None:
        super().__init__(
            "noise",
            _add_noise,
            grid=_grid,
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


def _grid(epsilon: float) -> list[tuple[float]]:
    """Returns the only parameters at this strength, which hold the standard deviation."""
    return [(epsilon,)]


def _add_noise(image: np.ndarray, parameters: tuple[float], rng: np.random.Generator) -> np.ndarray:
    (deviation,) = parameters
    return image + np.float32(deviation) * rng.standard_normal(image.shape, np.float32)
