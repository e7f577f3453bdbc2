"""Defines the everyday change `jpeg`, which compresses the image and decodes it again.

An everyday change is a threat whose few variants are tried one by one, from a fixed grid. A larger
ε must be the stronger change, so ε is 100 minus the lowest quality: ε = 25 goes down to quality 75.
"""

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import SteppedTransformation


class Jpeg(SteppedTransformation):
    """Compresses the image at qualities that fall by `step`, down to 100 - ε."""

    title = "JPEG compression"
    step = 5
    limit = 99  # This is the largest ε, which leaves a quality of 1.
    needs_colour = True
    is_counted = True  # This says that ε is a whole number.

    def __init__(self) -> None:
        super().__init__(
            "jpeg", _compress, epsilons=(10, 25, 50, 75, 90, 95), unit="points of JPEG quality lost"
        )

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


def _compress(image: np.ndarray, parameters: tuple[float], rng: np.random.Generator) -> np.ndarray:
    """Returns an H×W×C image in [0, 1] after a round trip through JPEG."""
    import tensorflow as tf  # late, since every command imports this module

    (quality_lost,) = parameters
    levels = np.rint(255 * image).astype(np.uint8)
    decoded = tf.image.adjust_jpeg_quality(levels, 100 - int(quality_lost), "INTEGER_ACCURATE")
    return decoded.numpy() / np.float32(255)
