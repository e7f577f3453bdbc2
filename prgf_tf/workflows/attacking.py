"""Carries one attack out on all images, and sums it up."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.device import on_device
from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.engine.diagnostics import describe_step
from prgf_tf.engine.executor import Executor, drive, feed_of
from prgf_tf.engine.job import Job, plan_job
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.metering import Meter, Totals
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.output_folder import OutputFolder, open_folder
from prgf_tf.engine.recording import Recording
from prgf_tf.engine.request_handler import StepReport
from prgf_tf.engine.settings import Settings
from prgf_tf.engine.summary import watch_for_change
from prgf_tf.results.attack.run import Run, read_run
from prgf_tf.results.result import Result
from prgf_tf.workflows.observer import Observer
from prgf_tf.workflows.starting import announce_setup, describe_models, open_executor

IDENTITY = {"method": "attack"}  # of an attack's folder, beside that of its target and images


def run_attack(
    inputs: Inputs,
    settings: Settings,
    running: RunOptions,
    observer: Observer,
    show_true: bool = False,
    show_loss: bool = False,
) -> Run:
    """Does the work of `prgf attack`, `prgf_tf.attack` and `prgf_tf.evaluate`."""
    if (show_true or show_loss) and running.uses_ray:
        raise InputError("--show_true and --show_loss print from one process; leave out --workers")
    with on_device(running.local_device):
        job = plan_job(inputs, settings)
        _announce(job, observer)

        def say_step(step: StepReport) -> None:
            observer.say(describe_step(job.target, step, show_true, show_loss))

        with open_executor(running, observer) as executor:
            if show_true or show_loss:
                executor = LocalExecutor(running, say_step)
            return run_job(job, running, executor, observer)


def run_job(
    job: Job,
    running: RunOptions | None = None,
    executor: Executor | None = None,
    observer: Observer | None = None,
) -> Run:
    """Runs a job that is planned already, or resumes it in its folder."""
    running = running or RunOptions()
    with open_attack(job, running.folder, running.overwrite) as attack:
        executor, observer = executor or LocalExecutor(running), observer or Observer()
        for _ in attack.results(executor, observer, job.plan.attack.name):
            pass
        return attack.finish(running.command)


@contextlib.contextmanager
def open_attack(job: Job, path: Path | None, overwrite: bool) -> Iterator["AttackRun"]:
    """Locks the folder, if there is one, and yields the attack that is to run or resume there."""
    with open_folder(path, "attack", overwrite) as folder:
        yield AttackRun(job, folder)


class AttackRun:
    """One start of an attack. Go through its `results`, and then call `finish`."""

    def __init__(self, job: Job, folder: OutputFolder | None) -> None:
        if folder:
            folder.record.accept_setup(job, IDENTITY)
        self._folder, self._recording = folder, Recording(job, folder)
        self.job = self._recording.job
        self._totals = folder.record.totals if folder else Totals()
        self._late_findings: list[Finding] = []
        self._changes: Callable[[], list[Finding]] | None = None  # of the target, since the start
        if folder:
            every_file = set(self._recording.file_names(job.images))
            folder.protect_inputs(job.dataset, every_file.__contains__)

    def take_over(self, known: Iterable[Result]) -> None:
        """Takes results of the same job from elsewhere, so that their images are not attacked."""
        self._recording.take_over(known)

    @property
    def _is_finished_already(self) -> bool:
        return self._recording.is_summed_up and not self._recording.waiting

    def results(
        self, executor: Executor, observer: Observer, title: str
    ) -> Generator[list[Result], None, None]:
        """Yields the results that it had already, and then the new ones after each batch."""
        images = len(self.job.images)
        with observer.progress() as show, contextlib.closing(self.batches(executor)) as batches:
            for results in batches:
                if show:
                    done = len(self._recording.done)
                    show(done / images, f"{title}: {done}/{images} images")
                yield results

    def batches(
        self, executor: Executor, first: int | None = None
    ) -> Generator[list[Result], None, None]:
        """Yields as `results` does, for all images or the `first` so many, and shows nothing."""
        job, recording = self.job, self._recording
        if self._is_finished_already:
            yield list(recording.done.values())
            return
        meter = Meter(job.counter, executor, self._totals)
        if self._folder:
            self._folder.begin(recording.file_names(recording.waiting))
        recording.begin()
        yield list(recording.done.values())
        if first and self.has_finished(first):
            return
        self._changes = self._changes or watch_for_change(job, executor)
        later = job.images[first:] if first else []
        feed = feed_of(map(job.task, job.samples(skip={*recording.done, *later})))
        try:
            with contextlib.closing(drive(executor, job, feed)) as batches:
                for batch in batches:
                    kept = [recording.add(result) for result in batch]
                    if kept:
                        self._save_totals(meter.update())
                    yield kept
            self._late_findings = self._changes()
        finally:
            self._save_totals(meter.update())

    def has_finished(self, first: int) -> bool:
        """Tells whether the first so many images all have a result."""
        return all(name in self._recording.done for name in self.job.images[:first])

    def sum_up(self, command: str | None, first: int) -> Run:
        """Returns the run of the first so many images, and leaves the folder unfinished."""
        return self._recording.sum_up(self._totals, command, self._late_findings, first)

    def finish(self, command: str | None) -> Run:
        if self._folder and self._is_finished_already:
            return self._with_todays_checks(read_run(self._folder.path))
        return self._recording.finish(self._totals, command, self._late_findings)

    def _save_totals(self, totals: Totals) -> None:
        self._totals = totals
        if self._folder:
            self._folder.record.totals = totals
            self._folder.save_record()

    def _with_todays_checks(self, run: Run) -> Run:
        """Returns a finished run with what the checks of this start have found against it."""
        summary: Any = dict(run.summary)
        if self.job.is_checked:
            summary |= self.job.evidence()
        known = {check["name"] for check in summary["checks"]}
        if new := [
            each for each in self.job.findings if each.undermines and each.name not in known
        ]:
            added = summary_keys(new)
            summary["reliable"] = False
            summary["warnings"] = summary["warnings"] + added["warnings"]
            summary["checks"] = summary["checks"] + added["checks"]
        if summary != run.summary:
            run = replace(run, summary=summary)
            self._recording.publish(run)
        return run


def _announce(job: Job, observer: Observer) -> None:
    plan = job.plan
    observer.say(f"{plan.attack.title} against {describe_models(job)}")
    is_search = plan.attack.keeps_best  # it has no probes, and mostly chooses its own steps
    lengths = "" if is_search else f"step {plan.step_size:.4g}, sigma {plan.sigma:.4g}, "
    seen = "labels only" if plan.attack.sees == "labels" else f"{lengths}loss {plan.loss}"
    observer.say(
        f"Preset {plan.preset}: {plan.threat.name}, epsilon {plan.epsilon:.4g}, "
        f"{seen}, at most {plan.settings.max_queries} queries an image"
    )
    announce_setup(job, observer)
