"""Carries a job out: attacks its images, saves each result, and sums up."""

import contextlib
import platform
import time
from collections.abc import Callable, Generator
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from prgf_tf import __version__
from prgf_tf.checks.finding import Finding, summary_keys
from prgf_tf.checks.identity import model_changed
from prgf_tf.checks.machine import xla_failed
from prgf_tf.checks.outcome import check_outcome
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.device import DeviceOptions
from prgf_tf.engine.continuation import go_on
from prgf_tf.engine.episode import Observer
from prgf_tf.engine.feeding import Feed, feed_of
from prgf_tf.engine.job import Job
from prgf_tf.engine.scheduler import Scheduler
from prgf_tf.results.folder import OutputFolder, locked
from prgf_tf.results.report import render_report
from prgf_tf.results.result import Result
from prgf_tf.results.saved_run import FORMAT_VERSION, Run, read_run
from prgf_tf.results.statistics import summarize


class Executor(Protocol):
    """Where images are attacked: in this process, or on Ray."""

    remote_evaluations: int  # evaluations of the target by other processes
    device: DeviceOptions

    @property
    def processes(self) -> int: ...

    def run(self, job: Job, feed: Feed) -> Generator[Result, None, None]: ...


class LocalExecutor:
    remote_evaluations, processes = 0, 1

    def __init__(
        self, device: DeviceOptions | None = None, observer: Observer | None = None
    ) -> None:
        self.device, self._observer = device or DeviceOptions(), observer
        self.gradients_taken = 0

    def run(self, job: Job, feed: Feed) -> Generator[Result, None, None]:
        scheduler = Scheduler(job.target, job.surrogates, job.plan, self.device, self._observer)
        # NumPy's threads would fight TensorFlow's, and their number would change its sums.
        with threadpool_limits(1, "blas"):
            yield from scheduler.run(feed)
        self.gradients_taken += scheduler.gradients_taken


class Meter:
    """The target's evaluations, in any process, and the time, on top of an earlier start's."""

    def __init__(self, target: Classifier, executor: Executor, counted_from: int) -> None:
        self._target, self._executor, self._started = target, executor, time.perf_counter()
        self._counted_from = counted_from + executor.remote_evaluations
        self.earlier: dict[str, Any] = {"total_queries": 0, "seconds": 0.0}

    def totals(self) -> dict[str, Any]:
        evaluations = self._target.evaluations + self._executor.remote_evaluations
        return {
            "total_queries": self.earlier["total_queries"] + evaluations - self._counted_from,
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
    folder = OutputFolder(output_dir, job.dataset, job.images) if output_dir else None
    meter = Meter(job.target, executor, counted_from)

    def save_totals() -> None:
        if folder:
            folder.save_totals(meter.totals())

    with locked(output_dir) if output_dir else contextlib.nullcontext():
        kept: list[Result] = []
        if folder:
            if earlier := folder.earlier_run(overwrite):
                job = go_on(job, earlier)
            kept = folder.begin(job.identity(), [w.scores for w in job.witnesses()], earlier)
            meter.earlier = folder.earlier_totals
        done = {result.image: result for result in kept}
        for result in kept:
            on_result(result)
        if folder and folder.is_finished:
            return _with_todays_findings(folder, job)
        may_change = job.is_checked and not job.target.network.hashes_weights
        before = job.witnesses()[0] if may_change else None
        unwanted = {entry.name for entry in job.dataset.entries} - set(job.images)
        samples = job.samples(skip=unwanted | set(done))
        try:
            with contextlib.closing(executor.run(job, feed_of(samples, job.plan))) as stream:
                for result in stream:
                    done[result.image] = folder.add(result) if folder else result
                    save_totals()
                    on_result(result)
            changed = model_changed(before, job.target) if before else []
        finally:
            save_totals()
        results = [done[entry.name] for entry in job.dataset.entries if entry.name in done]
        run = Run(results, _summary(job, results, meter.totals(), command, changed), output_dir)
        if folder:
            folder.finish(results, run.summary, render_report([run]))
    return run


def _with_todays_findings(folder: OutputFolder, job: Job) -> Run:
    """A finished run stands, but a check that it was never given can still speak against it."""
    run = read_run(folder.path)
    known = {record["name"] for record in run.summary.get("checks", [])}
    new = summary_keys([f for f in job.findings if f.undermines and f.name not in known])
    if new["reliable"]:
        return run
    lists = {key: run.summary.get(key, []) + new[key] for key in ("warnings", "checks")}
    run = replace(run, summary=run.summary | new | lists)
    folder.finish(run.results, run.summary, render_report([run]))
    return run


def _summary(
    job: Job,
    results: list[Result],
    totals: dict[str, Any],
    command: str | None,
    late: list[Finding],
) -> dict[str, Any]:
    doubts = [result.warning for result in results if result.attacked]
    findings = job.findings + check_outcome(doubts, job.findings) + late + xla_failed(job.target)
    return {
        "format_version": FORMAT_VERSION,
        **summarize(results),
        **totals,
        **summary_keys(findings),
        "settings": job.settings(),
        "command": command,
        "versions": versions(),
        "class_names": job.target.card.class_names,
    }


def versions() -> dict[str, str]:
    import keras
    import tensorflow as tf

    return {
        "prgf_tf": __version__,
        "python": platform.python_version(),
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        **{name: metadata.version(name) for name in ("numpy", "pillow")},
    }
