"""Provides the small TensorFlow graphs in which attacks do their arithmetic.

Images are flattened, so a batch is an N×D matrix with one image a row. A graph's signature leaves
both sizes open, so it is traced once for all of them. The last part of the module cuts and joins
batches, whether they are on the host or on the device.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.core.shapes import MIN_LENGTH, MIN_PEAK

Array = Any  # a NumPy array on the host, or a tensor on the device
Columns = tuple[Array, ...]  # arrays that share their first axis, like the columns of a table

SCALAR = tf.TensorSpec([], tf.float32)
VECTOR = tf.TensorSpec([None], tf.float32)
MATRIX = tf.TensorSpec([None, None], tf.float32)
MASK = tf.TensorSpec([None, None], tf.bool)
FLAG = tf.TensorSpec([], tf.bool)

# Rows of up to so many values are cheap to copy, so `separate_rows` brings them to the host.
_LONGEST_COPIED_ROW = 2**14


class Graph:
    """Compiles a function of tensors with a fixed signature, so that it is traced only once."""

    def __init__(self, function: Callable[..., Any], signature: tuple[tf.TensorSpec, ...]) -> None:
        self._function = tf.function(function, input_signature=signature, autograph=False)
        self._input_types = [spec.dtype for spec in signature]

    @cached_property
    def concrete(self) -> Any:
        """Gives the traced function. A graph that holds a model must be called through this."""
        return self._function.get_concrete_function()

    @cached_property
    def _output_types(self) -> list[tf.DType]:
        return tf.nest.flatten(self.concrete.output_dtypes)

    def __call__(self, *arguments: Array) -> Any:
        """Runs the graph on tensors, arrays or numbers, and returns a tensor or a tuple of them."""
        tensors = [
            argument if isinstance(argument, tf.Tensor) else tf.constant(argument, dtype)
            for argument, dtype in zip(arguments, self._input_types, strict=True)
        ]
        if not _may_call_directly():
            return self.concrete(*tensors)
        # A `tf.function` takes longer to check its arguments than these graphs take to run. The
        # direct call also skips Grappler, so products are taken in the order in which they stand.
        outputs = tf.raw_ops.PartitionedCall(args=tensors, Tout=self._output_types, f=self.concrete)
        return outputs[0] if len(outputs) == 1 else tuple(outputs)


@cache
def _may_call_directly() -> bool:
    """Returns whether there is no GPU. With one, `tf.function` has to place the arguments."""
    return not tf.config.get_visible_devices("GPU")


def graph(*signature: tf.TensorSpec) -> Callable[[Callable[..., Any]], Graph]:
    """Returns a decorator that turns a function into a `Graph` with these types of arguments."""
    return lambda function: Graph(function, signature)


# Operations for use within graphs.


def unit_rows(rows: tf.Tensor, times: tf.Tensor | float = 1.0) -> tf.Tensor:
    """Scales each row to the ℓ2 length `times`, in one pass. A row of zeros stays zero."""
    norms = tf.sqrt(tf.reduce_sum(tf.square(rows), axis=-1, keepdims=True))
    return rows * (times * tf.math.reciprocal_no_nan(norms))


def unit_scaled(rows: tf.Tensor) -> tf.Tensor:
    """Scales each row to unit ℓ2 length, even if its squares would leave the range of float32."""
    peaks = tf.reduce_max(tf.abs(rows), axis=-1, keepdims=True)
    return unit_rows(tf.math.divide_no_nan(rows, peaks))


def row_peaks(rows: tf.Tensor) -> tf.Tensor:
    """Returns the largest magnitude in each row."""
    # Two reductions are quicker than the copy that `tf.abs` would make.
    return tf.maximum(tf.reduce_max(rows, axis=1), -tf.reduce_min(rows, axis=1))


def steady_lengths(rows: tf.Tensor) -> tf.Tensor:
    """Returns each row's ℓ2 length as a float64, which is the same wherever the row is in a batch.

    The last bit of a float32 square root would depend on that place.
    """
    squared_lengths = tf.reduce_sum(tf.square(rows), axis=1)
    return tf.sqrt(tf.cast(squared_lengths, tf.float64))


def steady_unit_rows(rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the rows scaled to unit ℓ2 length, and the float64 lengths that they had.

    It works like `unit_scaled`, but uses `steady_lengths`.
    """
    peaks = row_peaks(rows)
    scaled = rows * (1 / tf.maximum(peaks, MIN_PEAK)[:, None])
    scaled_lengths = steady_lengths(scaled)
    units = scaled * tf.cast(1 / tf.maximum(scaled_lengths, MIN_LENGTH), tf.float32)[:, None]
    return units, scaled_lengths * tf.cast(peaks, tf.float64)


