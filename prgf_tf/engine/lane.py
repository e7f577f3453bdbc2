"""A queue in front of one model that cuts requests from many images into batches."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import tensorflow as tf

from prgf_tf.errors import RunError
from prgf_tf.graphs import Array, join

Columns = tuple[Array, ...]  # arrays that share their first axis


@dataclass
class Ticket:
    """One request. `owner` is whoever waits for it."""

    owner: Any
    inputs: Columns
    taken: int = 0
    parts: list[Columns] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return int(self.inputs[0].shape[0])

    def answer(self) -> Columns:
        return _stack(self.parts)


Batch = list[tuple[Ticket, int, int]]  # rows from start to stop of each ticket


class Lane:
    def __init__(
        self,
        evaluate: Callable[..., Columns],
        batch_size: int,
        *,
        powers_of_two: bool = False,
        one_ticket_a_batch: bool = False,
    ) -> None:
        self.batch_size = batch_size
        self.waiting_rows = 0
        self._evaluate = evaluate
        self._powers_of_two = powers_of_two  # XLA compiles again for each new size
        self._one_ticket_a_batch = one_ticket_a_batch
        self._waiting: deque[Ticket] = deque()

    @property
    def is_full(self) -> bool:
        return self.waiting_rows >= self.batch_size

    def add(self, ticket: Ticket) -> None:
        self._waiting.append(ticket)
        self.waiting_rows += ticket.rows

    def take(self) -> Batch:
        room = min(self.batch_size, self.waiting_rows)
        if self._one_ticket_a_batch:
            room = self._waiting[0].rows
        elif self._powers_of_two:
            room = 1 << (room.bit_length() - 1)
        self.waiting_rows -= room
        batch: Batch = []
        while room:
            ticket = self._waiting[0]
            count = min(room, ticket.rows - ticket.taken)
            batch.append((ticket, ticket.taken, ticket.taken + count))
            ticket.taken += count
            room -= count
            if ticket.taken == ticket.rows:
                self._waiting.popleft()
        return batch

    def run(self, batch: Batch) -> Columns:
        return self._evaluate_within_memory(
            _stack([_rows(ticket.inputs, start, stop) for ticket, start, stop in batch])
        )

    @staticmethod
    def deliver(batch: Batch, outputs: Columns) -> list[Ticket]:
        """Hands out the outputs, and returns the tickets that are now complete."""
        complete, position = [], 0
        for ticket, start, stop in batch:
            ticket.parts.append(_rows(outputs, position, position + stop - start))
            position += stop - start
            if stop == ticket.rows:
                complete.append(ticket)
        return complete

    def _evaluate_within_memory(self, inputs: Columns) -> Columns:
        rows = int(inputs[0].shape[0])
        while rows <= self.batch_size:
            try:
                return self._evaluate(*inputs)
            except (tf.errors.ResourceExhaustedError, MemoryError) as error:
                if rows == 1:
                    raise RunError("out of memory with a batch of one image") from error
                self.batch_size = rows // 2
        size = self.batch_size
        parts = [_rows(inputs, start, start + size) for start in range(0, rows, size)]
        return _stack([self._evaluate_within_memory(part) for part in parts])


def _rows(columns: Columns, start: int, stop: int) -> Columns:
    if start == 0 and stop >= columns[0].shape[0]:
        return columns
    return tuple(column[start:stop] for column in columns)


def _stack(parts: list[Columns]) -> Columns:
    return tuple(join(list(column)) for column in zip(*parts, strict=True))
