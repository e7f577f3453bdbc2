"""Going on with smaller batches where the device runs out of memory."""

from collections.abc import Callable

import tensorflow as tf

from prgf_tf.core.errors import RunError, brief
from prgf_tf.core.graphs import Array, Columns, join_columns, slice_rows


class OutOfMemoryBackoff:
    """Remembers the batch size that fitted, so that memory runs out once and not in every call."""

    def __init__(self, subject: str) -> None:
        """`subject` is what an error says has failed."""
        self._subject, self._limit = subject, 1 << 30

    def run(self, evaluate: Callable[..., Columns], *inputs: Array) -> Columns:
        rows = int(inputs[0].shape[0])
        while rows <= self._limit:
            try:
                return evaluate(*inputs)
            except (tf.errors.ResourceExhaustedError, MemoryError) as error:
                if rows == 1:
                    raise RunError("out of memory with a batch of one image") from error
                self._limit = rows // 2
            except tf.errors.OpError as error:
                raise RunError(f"{self._subject} failed: {brief(error)}") from error
        size = self._limit
        parts = (slice_rows(inputs, start, start + size) for start in range(0, rows, size))
        return join_columns([self.run(evaluate, *part) for part in parts])