# Graphs that several attacks share.


@graph(MATRIX, MATRIX, SCALAR)
def offset(point: tf.Tensor, directions: tf.Tensor, length: tf.Tensor) -> tf.Tensor:
    """Returns a 1×D point moved by `length` times each of N×D directions."""
    return point + length * directions


def unit_sum(weights: np.ndarray, rows: Array) -> tf.Tensor:
    """Returns the weighted sum of N×D rows, scaled to unit ℓ2 length, as a 1×D matrix."""
    peak = np.abs(weights).max()
    if peak:
        weights = weights / peak  # so that they fit in float32
    return _unit_sum(weights.astype(np.float32), rows)


@graph(VECTOR, MATRIX)
def _unit_sum(weights: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    return unit_scaled(tf.matmul(weights[None], rows))


# Cutting and joining batches.


def join(parts: list[Array]) -> Array:
    """Concatenates along the first axis. The result is on the host only if all parts are."""
    if len(parts) == 1:
        return parts[0]
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    return tf.concat(parts, axis=0)


def join_columns(parts: list[Columns]) -> Columns:
    """Concatenates several batches that have the same columns into one."""
    return tuple(join(list(pieces)) for pieces in zip(*parts, strict=True))


def take_rows(columns: Columns, rows: np.ndarray) -> Columns:
    """Returns the rows of each column that an array of indices or booleans selects."""
    return tuple(column[rows] for column in columns)


def slice_rows(columns: Columns, start: int, stop: int) -> Columns:
    """Returns the rows from `start` up to `stop` of each column. `stop` may lie past the end."""
    if start == 0 and stop >= columns[0].shape[0]:
        return columns
    return tuple(_slice(column, start, min(stop, column.shape[0])) for column in columns)


def _slice(array: Array, start: int, stop: int) -> Array:
    if isinstance(array, np.ndarray):
        return array[start:stop]
    # Indexing a tensor is much slower than calling `tf.slice`.
    other_axes = array.shape.rank - 1
    return tf.slice(array, [start] + [0] * other_axes, [stop - start] + [-1] * other_axes)


def separate_rows(matrix: Array) -> np.ndarray:
    """Returns a matrix as a NumPy array whose rows are quick to select and to concatenate.

    Short rows give an ordinary matrix. Long rows stay where they are, on the host or on the device,
    and the result is a vector of objects that refer to them.
    """
    if matrix.shape[1] <= _LONGEST_COPIED_ROW:
        return np.asarray(matrix)
    rows = matrix if isinstance(matrix, np.ndarray) else tf.unstack(matrix)
    return np.fromiter(rows, object, matrix.shape[0])


def joined_rows(rows: np.ndarray) -> tf.Tensor:
    """Turns the result of `separate_rows` back into one tensor.

    In a vector of objects, a plain 0 stands for a row of zeros, as padding leaves it.
    """
    if rows.dtype != object:
        return tf.constant(rows)
    parts = [tf.zeros_like(rows[0]) if isinstance(row, int) else row for row in rows]
    return tf.raw_ops.Pack(values=[tf.convert_to_tensor(part) for part in parts])
