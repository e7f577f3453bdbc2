"""Counts the target's evaluations and the time, for a summary's `total_queries` and `seconds`."""

import time
from collections.abc import Callable
from typing import NamedTuple, Protocol

from prgf_tf.classifiers.classifier import Classifier


class Totals(NamedTuple):
    """What some work has cost. The fields are keys of a summary."""

    total_queries: int = 0
    seconds: float = 0.0

    def plus(self, queries: int, seconds: float) -> "Totals":
        return Totals(self.total_queries + queries, self.seconds + seconds)


class _HasWorkers(Protocol):
    remote_evaluations: int


class QueryCounter:
    """Hands out each of the target's evaluations once, so that runs can share a target."""

    def __init__(self, target: Classifier) -> None:
        self._target, self._counted = target, target.evaluations

    def follow(self, target: Classifier) -> None:
        """Goes on counting on a changed copy of the target."""
        untaken = self.take()
        self._target, self._counted = target, target.evaluations - untaken

    def take(self) -> int:
        """Returns the number of evaluations since the last call."""
        before, self._counted = self._counted, self._target.evaluations
        return self._counted - before


class Meter:
    """Adds up one run's evaluations, in any process, and its time."""

    def __init__(
        self,
        counter: QueryCounter,
        executor: _HasWorkers,
        earlier: Totals,
        now: Callable[[], float] | None = None,
    ) -> None:
        self._now = now or time.perf_counter
        self._counter, self._executor, self.totals = counter, executor, earlier
        self.restart()

    def restart(self) -> None:
        """Leaves out the time and the workers' evaluations since the last `update`."""
        self._time, self._remote = self._now(), self._executor.remote_evaluations

    def update(self) -> Totals:
        """Returns the totals, with all that has been spent since the last call."""
        queries = self._counter.take() + self._executor.remote_evaluations - self._remote
        self.totals = self.totals.plus(queries, self._now() - self._time)
        self.restart()
        return self.totals
