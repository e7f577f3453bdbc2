"""A Gaussian blur. ε is its standard deviation in pixels."""

from collections.abc import Sequence

import numpy as np

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.transformation import SteppedTransformation

_REACH = 5  # standard deviations, beyond which a pixel has no weight


class Blur(SteppedTransformation):
    title = "Blur"
    step, limit = 0.25, 100

    def __init__(self) -> None:
        super().__init__("blur", _blurred, unit="pixels of blur")

    def ladder(self, shape: Shape) -> Sequence[float]:
        return (0.5, 1, 2, 3, 4, 6) if is_large(shape) else (0.5, 0.75, 1, 1.5, 2)

    def label_strength(self, epsilon: float) -> str:
        return "1 pixel" if epsilon == 1 else f"{epsilon:g} pixels"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"a blur of {self.label_strength(epsilon)}"

    def describe_grid(self) -> str:
        return (
            "The strength is the standard deviation of a Gaussian blur. The worst case tries each "
            f"multiple of {self.step:g} pixels."
        )


def _blurred(image: np.ndarray, parameters: tuple[float], rng: np.random.Generator) -> np.ndarray:
    (deviation,), (height, width, _) = parameters, image.shape
    planes = np.ascontiguousarray(image.transpose(2, 0, 1))
    return (_weights(height, deviation) @ planes @ _weights(width, deviation).T).transpose(1, 2, 0)


def _weights(length: int, deviation: float) -> np.ndarray:
    """Returns a row of weights for each pixel along an axis. Each adds up to 1, at an edge too."""
    places = np.arange(length, dtype=np.float32)
    gaps = np.abs(places[:, None] - places) / np.float32(deviation)
    weights = np.exp(-np.square(np.minimum(gaps, _REACH)) / 2) * (gaps < _REACH)
    return weights / weights.sum(axis=1, keepdims=True)
