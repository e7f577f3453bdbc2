"""A brighter or darker image. ε is what may be added to every value, or taken from it."""

from collections.abc import Sequence
from typing import Any

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation


class Brightness(Transformation):
    name, symbol = "brightness", "shares of white"
    step, limit, signs = 0.05, 1, (1, -1)

    @staticmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        return image + parameters[:, :1, None, None]

    def ladder(self, shape: Shape) -> Sequence[float]:
        return 0.1, 0.2, 0.3, 0.5, 0.7

    def describe(self, epsilon: float, shape: Shape) -> str:
        return f"brighten or darken the image by up to {255 * epsilon:.3g} of 255 grey levels"

    def describe_grid(self) -> str:
        return f"It tries each multiple of {self.step:g}, and ε itself, in both directions."
