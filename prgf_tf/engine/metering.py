"""Counts the target's evaluations and the time, for a summary's `total_queries` and `seconds`.

These totals cover all that a run costs, also its checks and the padding of its batches. The queries
that an attack is charged for are counted by `counted_target`.
"""

import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from prgf_tf.classifiers.classifier import Classifier


class Totals(NamedTuple):
    """Says what some work has cost. The names of the fields are keys of a summary."""

    total_queries: int = 0
    seconds: float = 0.0

    def plus(self, queries: int, seconds: float) -> "Totals":
        return Totals(self.total_queries + queries, self.seconds + seconds)


class QueryCounter:
    """Reports each evaluation of the target in this process exactly once.

    Several runs can therefore share a target, and each is charged only for what it has caused.
    """

    def __init__(self, target: Classifier) -> None:
        self._target = target
        self._reported = target.evaluations

    def take(self) -> int:
        """Returns the number of evaluations since the last call, or since the counter was made."""
        reported_before = self._reported
        self._reported = self._target.evaluations
        return self._reported - reported_before

    def follow(self, target: Classifier) -> None:
        """Switches to a changed copy of the target, and keeps the count that is not yet taken."""
        unreported = self.take()
        self._target = target
        self._reported = target.evaluations - unreported


class _CountsRemoteEvaluations(Protocol):
    """Stands for an `Executor`, which this module cannot import without a cycle."""

    remote_evaluations: int


class Meter:
    """Adds up one run's time, and its evaluations of the target here and on any Ray workers."""

    def __init__(
        self,
        counter: QueryCounter,
        executor: _CountsRemoteEvaluations,
        earlier: Totals,
        now: Callable[[], float] | None = None,
    ) -> None:
        """Starts from the `earlier` totals of a resumed run. `now` is a clock, in seconds."""
        self._counter = counter
        self._executor = executor
        self._now = now or time.perf_counter
        self.totals = earlier
        self.restart()

    def restart(self) -> None:
        """Discards the time and the workers' evaluations since the last `update`."""
        self._last_time = self._now()
        self._last_remote_evaluations = self._executor.remote_evaluations

    def update(self) -> Totals:
        """Adds all that has been spent since the last call, and returns the totals."""
        local = self._counter.take()
        remote = self._executor.remote_evaluations - self._last_remote_evaluations
        self.totals = self.totals.plus(local + remote, self._now() - self._last_time)
        self.restart()
        return self.totals
