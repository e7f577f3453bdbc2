"""A queue in front of one model that cuts requests from many images into batches."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.classifiers.batching import padded_to
from prgf_tf.classifiers.sizes import BatchSizes
from prgf_tf.core.ascent import AscentState
from prgf_tf.core.graphs import Columns, join_columns, slice_rows


@dataclass
class PendingRequest:
    """One request. `owner` is whoever waits for it."""

    owner: Any
    inputs: Columns
    taken: int = 0
    parts: list[Columns] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return int(self.inputs[0].shape[0])

    def answer(self) -> Columns:
        return join_columns(self.parts)


class RequestBatch(NamedTuple):
    parts: list[tuple[PendingRequest, int, int]]  # rows from start to stop of each request
    size: int  # with the blank rows that follow them


@dataclass
class Usage:
    """How full a model's batches have been."""

    rows: int = 0  # that were asked for
    room: int = 0  # in as many batches of the largest size
    sizes: set[int] = field(default_factory=set)


class BatchQueue:
    def __init__(
        self, evaluate: Callable[..., Columns], sizes: BatchSizes, one_request_a_batch: bool = False
    ) -> None:
        self.sizes, self.waiting_rows, self.usage = sizes, 0, Usage()
        self._evaluate, self._one_request_a_batch = evaluate, one_request_a_batch
        self._waiting: deque[PendingRequest] = deque()

    @property
    def fullness(self) -> float:
        return self.waiting_rows / self.sizes.largest

    def add(self, pending: PendingRequest) -> None:
        self._waiting.append(pending)
        self.waiting_rows += pending.rows

    def take(self, limit: int) -> RequestBatch:
        size, room = self.sizes.fitting(min(limit, self.waiting_rows))
        if self._one_request_a_batch:
            size = room = self._waiting[0].rows
        self.waiting_rows -= room
        batch = RequestBatch([], size)
        while room:
            pending = self._waiting[0]
            count = min(room, pending.rows - pending.taken)
            batch.parts.append((pending, pending.taken, pending.taken + count))
            pending.taken += count
            room -= count
            if pending.taken == pending.rows:
                self._waiting.popleft()
        return batch

    def run(self, batch: RequestBatch) -> Columns:
        parts = [slice_rows(pending.inputs, start, stop) for pending, start, stop in batch.parts]
        return self._evaluate(*(padded_to(batch.size, column) for column in join_columns(parts)))

    def deliver(self, batch: RequestBatch, outputs: Columns) -> list[PendingRequest]:
        """Hands out the outputs, and returns the requests that are now complete."""
        complete, position = [], 0
        for pending, start, stop in batch.parts:
            pending.parts.append(slice_rows(outputs, position, position + stop - start))
            position += stop - start
            if stop == pending.rows:
                complete.append(pending)
        passes = self._passes(batch, outputs)
        self.usage.rows += sum(passes)
        self.usage.room += max(passes) * self.sizes.largest
        self.usage.sizes.add(batch.size)
        return complete

    def _passes(self, batch: RequestBatch, outputs: Columns) -> list[int]:
        """How often the model has evaluated each row."""
        return [1] * sum(stop - start for _, start, stop in batch.parts)


class AscentQueue(BatchQueue):
    def _passes(self, batch: RequestBatch, outputs: Columns) -> list[int]:
        before = np.concatenate([p.inputs[4][start:stop] for p, start, stop in batch.parts])
        after = outputs[4][: len(before)]
        return (
            (AscentState(*after.T).gradients - AscentState(*before.T).gradients)
            .astype(int)
            .tolist()
        )
