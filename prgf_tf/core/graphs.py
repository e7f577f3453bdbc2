"""Small compiled operations on flattened images. Each is traced once, for all sizes."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import tensorflow as tf

Array = Any  # a NumPy array on the host, or a tensor on the device
Columns = tuple[Array, ...]  # arrays that share their first axis

SCALAR = tf.TensorSpec([], tf.float32)
VECTOR = tf.TensorSpec([None], tf.float32)
MATRIX = tf.TensorSpec([None, None], tf.float32)
MASK = tf.TensorSpec([None, None], tf.bool)
FLAG = tf.TensorSpec([], tf.bool)
_CHEAP_TO_COPY = 2**14  # values


class Graph:
    """A function of tensors with a fixed signature, so that no argument can cause another trace."""

    def __init__(self, function: Callable[..., Any], signature: tuple[tf.TensorSpec, ...]) -> None:
        self._function = tf.function(function, input_signature=signature, autograph=False)
        self._types = [spec.dtype for spec in signature]

    @cached_property
    def concrete(self) -> Any:
        return self._function.get_concrete_function()

    @cached_property
    def _output_types(self) -> list[tf.DType]:
        return tf.nest.flatten(self.concrete.output_dtypes)

    def __call__(self, *arguments: Array) -> Any:
        """One tensor, or a tuple of several. A graph that holds a model goes through `concrete`."""
        tensors = [
            each if isinstance(each, tf.Tensor) else tf.constant(each, dtype)
            for each, dtype in zip(arguments, self._types, strict=True)
        ]
        if not _may_call_directly():
            return self.concrete(*tensors)
        # A `tf.function` takes ten times as long to check its arguments as these graphs to run.
        # This call skips Grappler too, so products are taken in the order in which they stand.
        outputs = tf.raw_ops.PartitionedCall(args=tensors, Tout=self._output_types, f=self.concrete)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


@cache
def _may_call_directly() -> bool:
    """On a GPU the placement of the arguments matters, so that is left to `tf.function`."""
    return not tf.config.get_visible_devices("GPU")


def graph(*signature: tf.TensorSpec) -> Callable[[Callable[..., Any]], Graph]:
    return lambda function: Graph(function, signature)


def unit_rows(rows: tf.Tensor, times: tf.Tensor | float = 1.0) -> tf.Tensor:
    """Unit ℓ2 norm along the last axis, and a factor in the same pass. Zero stays zero."""
    norms = tf.sqrt(tf.reduce_sum(tf.square(rows), axis=-1, keepdims=True))
    return rows * (times * tf.math.reciprocal_no_nan(norms))


def unit_scaled(rows: tf.Tensor) -> tf.Tensor:
    """`unit_rows` for values so small or large that their squares leave float32."""
    peaks = tf.reduce_max(tf.abs(rows), axis=-1, keepdims=True)
    return unit_rows(tf.math.divide_no_nan(rows, peaks))


def row_peaks(rows: tf.Tensor) -> tf.Tensor:
    """The largest magnitudes. Two reductions are quicker than a copy."""
    return tf.maximum(tf.reduce_max(rows, axis=1), -tf.reduce_min(rows, axis=1))


def steady_lengths(rows: tf.Tensor) -> tf.Tensor:
    """In float64, since a float32 root depends on a row's place in its batch."""
    return tf.sqrt(tf.cast(tf.reduce_sum(tf.square(rows), axis=1), tf.float64))


def steady_unit_rows(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """`unit_scaled` by `steady_lengths`, and the lengths that the rows had."""
    peaks = row_peaks(rows)
    rows *= 1 / tf.maximum(peaks, 1e-37)[:, None]
    lengths = steady_lengths(rows)
    rows *= tf.cast(1 / tf.maximum(lengths, 1e-30), tf.float32)[:, None]
    return rows, lengths * tf.cast(peaks, tf.float64)


@graph(MATRIX, MATRIX, SCALAR)
def offset(point: tf.Tensor, directions: tf.Tensor, length: tf.Tensor) -> tf.Tensor:
    return point + length * directions


@graph(VECTOR, MATRIX)
def _unit_sum(weights: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    return unit_scaled(tf.matmul(weights[None], rows))


def unit_sum(weights: np.ndarray, rows: Array) -> tf.Tensor:
    """The normalised weighted sum of `rows`, as a matrix of one row."""
    peak = np.abs(weights).max()
    return _unit_sum((weights / peak if peak else weights).astype(np.float32), rows)


def join(parts: list[Array]) -> Array:
    """Concatenates along the first axis, on the host only if all parts are there."""
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return tf.concat(parts, axis=0)


def rows_of(columns: Columns, start: int, stop: int) -> Columns:
    if start == 0 and stop >= columns[0].shape[0]:
        return columns
    return tuple(_rows(column, start, min(stop, column.shape[0])) for column in columns)


def _rows(array: Array, start: int, stop: int) -> Array:
    if isinstance(array, np.ndarray):
        return array[start:stop]
    rest = array.shape.rank - 1  # indexing a tensor takes several times as long
    return tf.slice(array, [start] + [0] * rest, [stop - start] + [-1] * rest)


def separate_rows(matrix: Array) -> np.ndarray:
    """An array that is quick to cut and to join. A long row stays where it is, as one object."""
    if matrix.shape[1] <= _CHEAP_TO_COPY:
        return np.asarray(matrix)
    rows = matrix if isinstance(matrix, np.ndarray) else tf.unstack(matrix)
    return np.fromiter(rows, object, matrix.shape[0])


def joined_rows(rows: np.ndarray) -> tf.Tensor:
    """The reverse of `separate_rows`. A plain 0 among them is a blank row."""
    if rows.dtype != object:
        return tf.constant(rows)
    parts = [tf.zeros_like(rows[0]) if isinstance(row, int) else row for row in rows]
    return tf.raw_ops.Pack(values=[tf.convert_to_tensor(part) for part in parts])


def taken(columns: Columns, rows: np.ndarray) -> Columns:
    return tuple(column[rows] for column in columns)


def stack(parts: list[Columns]) -> Columns:
    return tuple(join(list(column)) for column in zip(*parts, strict=True))
