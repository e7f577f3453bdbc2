"""Runs processes in short turns, so that all of them meet the same changes in the machine's speed.

Shared cores can be twice as fast in one second as in the next, so two timings that follow each
other cannot be compared. Here each side has its own process, and only one runs at a time. A
suspended process does not notice its pause, so its batches overlap as they do in an unbroken run.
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
_STDERR = 2

_State = TypeVar("_State")
_Answer = TypeVar("_Answer")


class PausedProcess(Generic[_State]):
    """A child process that holds one object, and that is suspended except during its turns.

    `paused_process` starts one.

    Attributes:
        seconds: The wall time of all its turns so far.
    """

    def __init__(self, process: psutil.Process, connection: Connection) -> None:
        self._process = process
        self._connection = connection
        self.seconds = 0.0

    def build(self, make: Callable[[], _State]) -> None:
        """Makes the object in the child. This must happen once, before any `call`."""
        self._run_in_child(make, in_turn_with=(), own_turns=1)

    def call(
        self,
        task: Callable[[_State], _Answer],
        in_turn_with: Sequence["PausedProcess[Any]"] = (),
        own_turns: int = 1,
    ) -> _Answer:
        """Runs `task` on the child's object, and returns its answer or raises its error.

        Meanwhile each process of `in_turn_with` gets one turn after every `own_turns` of this one.
        """
        return self._run_in_child(task, in_turn_with, own_turns)

    def take_turn(self) -> bool:
        """Lets the child run for a turn, and returns whether it has answered, which ends a turn."""
        with self._running():
            return self._connection.poll(_TURN_SECONDS)

    def _run_in_child(
        self, task: Callable[..., Any], in_turn_with: Sequence["PausedProcess[Any]"], own_turns: int
    ) -> Any:
        with self._running():
            self._connection.send(task)
        is_answered = False
        while not is_answered:
            is_answered = any(self.take_turn() for _ in range(own_turns))
            for other in in_turn_with:
                other.take_turn()
        with self._running():  # A long answer does not fit into the pipe at once.
            answer = self._connection.recv()
        if isinstance(answer, PrgfError):
            raise answer
        return answer

    @contextlib.contextmanager
    def _running(self) -> Iterator[None]:
        """Resumes the child while the block runs, and adds that time to `seconds`."""
        started = time.perf_counter()
        try:
            self._process.resume()
            yield
            self._process.suspend()
        except (EOFError, OSError, psutil.NoSuchProcess) as error:
            raise RunError("a process of the benchmark died; memory may have run out") from error
        self.seconds += time.perf_counter() - started


@contextlib.contextmanager
def paused_process(build: Callable[[], _State]) -> Iterator[PausedProcess[_State]]:
    """Starts a process that holds the result of `build`, and kills it when the block ends.

    `build`, the later tasks and their answers must all be picklable.
    """
    context = multiprocessing.get_context("spawn")
    parent_end, child_end = context.Pipe()
    process = context.Process(target=_run_child, args=(child_end,))
    process.start()
    child_end.close()
    try:
        paused: PausedProcess[_State] = PausedProcess(psutil.Process(process.pid), parent_end)
        paused.build(build)
        yield paused
    finally:
        process.kill()
        process.join()
        parent_end.close()


def _run_child(connection: Connection) -> None:
    """Builds the object by the first task that arrives, and then runs every later task on it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # On Ctrl+C, the parent ends this process.
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)  # The system ends a suspended group whose parent has been killed.
    os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR)  # This hides TensorFlow's start-up messages.
    threading.Thread(target=_exit_with_parent, daemon=True).start()

    state = _run_next_task(connection)
    # The object stays here, so the parent hears only whether building it has failed.
    connection.send(state if isinstance(state, PrgfError) else None)
    while True:
        connection.send(_run_next_task(connection, state))


def _run_next_task(connection: Connection, *arguments: object) -> object:
    """Waits for a task, and returns its result, or else its error for the parent to raise."""
    try:
        task = connection.recv()
        return task(*arguments)
    except PrgfError as error:
        return error
    except Exception as error:
        return RunError(f"the benchmark failed: {type(error).__name__}: {brief(error)}")


def _exit_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)
