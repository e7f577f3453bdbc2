"""Calling a model with the batch sizes that it takes, and getting one row an image back."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.graphs import Array, join

# A lone image takes other matrix kernels than a batch, and its scores differ in the last bit.
# Graphs get a blank beside it, so that results do not depend on what shares a batch.
_SMALLEST_GRAPH_BATCH = 2
_STEADY_PRODUCT = "PrgfSteadyMatMul"

Call = Callable[[Any], Reply]


def size_in_graph(count: int, fixed_batch: int | None) -> int:
    """The images that `call_in_graph` evaluates for `count`."""
    if fixed_batch:
        return -(-count // fixed_batch) * fixed_batch
    return max(count, _SMALLEST_GRAPH_BATCH)


def call_in_graph(call: Call, inputs: tf.Tensor, fixed_batch: int | None) -> Reply:
    def rows(part: tf.Tensor) -> list[tf.Tensor]:
        scores, classes = call(part)
        scores = tf.convert_to_tensor(scores)
        scores = scores if scores.dtype == tf.float64 else tf.cast(scores, tf.float32)
        tables = (table for table in (scores, classes) if table is not None)
        return [tf.reshape(table, [tf.shape(part)[0], -1]) for table in tables]

    count = tf.shape(inputs)[0]
    if fixed_batch:
        padded = -(-count // fixed_batch) * fixed_batch
    else:
        padded = tf.maximum(count, _SMALLEST_GRAPH_BATCH)
    blanks = [[0, padded - count]] + [[0, 0]] * (inputs.shape.rank - 1)
    inputs = tf.ensure_shape(tf.pad(inputs, blanks), [None, *inputs.shape[1:]])
    if not fixed_batch:
        return Reply(*(table[:count] for table in rows(inputs)))
    parts = tf.reshape(inputs, [-1, fixed_batch, *inputs.shape[1:]])
    each = tf.function(rows, autograph=False).get_concrete_function(
        tf.TensorSpec(parts.shape[1:], parts.dtype)
    )
    tables = tf.map_fn(each, parts, fn_output_signature=each.output_dtypes)
    return Reply(*(tf.reshape(table, [padded, -1])[:count] for table in tables))


@contextlib.contextmanager
def steady_gradients() -> Iterator[None]:
    """For tracing a model whose gradient for an image must not depend on its place in the batch."""
    with tf.compat.v1.get_default_graph().gradient_override_map({"MatMul": _STEADY_PRODUCT}):
        yield


@tf.RegisterGradient(_STEADY_PRODUCT)
def _product_gradient(operation: tf.Operation, upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """As batches of one matrix: on some processors the plain product rounds its last rows apart."""
    left, right, upstream = (tf.expand_dims(each, 0) for each in (*operation.inputs, upstream))
    turns_left, turns_right = (operation.get_attr(f"transpose_{side}") for side in "ab")
    to_left = tf.matmul(upstream, right, transpose_b=not turns_right)[0]
    to_right = tf.matmul(left, upstream, transpose_a=not turns_left)[0]
    return (
        tf.transpose(to_left) if turns_left else to_left,
        tf.transpose(to_right) if turns_right else to_right,
    )


def padded_to(size: int, inputs: Array) -> Array:
    """With blank rows up to a multiple of `size`."""
    if not (missing := -inputs.shape[0] % size):
        return inputs
    zeros = np.zeros if isinstance(inputs, np.ndarray) else tf.zeros
    return join([inputs, zeros((missing, *inputs.shape[1:]), inputs.dtype)])


def call_on_host(call: Call, inputs: np.ndarray, fixed_batch: int | None, alone: bool) -> Reply:
    """An image that must be `alone` fills a fixed batch with copies of itself."""
    if alone:
        size = fixed_batch or 1
        return Reply.joined([call(x[None].repeat(size, 0)).as_rows(size).first(1) for x in inputs])
    size = fixed_batch or len(inputs)
    padded = padded_to(size, inputs)
    parts = (padded[start : start + size] for start in range(0, len(padded), size))
    return Reply.joined([call(part).as_rows(size) for part in parts]).first(len(inputs))
