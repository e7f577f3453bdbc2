"""The data-dependent prior: directions that are constant on a coarse grid (paper, section 5.1)."""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MATRIX, Array, graph
from prgf_tf.core.plan import Plan
from prgf_tf.core.shapes import Shape

_INDICES = tf.TensorSpec([None], tf.int32)


class Subspace:
    """A `side` by `side` grid, enlarged by nearest neighbour; with no side, the whole space."""

    def __init__(self, shape: Shape, side: int | None = None) -> None:
        self.is_whole = side is None
        self.dim = math.prod(shape) if side is None else side * side * shape[2]
        if side is not None:
            self._grid = np.array([-1, side, side, shape[2]], np.int32)
            self._rows, self._columns = (
                (np.arange(size) * side // size).astype(np.int32) for size in shape[:2]
            )

    @classmethod
    def of(cls, plan: Plan) -> "Subspace":
        return cls(plan.shape, plan.settings.dataprior_size if plan.settings.dataprior else None)

    def enlarge(self, coordinates: Array) -> Array:
        if self.is_whole:
            return coordinates
        return _enlarge(coordinates, self._grid, self._rows, self._columns)


@graph(MATRIX, tf.TensorSpec([4], tf.int32), _INDICES, _INDICES)
def _enlarge(
    coordinates: tf.Tensor, grid: tf.Tensor, rows: tf.Tensor, columns: tf.Tensor
) -> tf.Tensor:
    wide = tf.gather(tf.reshape(coordinates, grid), columns, axis=2)
    return tf.reshape(tf.gather(wide, rows, axis=1), [tf.shape(coordinates)[0], -1])
