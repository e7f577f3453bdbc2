"""Defines how workflows run attacks, and the executor that runs them in this process.

A workflow iterates over `run_tasks`, and so regains control after each batch to save results, show
progress or stop. `cluster.RayExecutor` is the other executor, and offers the same interface.
"""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from itertools import islice
from typing import Protocol

import numpy as np
from threadpoolctl import ThreadpoolController

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.fitting.surrogate import with_heads
from prgf_tf.engine.batch_queue import BatchUsage
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe
from prgf_tf.engine.job import Job, Task
from prgf_tf.engine.request_handler import StepListener
from prgf_tf.engine.scheduler import Scheduler
from prgf_tf.results.result import Result

# A function that is told how many tasks there is room for, and gives at most so many.
TaskFeed = Callable[[int], Iterable[Task]]


class Engine(Protocol):
    """Runs the tasks of one job side by side, so that they share batches."""

    @property
    def room(self) -> int:
        """Returns how many more tasks may be admitted now."""
        ...

    @property
    def is_busy(self) -> bool:
        """Returns whether `advance` has yet to return the result of some admitted task."""
        ...

    def admit(self, task: Task) -> None:
        """Takes on a task. Call it only while there is `room`."""
        ...

    def advance(self) -> list[Result]:
        """Does some work, and returns any new results. Call it only while the engine `is_busy`."""
        ...


class Executor(Protocol):
    """Provides an `Engine` for each job, in this process or on Ray.

    Attributes:
        device: The device and the batch sizes that its engines use.
        remote_evaluations: How many images the target has evaluated in other processes so far.
        xla_failure: Why XLA could not compile the target in the last job, if it could not.
    """

    device: DeviceOptions
    remote_evaluations: int
    xla_failure: str | None

    @property
    def processes(self) -> int:
        """Returns the number of processes that run attacks."""
        ...

    def open(self, job: Job) -> AbstractContextManager[Engine]:
        """Returns an engine with the job's models, and with batch sizes that suit its plan."""
        ...


def run_tasks(executor: Executor, job: Job, feed: TaskFeed) -> Generator[list[Result], None, None]:
    """Runs the tasks that `feed` gives, and yields after each batch with the new results, if any.

    It ends when `feed` gives no task while none is under way. Close the generator to stop sooner.
    """
    with executor.open(job) as engine:
        while True:
            for task in feed(engine.room):
                engine.admit(task)
            if not engine.is_busy:
                return
            yield engine.advance()


def feed_from(tasks: Iterable[Task]) -> TaskFeed:
    """Returns a feed that gives these tasks in order, and draws each only when there is room."""
    remaining = iter(tasks)
    return lambda room: islice(remaining, room)


class LocalExecutor:
    """Runs jobs in this process, with a new `Scheduler` for each. It is an `Executor`.

    Attributes:
        gradients_taken: At how many points the surrogates' gradients were taken, over all jobs.
        usage: How full the batches of the last job were, by the class name of the call.
    """

    remote_evaluations = 0
    processes = 1

    def __init__(
        self, device: DeviceOptions | None = None, listener: StepListener | None = None
    ) -> None:
        """Makes an executor. `listener` is told of each `Step` that an attack completes."""
        self._listener = listener
        self.device = device or DeviceOptions()
        self.gradients_taken = 0
        self.usage: dict[str, BatchUsage] = {}
        self.xla_failure: str | None = None

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator[Scheduler]:
        """Yields a scheduler for the job, and keeps its statistics when it is closed."""
        surrogates = with_heads(job.surrogates_with_heads())
        clean_logits = _clean_logits_cache(job.model_probe)
        scheduler = Scheduler(
            job.target, surrogates, job.plan, self.device, self._listener, clean_logits
        )
        try:
            # NumPy's threads would compete with TensorFlow's, and their number changes its sums.
            with _thread_pools().limit(limits=1, user_api="blas"):
                yield scheduler
        finally:
            scheduler.close()
            self.gradients_taken += scheduler.gradients_taken
            self.xla_failure = scheduler.xla_failure
            self.usage = scheduler.usage


@cache
def _thread_pools() -> ThreadpoolController:
    """Returns the controller of the native thread pools.

    It is made once, since that reads the whole memory map of the process, and there may be many
    short jobs.
    """
    return ThreadpoolController()


@cached_on_probe
def _clean_logits_cache(model_probe: ModelProbe) -> dict[str, np.ndarray]:
    """Returns the dict in which all jobs on one target share its logits for clean images."""
    return {}
