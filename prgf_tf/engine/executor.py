"""How attacks are run, in this process or on Ray. The caller pulls; nothing here calls back."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from itertools import islice
from typing import Protocol

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.job import Job, Task
from prgf_tf.results.result import Result

Feed = Callable[[int], Iterable[Task]]  # gives at most so many tasks


class Engine(Protocol):
    """Runs tasks together. Call `admit` while there is `room`, and `advance` while it `is_busy`."""

    @property
    def room(self) -> int: ...

    @property
    def is_busy(self) -> bool: ...

    def admit(self, task: Task) -> None: ...

    def advance(self) -> list[Result]: ...


class Executor(Protocol):
    """Where images are attacked: in this process, or on Ray."""

    remote_evaluations: int  # evaluations of the target by other processes
    device: DeviceOptions
    xla_failure: str | None  # in its last run

    @property
    def processes(self) -> int: ...

    def open(self, job: Job) -> AbstractContextManager[Engine]:
        """Returns an engine with the job's models, and batches that suit its plan."""
        ...


def feed_of(tasks: Iterable[Task]) -> Feed:
    waiting = iter(tasks)
    return lambda room: islice(waiting, room)


def drive(executor: Executor, job: Job, feed: Feed) -> Generator[list[Result], None, None]:
    """Yields after each batch, with the results that it has completed.

    It ends when `feed` gives no task while none is under way. Close it to stop sooner.
    """
    with executor.open(job) as engine:
        while True:
            for task in feed(engine.room):
                engine.admit(task)
            if not engine.is_busy:
                return
            yield engine.advance()
