"""A round trip through JPEG. ε is 100 less the lowest quality."""

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import SteppedTransformation


class Jpeg(SteppedTransformation):
    title = "JPEG compression"
    step, limit = 5, 99
    needs_colour = is_counted = True

    def __init__(self) -> None:
        epsilons = 10, 25, 50, 75, 90, 95
        super().__init__("jpeg", _compressed, epsilons=epsilons, unit="points of JPEG quality lost")

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon % 1:
            raise InputError(f"{flag}={epsilon:g}: jpeg takes 100 less a quality, a whole number")

    def label_strength(self, epsilon: float) -> str:
        return f"quality {100 - epsilon:.0f}"

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"a JPEG quality of {100 - epsilon:.0f}"

    def describe_grid(self) -> str:
        return "The worst case tries the qualities 95, 90, 85 and so on."


def _compressed(
    image: np.ndarray, parameters: tuple[float], rng: np.random.Generator
) -> np.ndarray:
    import tensorflow as tf

    (lost,) = parameters
    levels = np.rint(255 * image).astype(np.uint8)
    decoded = tf.image.adjust_jpeg_quality(levels, 100 - int(lost), "INTEGER_ACCURATE")
    return decoded.numpy() / np.float32(255)
