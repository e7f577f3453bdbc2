"""A Gaussian blur. ε is its standard deviation in pixels."""

from collections.abc import Sequence
from typing import Any

from prgf_tf.core.shapes import Shape, is_large
from prgf_tf.core.transformation import Transformation


class Blur(Transformation):
    name, symbol = "blur", "pixels of blur"
    step, limit = 0.25, 100

    @staticmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        """At an edge, the weights of the pixels that are there add up to 1."""
        import tensorflow as tf

        def weights(length: int) -> Any:
            places = tf.range(length, dtype=tf.float32)
            spreads = tf.square((places[:, None] - places) / parameters[:, :1, None])
            return tf.nn.softmax(tf.where(spreads < 25, -spreads / 2, -1e9))

        down = tf.einsum("nij,jkc->nikc", weights(image.shape[0]), image)
        return tf.einsum("nlk,nikc->nilc", weights(image.shape[1]), down)

    def ladder(self, shape: Shape) -> Sequence[float]:
        return (0.5, 1, 2, 3, 4, 6) if is_large(shape) else (0.5, 0.75, 1, 1.5, 2)

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"blur the image, with a standard deviation of up to {epsilon:g} pixels"

    def describe_grid(self) -> str:
        return f"It tries each multiple of {self.step:g} pixels, and ε itself."
