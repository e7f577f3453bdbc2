"""A round trip through JPEG. ε is 100 less the lowest quality."""

from collections.abc import Sequence
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation


class Jpeg(Transformation):
    name, symbol = "jpeg", "points of JPEG quality lost"
    step, limit = 5, 99
    needs_colour = True

    @staticmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        import tensorflow as tf

        levels = tf.cast(tf.round(255 * image), tf.uint8)
        decoded = tf.map_fn(
            lambda quality: tf.image.adjust_jpeg_quality(levels, quality, "INTEGER_ACCURATE"),
            100 - tf.cast(parameters[:, 0], tf.int32),
            fn_output_signature=tf.uint8,
        )
        return tf.cast(decoded, tf.float32) / 255

    def ladder(self, shape: Shape) -> Sequence[float]:
        return 10, 25, 50, 75, 90, 95

    def check_epsilon(self, epsilon: float, flag: str) -> None:
        super().check_epsilon(epsilon, flag)
        if epsilon % 1:
            raise InputError(f"{flag}={epsilon:g}: jpeg takes 100 less a quality, a whole number")

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"save the image as a JPEG, with a quality as low as {100 - epsilon:.0f}"

    def describe_grid(self) -> str:
        return "It tries the qualities 95, 90, 85 and so on, and the lowest itself."
