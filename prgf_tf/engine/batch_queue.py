"""A queue in front of one model that cuts requests from many images into batches."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from prgf_tf.core.graphs import Columns, rows_of, stack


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
        return stack(self.parts)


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

    def take(self, limit: int) -> Batch:
        room = min(limit, self.batch_size, self.waiting_rows)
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
        parts = [rows_of(ticket.inputs, start, stop) for ticket, start, stop in batch]
        return self._evaluate(*stack(parts))

    @staticmethod
    def deliver(batch: Batch, outputs: Columns) -> list[Ticket]:
        """Hands out the outputs, and returns the tickets that are now complete."""
        complete, position = [], 0
        for ticket, start, stop in batch:
            ticket.parts.append(rows_of(outputs, position, position + stop - start))
            position += stop - start
            if stop == ticket.rows:
                complete.append(ticket)
        return complete
