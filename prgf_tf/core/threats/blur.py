"""Defines the everyday change `blur`, a Gaussian blur whose standard deviation is ε pixels."""

from collections.abc import Sequence

import numpy as np

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.transformation import SteppedTransformation

# A pixel that is so many standard deviations away, or more, gets no weight.
_CUTOFF = 5


class Blur(SteppedTransformation):
    """Blurs the image, by each multiple of `step` pixels up to ε."""

    title = "Blur"
    step = 0.25
    limit = 100

    def __init__(self) -> None:
        super().__init__("blur", _blur, unit="pixels of blur")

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


def _blur(image: np.ndarray, parameters: tuple[float], rng: np.random.Generator) -> np.ndarray:
    """Blurs an H×W×C image. A Gaussian is separable, so that takes one matrix product an axis."""
    (deviation,) = parameters
    height, width, _ = image.shape
    channels = np.ascontiguousarray(image.transpose(2, 0, 1))
    blurred = _blur_matrix(height, deviation) @ channels @ _blur_matrix(width, deviation).T
    return blurred.transpose(1, 2, 0)


def _blur_matrix(length: int, deviation: float) -> np.ndarray:
    """Returns a row of weights for each pixel along an axis. Each adds up to 1, at an edge too."""
    positions = np.arange(length, dtype=np.float32)
    distances = np.abs(positions[:, None] - positions) / np.float32(deviation)
    gaussian = np.exp(-np.square(np.minimum(distances, _CUTOFF)) / 2)
    weights = np.where(distances < _CUTOFF, gaussian, 0)
    return weights / weights.sum(axis=1, keepdims=True)
