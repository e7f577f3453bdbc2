"""Gives each image a random stream of its own, from which its attack draws."""

import hashlib

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import Array, graph

# The number of values that a 16-bit uniform can take.
_UNIFORM_LEVELS = 2**16


class RandomStream:
    """Draws the random numbers for one image.

    They depend on the seed and the image's name alone, and so not on the order of the images, the
    batching or the workers. With `rng="numpy"`, `normal` instead draws the stream of the PRGF
    authors' program, which starts again from the seed for each image.

    Attributes:
        key: A 63-bit hash of the seed and the name.
        host: A NumPy generator with that key, for small draws.
    """

    def __init__(self, seed: int, name: str, rng: str = "tf") -> None:
        digest = hashlib.sha256(f"{seed}/{name}".encode(errors="surrogatepass")).digest()
        self.key = int.from_bytes(digest[:8], "little") >> 1  # so that it fits in an int64
        self.host = np.random.default_rng(self.key)
        self._authors_stream = np.random.RandomState(seed) if rng == "numpy" else None
        self._draws = 0

    def normal(self, count: int, dim: int) -> Array:
        """Returns a `count`×`dim` float32 matrix of standard normal values."""
        if self._authors_stream is not None:
            return self._authors_stream.normal(size=(count, dim)).astype(np.float32)
        self._draws += 1
        shape = np.array([count, dim], np.int32)
        seed = np.array([self.key, self._draws], np.int64)
        return _box_muller(shape, seed)


@graph(tf.TensorSpec([2], tf.int32), tf.TensorSpec([2], tf.int64))
def _box_muller(shape: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Returns a matrix of standard normal values, by the Box-Muller transform of 16-bit uniforms.

    Each 32 random bits give two values, which on a CPU is faster than `stateless_normal`.
    """
    size = shape[0] * shape[1]
    pairs = (size + 1) // 2
    bits = tf.random.stateless_uniform([pairs], seed, None, None, tf.int32, alg="philox")
    uniforms = tf.cast(tf.reshape(tf.bitcast(bits, tf.uint16), [2, -1]), tf.float32)
    # Adding a half takes the middle of each level, and keeps the logarithm finite.
    radius = tf.sqrt(-2 * tf.math.log((uniforms[0] + 0.5) / _UNIFORM_LEVELS))
    angle = (uniforms[1] + 0.5) * (2 * np.pi / _UNIFORM_LEVELS)
    values = tf.concat([radius * tf.cos(angle), radius * tf.sin(angle)], axis=0)
    return tf.reshape(values[:size], shape)
