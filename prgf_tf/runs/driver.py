"""Feeds the engine, and keeps the books of what that costs."""

import time
from collections.abc import Callable, Generator, Iterable
from itertools import islice
from typing import Any

from prgf_tf.checks.finding import Finding
from prgf_tf.checks.identity import model_changed, witness
from prgf_tf.checks.machine import xla_failed
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.engine.work import Executor, Task, Work
from prgf_tf.reports.result import Result
from prgf_tf.runs.setup import Setup

Feed = Callable[[int], Iterable[Task]]  # gives at most so many tasks


def feed_of(tasks: Iterable[Task]) -> Feed:
    waiting = iter(tasks)
    return lambda room: islice(waiting, room)


def drive(executor: Executor, work: Work, feed: Feed) -> Generator[list[Result], None, None]:
    """Yields after each batch, with the results that it has completed.

    It ends when `feed` gives no task while none is under way. Close it to stop sooner.
    """
    with executor.open(work) as engine:
        while True:
            for task in feed(engine.room):
                engine.admit(task)
            if not engine.is_busy:
                return
            yield engine.advance()


def results_of(executor: Executor, work: Work, tasks: Iterable[Task]) -> list[Result]:
    """In the order in which they end."""
    return [result for batch in drive(executor, work, feed_of(tasks)) for result in batch]


class Meter:
    """The target's evaluations, in any process, and the time, on top of an earlier start's."""

    def __init__(
        self, target: Classifier, executor: Executor, counted_from: int | None = None
    ) -> None:
        """`counted_from` is a count of the target's evaluations; by default the present one."""
        self._target, self._executor, self._started = target, executor, time.perf_counter()
        self._counted_from = target.evaluations if counted_from is None else counted_from
        self._counted_from += executor.remote_evaluations
        self.earlier: dict[str, Any] = {"total_queries": 0, "seconds": 0.0}

    @property
    def evaluations(self) -> int:
        """Of this start."""
        return self._target.evaluations + self._executor.remote_evaluations - self._counted_from

    def totals(self) -> dict[str, Any]:
        return {
            "total_queries": self.earlier["total_queries"] + self.evaluations,
            "seconds": self.earlier["seconds"] + time.perf_counter() - self._started,
        }


def watch_for_change(setup: Setup, executor: Executor) -> Callable[[], list[Finding]]:
    """Call what it returns at the end, to learn what has gone wrong with the target since now."""
    may_change = setup.is_checked and not setup.target.network.hashes_weights
    before = witness(setup.examination, setup.target) if may_change else None
    return lambda: (
        (model_changed(before, setup.target) if before else []) + xla_failed(executor.xla_failure)
    )
