"""Defines the queue in front of a model, which cuts the requests of many images into batches.

A request is a tuple of arrays, called columns, that all have one row for each point. A batch may
hold rows of several requests, and a large request may be spread over several batches.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.classifiers.batch_sizes import BatchSizes
from prgf_tf.classifiers.batching import padded_to_multiple
from prgf_tf.core.ascent import AscentState
from prgf_tf.core.graphs import Columns, join_columns, slice_rows

_STATE_COLUMN = 4  # where an `Ascend` request and its reply hold the state of each ascent


@dataclass
class PendingRequest:
    """Holds one request until the model has evaluated all of its rows.

    Attributes:
        owner: Whoever waits for the reply. The queue does not use it.
        inputs: The columns of the request.
        rows_taken: How many of its rows have been put into batches.
        output_parts: The model's outputs so far, one entry for each of those batches.
    """

    owner: Any
    inputs: Columns
    rows_taken: int = 0
    output_parts: list[Columns] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return int(self.inputs[0].shape[0])

    def outputs(self) -> Columns:
        """Returns the model's outputs for all rows, joined in their order."""
        return join_columns(self.output_parts)


class RequestBatch(NamedTuple):
    """Says which rows go into one call of the model.

    Attributes:
        parts: A triple `(request, start, stop)` for each request that has rows in the batch.
        size: The number of rows in the call, including the blank ones that pad it.
    """

    parts: list[tuple[PendingRequest, int, int]]
    size: int


@dataclass
class BatchUsage:
    """Records how full a model's batches have been.

    Attributes:
        rows: The number of rows that were evaluated, without padding.
        capacity: The number of rows that as many batches of the largest size would have held.
        sizes: The batch sizes that have occurred.
    """

    rows: int = 0
    capacity: int = 0
    sizes: set[int] = field(default_factory=set)


class BatchQueue:
    """Collects requests for one model, and evaluates their rows in the order of arrival.

    A batch goes through `take`, `run` and `deliver`. Only `run` may be called from another thread.
    """

    def __init__(
        self, evaluate: Callable[..., Columns], sizes: BatchSizes, one_request_a_batch: bool = False
    ) -> None:
        """Makes an empty queue.

        Args:
            evaluate: The model. It takes one argument a column, and returns its output columns.
            sizes: The batch sizes that the model may be called with.
            one_request_a_batch: Whether each request is a batch of its own, whatever its size.
        """
        self.sizes = sizes
        self.waiting_rows = 0
        self.usage = BatchUsage()
        self._evaluate = evaluate
        self._one_request_a_batch = one_request_a_batch
        self._waiting: deque[PendingRequest] = deque()

    @property
    def fullness(self) -> float:
        """Returns how many batches of the largest size the waiting rows would fill."""
        return self.waiting_rows / self.sizes.largest

    def add(self, pending: PendingRequest) -> None:
        self._waiting.append(pending)
        self.waiting_rows += pending.rows

    def take(self, limit: int) -> RequestBatch:
        """Removes the next batch from the queue. It has at most `limit` rows, or one request."""
        if self._one_request_a_batch:
            size = rows_to_take = self._waiting[0].rows
        else:
            size, rows_to_take = self.sizes.next_batch(min(limit, self.waiting_rows))
        self.waiting_rows -= rows_to_take

        parts = []
        while rows_to_take:
            pending = self._waiting[0]
            count = min(rows_to_take, pending.rows - pending.rows_taken)
            parts.append((pending, pending.rows_taken, pending.rows_taken + count))
            pending.rows_taken += count
            rows_to_take -= count
            if pending.rows_taken == pending.rows:
                self._waiting.popleft()
        return RequestBatch(parts, size)

    def run(self, batch: RequestBatch) -> Columns:
        """Joins and pads the rows of the batch, and returns the model's outputs for them."""
        parts = [slice_rows(pending.inputs, start, stop) for pending, start, stop in batch.parts]
        columns = [padded_to_multiple(batch.size, column) for column in join_columns(parts)]
        return self._evaluate(*columns)

    def deliver(self, batch: RequestBatch, outputs: Columns) -> list[PendingRequest]:
        """Gives each request its rows of the outputs, and returns those that are now complete."""
        complete = []
        position = 0
        for pending, start, stop in batch.parts:
            count = stop - start
            pending.output_parts.append(slice_rows(outputs, position, position + count))
            position += count
            if stop == pending.rows:
                complete.append(pending)

        passes = self._passes_by_row(batch, outputs)
        self.usage.rows += sum(passes)
        self.usage.capacity += max(passes) * self.sizes.largest
        self.usage.sizes.add(batch.size)
        return complete

    def _passes_by_row(self, batch: RequestBatch, outputs: Columns) -> list[int]:
        """Returns how often the model has evaluated each row of the batch, without the padding."""
        rows = sum(stop - start for _, start, stop in batch.parts)
        return [1] * rows


class AscentQueue(BatchQueue):
    """Queues `Ascend` requests, for which one call of the model takes several steps a row."""

    def _passes_by_row(self, batch: RequestBatch, outputs: Columns) -> list[int]:
        before = np.concatenate(
            [pending.inputs[_STATE_COLUMN][start:stop] for pending, start, stop in batch.parts]
        )
        after = outputs[_STATE_COLUMN][: len(before)]
        steps = AscentState(*after.T).gradients - AscentState(*before.T).gradients
        return steps.astype(int).tolist()
