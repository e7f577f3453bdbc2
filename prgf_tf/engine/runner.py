"""Carries a job out: attacks its images, saves each result, and sums up."""

import contextlib
import time
from collections.abc import Callable, Generator
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from prgf_tf.checks.finding import Finding
from prgf_tf.checks.identity import model_changed
from prgf_tf.checks.machine import xla_failed
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.engine.episode import Observer
from prgf_tf.engine.feeding import Feed, feed_of
from prgf_tf.engine.scheduler import Scheduler
from prgf_tf.fitting.surrogate import with_heads
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import Run
from prgf_tf.runs.folder import locked
from prgf_tf.runs.job import Job
from prgf_tf.runs.recording import Recording


class Executor(Protocol):
    """Where images are attacked: in this process, or on Ray."""

    remote_evaluations: int  # evaluations of the target by other processes
    device: DeviceOptions
    xla_failure: str | None  # in its last run

    @property
    def processes(self) -> int: ...

    def run(self, job: Job, feed: Feed) -> Generator[Result, None, None]: ...


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them reads the whole map of the process, and a control makes many short runs."""
    return ThreadpoolController()


class LocalExecutor:
    remote_evaluations, processes = 0, 1

    def __init__(
        self, device: DeviceOptions | None = None, observer: Observer | None = None
    ) -> None:
        self.device, self._observer = device or DeviceOptions(), observer
        self.gradients_taken = 0
        self.xla_failure: str | None = None

    def run(self, job: Job, feed: Feed) -> Generator[Result, None, None]:
        guides = with_heads(job.heads())
        scheduler = Scheduler(job.target, guides, job.plan, self.device, self._observer)
        # NumPy's threads would fight TensorFlow's, and their number would change its sums.
        try:
            with _thread_pools().limit(limits=1, user_api="blas"):
                yield from scheduler.run(feed)
        finally:
            self.gradients_taken += scheduler.gradients_taken
            self.xla_failure = scheduler.xla_failure


class Meter:
    """The target's evaluations, in any process, and the time, on top of an earlier start's."""

    def __init__(self, target: Classifier, executor: Executor, counted_from: int) -> None:
        self._target, self._executor, self._started = target, executor, time.perf_counter()
        self._counted_from = counted_from + executor.remote_evaluations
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


def run_job(
    job: Job,
    *,
    output_dir: Path | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    counted_from: int = 0,
    command: str | None = None,
    on_result: Callable[[Result], None] = lambda result: None,
) -> Run:
    """`counted_from` is the target's count of evaluations from before this job was planned."""
    executor = executor or LocalExecutor()
    meter = Meter(job.target, executor, counted_from)
    with locked(output_dir) if output_dir else contextlib.nullcontext():
        recording = Recording(job, output_dir, overwrite)
        job, meter.earlier = recording.job, recording.totals
        is_finished = recording.is_summed_up and recording.done.keys() >= set(job.images)
        if not is_finished:
            recording.begin()
        for result in recording.done.values():
            on_result(result)
        if is_finished:
            return recording.as_it_stands()
        changes = watch_for_change(job)
        feed = feed_of(map(job.task, job.samples(skip=set(recording.done))))
        try:
            with contextlib.closing(executor.run(job, feed)) as stream:
                for result in stream:
                    recording.add(result, meter.totals())
                    on_result(result)
            late = changes() + xla_failed(executor.xla_failure)
        finally:
            recording.save_totals(meter.totals())
        return recording.finish(command, late)


def watch_for_change(job: Job) -> Callable[[], list[Finding]]:
    """Call what it returns at the end, to learn whether the target has changed since now."""
    if not job.is_checked or job.target.network.hashes_weights:
        return list
    before = job.witnesses()[0]
    return lambda: model_changed(before, job.target)
