"""More or less contrast: each channel is scaled about its mean, by a factor of 1 ± ε at most."""

from collections.abc import Sequence
from typing import Any

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation


class Contrast(Transformation):
    name, symbol = "contrast", "shares of the contrast"
    step, limit, signs = 0.05, 1, (-1, 1)

    @staticmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        import tensorflow as tf

        return image + parameters[:, :1, None, None] * (image - tf.reduce_mean(image, axis=(0, 1)))

    def ladder(self, shape: Shape) -> Sequence[float]:
        return 0.2, 0.4, 0.6, 0.8, 0.9

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"raise or lower the contrast by up to {100 * epsilon:.3g}%"

    def describe_grid(self) -> str:
        return f"It tries each multiple of {self.step:g}, and ε itself, in both directions."
