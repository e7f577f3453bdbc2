"""Carries a job out: attacks its images, saves each result, and sums up."""

import contextlib
import platform
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterable
from importlib import metadata
from pathlib import Path
from typing import Any, Protocol

from threadpoolctl import threadpool_limits

from prgf_tf import __version__
from prgf_tf.data.sample import Sample
from prgf_tf.device import DeviceOptions
from prgf_tf.engine.episode import Observer
from prgf_tf.engine.job import Job
from prgf_tf.engine.scheduler import Scheduler
from prgf_tf.results.folder import OutputFolder, locked
from prgf_tf.results.report import render_report
from prgf_tf.results.result import Finding, Result
from prgf_tf.results.saved_run import FORMAT_VERSION, Run, read_run
from prgf_tf.results.statistics import summarize


class Executor(Protocol):
    """Where images are attacked: in this process, or on Ray."""

    remote_evaluations: int  # evaluations of the target by other processes

    def run(self, job: Job, samples: Iterable[Sample]) -> Generator[Result, None, None]: ...


class LocalExecutor:
    remote_evaluations = 0

    def __init__(
        self, device: DeviceOptions | None = None, observer: Observer | None = None
    ) -> None:
        self._device, self._observer = device, observer
        self.gradients_taken = 0

    def run(self, job: Job, samples: Iterable[Sample]) -> Generator[Result, None, None]:
        scheduler = Scheduler(job.target, job.surrogates, job.plan, self._device, self._observer)
        # NumPy's threads would fight TensorFlow's, and their number would change its sums.
        with threadpool_limits(1, "blas"):
            yield from scheduler.run(samples)
        self.gradients_taken += scheduler.gradients_taken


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
    folder = OutputFolder(output_dir, job.dataset) if output_dir else None
    started, counted_from = time.perf_counter(), counted_from + executor.remote_evaluations

    def totals() -> dict[str, Any]:
        earlier = folder.earlier_totals if folder else Counter()
        evaluations = job.target.evaluations + executor.remote_evaluations - counted_from
        return {
            "total_queries": earlier["total_queries"] + evaluations,
            "seconds": earlier["seconds"] + time.perf_counter() - started,
        }

    def save_totals() -> None:
        if folder:
            folder.save_totals(totals())

    with locked(output_dir) if output_dir else contextlib.nullcontext():
        done = {r.image: r for r in (folder.begin(job.identity(), overwrite) if folder else [])}
        for result in done.values():
            on_result(result)
        if folder and folder.is_finished:
            return read_run(folder.path)
        samples = job.dataset.samples(job.plan.shape, skip=set(done))
        try:
            with contextlib.closing(executor.run(job, samples)) as stream:
                for result in stream:
                    done[result.image] = folder.add(result) if folder else result
                    save_totals()
                    on_result(result)
        finally:
            save_totals()
        results = [done[entry.name] for entry in job.dataset.entries]
        run = Run(results, _summary(job, results, totals(), command), output_dir)
        if folder:
            folder.finish(results, run.summary, render_report([run]))
    return run


def _summary(
    job: Job, results: list[Result], totals: dict[str, Any], command: str | None
) -> dict[str, Any]:
    figures = summarize(results)
    findings = job.findings + _findings_from(results, figures)
    return {
        "format_version": FORMAT_VERSION,
        **figures,
        **totals,
        "reliable": not any(finding.undermines for finding in findings),
        "warnings": [finding.message for finding in findings],
        "settings": job.settings(),
        "command": command,
        "versions": _versions(),
        "class_names": job.target.card.class_names,
    }


def _findings_from(results: list[Result], figures: dict[str, Any]) -> list[Finding]:
    doubts = Counter(result.warning for result in results if result.warning)
    findings = [
        Finding(f"for {count} of {figures['attacked']} attacked images, {doubt}", undermines=True)
        for doubt, count in doubts.items()
    ]
    if not figures["attacked"]:
        message = "no image was attacked; check the labels, the input range and the errors"
        findings.append(Finding(message, undermines=True))
    return findings


def _versions() -> dict[str, str]:
    import keras
    import tensorflow as tf

    return {
        "prgf_tf": __version__,
        "python": platform.python_version(),
        "tensorflow": tf.__version__,
        "keras": keras.__version__,
        **{name: metadata.version(name) for name in ("numpy", "pillow")},
    }
