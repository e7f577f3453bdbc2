"""One image's random stream."""

import hashlib

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import Array, graph


@graph(tf.TensorSpec([2], tf.int32), tf.TensorSpec([2], tf.int64))
def _normal(shape: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
    """Box-Muller on 16-bit uniforms, which is twice as fast as `stateless_normal` on a CPU."""
    size = shape[0] * shape[1]
    bits = tf.random.stateless_uniform([(size + 1) // 2], seed, None, None, tf.int32, alg="philox")
    halves = tf.cast(tf.reshape(tf.bitcast(bits, tf.uint16), [2, -1]), tf.float32)
    radius = tf.sqrt(-2 * tf.math.log((halves[0] + 0.5) / 2**16))
    angle = (halves[1] + 0.5) * (2 * np.pi / 2**16)
    values = tf.concat([radius * tf.cos(angle), radius * tf.sin(angle)], axis=0)
    return tf.reshape(values[:size], shape)


class Noise:
    """Depends on the seed and the image's name alone, not on order, batching or workers.

    With `rng="numpy"`, `normal` is the authors' stream, which starts again for each image.
    """

    def __init__(self, seed: int, name: str, rng: str = "tf") -> None:
        digest = hashlib.sha256(f"{seed}/{name}".encode(errors="surrogatepass")).digest()
        self.key = int.from_bytes(digest[:8], "little") >> 1
        self.host = np.random.default_rng(self.key)  # for small draws
        self._authors = np.random.RandomState(seed) if rng == "numpy" else None
        self._draws = 0

    def normal(self, count: int, dim: int) -> Array:
        if self._authors is not None:
            return self._authors.normal(size=(count, dim)).astype(np.float32)
        self._draws += 1
        shape, seed = np.array([count, dim], np.int32), np.array([self.key, self._draws], np.int64)
        return _normal(shape, seed)
