"""Gaussian noise on every value. ε is its standard deviation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.shapes import Shape
from prgf_tf.core.transformation import Transformation

_DRAWS = 10


class GaussianNoise(Transformation):
    """Its parameters are the standard deviation and a seed."""

    name, symbol = "noise", "standard deviations of noise"
    limit, is_random, finds_smallest = 1, True, False

    @staticmethod
    def in_graph(image: Any, parameters: Any) -> Any:
        import tensorflow as tf

        def draw(seed: Any) -> Any:
            return tf.random.stateless_normal(image.shape, [seed, 0], alg="philox")

        draws = tf.map_fn(draw, tf.cast(parameters[:, 1], tf.int32), fn_output_signature=tf.float32)
        return image + parameters[:, :1, None, None] * draws

    def grid(self, epsilon: float, rng: np.random.Generator) -> np.ndarray:
        seeds = rng.integers(2**24, size=_DRAWS)  # float32 holds these exactly
        return np.stack([np.full(_DRAWS, epsilon), seeds], axis=1)

    def ladder(self, shape: Shape) -> Sequence[float]:
        return 0.02, 0.05, 0.1, 0.2, 0.3

    def describe(self, epsilon: float, shape: Shape) -> str:
        return (
            f"add random noise, with a standard deviation of {255 * epsilon:.3g} of 255 grey levels"
        )

    def describe_grid(self) -> str:
        return f"The figure is the expected accuracy, from {_DRAWS} draws for each image and ε."
