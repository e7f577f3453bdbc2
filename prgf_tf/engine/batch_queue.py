"""A queue in front of one model that cuts requests from many images into batches."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from prgf_tf.core.graphs import Columns, rows_of, stack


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
        return stack(self.parts)


Batch = list[tuple[PendingRequest, int, int]]  # rows from start to stop of each request


class BatchQueue:
    def __init__(
        self,
        evaluate: Callable[..., Columns],
        batch_size: int,
        *,
        powers_of_two: bool = False,
        one_request_a_batch: bool = False,
    ) -> None:
        self.batch_size = batch_size
        self.waiting_rows = 0
        self._evaluate = evaluate
        self._powers_of_two = powers_of_two  # XLA compiles again for each new size
        self._one_request_a_batch = one_request_a_batch
        self._waiting: deque[PendingRequest] = deque()

    @property
    def is_full(self) -> bool:
        return self.waiting_rows >= self.batch_size

    def add(self, pending: PendingRequest) -> None:
        self._waiting.append(pending)
        self.waiting_rows += pending.rows

    def take(self, limit: int) -> Batch:
        room = min(limit, self.batch_size, self.waiting_rows)
        if self._one_request_a_batch:
            room = self._waiting[0].rows
        elif self._powers_of_two:
            room = 1 << (room.bit_length() - 1)
        self.waiting_rows -= room
        batch: Batch = []
        while room:
            pending = self._waiting[0]
            count = min(room, pending.rows - pending.taken)
            batch.append((pending, pending.taken, pending.taken + count))
            pending.taken += count
            room -= count
            if pending.taken == pending.rows:
                self._waiting.popleft()
        return batch

    def run(self, batch: Batch) -> Columns:
        parts = [rows_of(pending.inputs, start, stop) for pending, start, stop in batch]
        return self._evaluate(*stack(parts))

    @staticmethod
    def deliver(batch: Batch, outputs: Columns) -> list[PendingRequest]:
        """Hands out the outputs, and returns the requests that are now complete."""
        complete, position = [], 0
        for pending, start, stop in batch:
            pending.parts.append(rows_of(outputs, position, position + stop - start))
            position += stop - start
            if stop == pending.rows:
                complete.append(pending)
        return complete
