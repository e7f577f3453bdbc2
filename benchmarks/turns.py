"""Processes that run in short turns, so that all meet the same changes in the machine's speed.

Shared cores can be twice as fast in one second as in the next. A suspended process does not notice
its pause, so its batches overlap as they do in an unbroken run.
"""

import contextlib
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any, Generic, TypeVar

import psutil

from prgf_tf.core.errors import PrgfError, RunError, brief

_TURN_SECONDS = 0.2  # shorter than a slow spell, and far longer than it takes to refill the caches

_Worker = TypeVar("_Worker")
_Answer = TypeVar("_Answer")


class Contender(Generic[_Worker]):
    """An object in a process of its own, which stands still outside its turns."""

    def __init__(self, process: psutil.Process, connection: Connection) -> None:
        self._process, self._connection = process, connection
        self.seconds = 0.0  # of all its turns

    def call(
        self,
        task: Callable[[_Worker], _Answer],
        in_turn_with: Sequence["Contender[Any]"] = (),
        turns_for_one: int = 1,
    ) -> _Answer:
        """Each of the others runs for a turn after so many of this one's."""
        return self._ask(task, in_turn_with, turns_for_one)

    def build(self, make: Callable[[], _Worker]) -> None:
        """Once, before any `call`."""
        self._ask(make, (), 1)

    def _ask(
        self, task: Callable[..., Any], in_turn_with: Sequence["Contender[Any]"], turns: int
    ) -> Any:
        with self._running():
            self._connection.send(task)
        is_answered = False
        while not is_answered:
            is_answered = any(self.take_turn() for _ in range(turns))
            for other in in_turn_with:
                other.take_turn()
        with self._running():  # a long answer does not fit the pipe at once
            answer = self._connection.recv()
        if isinstance(answer, PrgfError):
            raise answer
        return answer

    def take_turn(self) -> bool:
        """Says whether an answer has come, which ends the turn early."""
        with self._running():
            return self._connection.poll(_TURN_SECONDS)

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            self._process.resume()
            yield
            self._process.suspend()
        except (EOFError, OSError, psutil.NoSuchProcess) as error:
            raise RunError("a process of the benchmark died; memory may have run out") from error
        self.seconds += time.perf_counter() - started


@contextlib.contextmanager
def contender(build: Callable[[], _Worker]) -> Iterator[Contender[_Worker]]:
    """`build` and the tasks are pickled."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,))
    process.start()
    theirs.close()
    try:
        started: Contender[_Worker] = Contender(psutil.Process(process.pid), ours)
        started.build(build)
        yield started
    finally:
        process.kill()
        process.join()
        ours.close()


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends this process
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)  # the system ends a suspended group whose parent has been killed
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # TensorFlow's start-up messages
    threading.Thread(target=_end_with_parent, daemon=True).start()
    worker = _answer(connection)
    connection.send(worker if isinstance(worker, PrgfError) else None)
    while True:
        connection.send(_answer(connection, worker))


def _answer(connection: Connection, *arguments: object) -> object:
    """What the next task returns, or its error."""
    try:
        return connection.recv()(*arguments)
    except PrgfError as error:
        return error
    except Exception as error:
        return RunError(f"the benchmark failed: {type(error).__name__}: {brief(error)}")


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
