"""Calls a model with batches of a size that it can take, and returns one row for each image.

A batch is padded or split where the model has a fixed batch size, and split where the device runs
out of memory.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import RunError, brief
from prgf_tf.core.graphs import Array, Columns, join, join_columns, slice_rows

# A lone image takes other matrix kernels than a batch, and its scores differ in the last bit.
# A graph gets a blank image beside it, so that results do not depend on what shares a batch.
_MIN_GRAPH_BATCH = 2
_UNLIMITED_ROWS = 1 << 30  # more than any batch has

ModelCall = Callable[[Any], Reply]


def call_in_graph(call: ModelCall, inputs: tf.Tensor, fixed_batch: int | None) -> Reply:
    """Applies a model of TensorFlow operations to `inputs`, within a graph that is being traced.

    Args:
        call: The model.
        inputs: Any number of images, in the model's own form.
        fixed_batch: The only batch size that the model takes, or None if it takes any.

    Returns:
        The reply, with one row for each of `inputs`. Its scores are float64 if the model's are,
        and otherwise float32.
    """

    def reply_tables(batch: tf.Tensor) -> list[tf.Tensor]:
        scores, classes = call(batch)
        scores = tf.convert_to_tensor(scores)
        if scores.dtype != tf.float64:
            scores = tf.cast(scores, tf.float32)
        tables = [scores] if classes is None else [scores, classes]
        return [tf.reshape(table, [tf.shape(batch)[0], -1]) for table in tables]

    count = tf.shape(inputs)[0]
    if fixed_batch:
        padded_count = _round_up(count, fixed_batch)
    else:
        padded_count = tf.maximum(count, _MIN_GRAPH_BATCH)
    paddings = [[0, padded_count - count]] + [[0, 0]] * (inputs.shape.rank - 1)
    padded = tf.ensure_shape(tf.pad(inputs, paddings), [None, *inputs.shape[1:]])
    if not fixed_batch:
        return Reply(*(table[:count] for table in reply_tables(padded)))

    batches = tf.reshape(padded, [-1, fixed_batch, *padded.shape[1:]])
    batch_spec = tf.TensorSpec(batches.shape[1:], batches.dtype)
    call_one_batch = tf.function(reply_tables, autograph=False).get_concrete_function(batch_spec)
    tables = tf.map_fn(call_one_batch, batches, fn_output_signature=call_one_batch.output_dtypes)
    return Reply(*(tf.reshape(table, [padded_count, -1])[:count] for table in tables))


def padded_count_in_graph(count: int, fixed_batch: int | None) -> int:
    """Returns how many images `call_in_graph` evaluates for `count` images, padding included."""
    if fixed_batch:
        return _round_up(count, fixed_batch)
    return max(count, _MIN_GRAPH_BATCH)


def call_on_host(
    call: ModelCall, inputs: np.ndarray, fixed_batch: int | None, runs_alone: bool
) -> Reply:
    """Applies a model that takes NumPy arrays to `inputs`, and returns one row for each image.

    Args:
        call: The model.
        inputs: Any number of images, in the model's own form.
        fixed_batch: The only batch size that the model takes, or None if it takes any.
        runs_alone: Whether each image needs a call of its own. It then fills a fixed batch with
            copies of itself.
    """
    replies = []
    if runs_alone:
        batch_size = fixed_batch or 1
        for image in inputs:
            copies = image[None].repeat(batch_size, axis=0)
            replies.append(call(copies).as_rows(batch_size).first(1))
        return Reply.joined(replies)

    batch_size = fixed_batch or len(inputs)
    padded = padded_to_multiple(batch_size, inputs)
    for start in range(0, len(padded), batch_size):
        replies.append(call(padded[start : start + batch_size]).as_rows(batch_size))
    return Reply.joined(replies).first(len(inputs))


def padded_to_multiple(size: int, inputs: Array) -> Array:
    """Returns `inputs` followed by rows of zeros, up to the next multiple of `size` rows."""
    missing_rows = -inputs.shape[0] % size
    if not missing_rows:
        return inputs
    zeros = np.zeros if isinstance(inputs, np.ndarray) else tf.zeros
    return join([inputs, zeros((missing_rows, *inputs.shape[1:]), inputs.dtype)])


def _round_up(count: Any, multiple: int) -> Any:
    """Rounds an integer, or an integer tensor, up to a multiple of `multiple`."""
    return -(-count // multiple) * multiple


class OutOfMemoryBackoff:
    """Halves a batch until it fits in the device's memory.

    It remembers the size that fitted, so that memory runs out once and not in every call.
    """

    def __init__(self, subject: str) -> None:
        """`subject` names the model in error messages."""
        self._subject = subject
        self._max_rows = _UNLIMITED_ROWS

    def run(self, evaluate: Callable[..., Columns], *inputs: Array) -> Columns:
        """Returns `evaluate(*inputs)`, computed in parts if the whole does not fit.

        All `inputs`, and all arrays that `evaluate` returns, have one row for each image.

        Raises:
            RunError: If one image alone does not fit, or if a TensorFlow operation fails.
        """
        row_count = int(inputs[0].shape[0])
        while row_count <= self._max_rows:
            try:
                return evaluate(*inputs)
            except (tf.errors.ResourceExhaustedError, MemoryError) as error:
                if row_count == 1:
                    raise RunError("out of memory with a batch of one image") from error
                self._max_rows = row_count // 2
            except tf.errors.OpError as error:
                raise RunError(f"{self._subject} failed: {brief(error)}") from error

        part_size = self._max_rows
        outputs = []
        for start in range(0, row_count, part_size):
            part = slice_rows(inputs, start, start + part_size)
            outputs.append(self.run(evaluate, *part))
        return join_columns(outputs)
