"""Runs one attack on all images, for `prgf attack`, `prgf_tf.attack` and `prgf_tf.evaluate`.

`run_attack` plans a job and runs it to its end. Workflows that run many attacks, and take turns
between them, use `open_attack` and advance each `AttackRun` themselves.
"""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.device import on_device
from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, summary_keys
from prgf_tf.engine.diagnostics import describe_step
from prgf_tf.engine.executor import Executor, LocalExecutor, feed_from, run_tasks
from prgf_tf.engine.job import Job, plan_job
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

# This marks a folder as an attack's in `run.json`, beside the identity of its target and images.
ATTACK_IDENTITY = {"method": "attack"}


def run_attack(
    inputs: Inputs,
    settings: Settings,
    running: RunOptions,
    observer: Observer,
    show_true: bool = False,
    show_loss: bool = False,
) -> Run:
    """Loads and checks the models and images, attacks every image, and returns the run.

    Args:
        inputs: The models and the images.
        settings: The attack, the threat and the goal.
        running: The device, any Ray workers, and the output folder.
        observer: The receiver of messages, warnings and progress.
        show_true: Whether to report each step's cosine with the target's true gradient.
        show_loss: Whether to report the loss at a few distances along each step.
    """
    shows_steps = show_true or show_loss
    if shows_steps and running.uses_ray:
        raise InputError("--show_true and --show_loss print from one process; leave out --workers")
    with on_device(running.local_device):
        job = plan_job(inputs, settings)
        _announce(job, observer)

        def say_step(step: StepReport) -> None:
            observer.say(describe_step(job.target, step, show_true, show_loss))

        if shows_steps:
            return run_job(job, running, LocalExecutor(running, say_step), observer)
        with open_executor(running, observer) as executor:
            return run_job(job, running, executor, observer)


def run_job(
    job: Job,
    running: RunOptions | None = None,
    executor: Executor | None = None,
    observer: Observer | None = None,
) -> Run:
    """Runs a job that is planned already, or resumes it in its folder.

    By default it runs in this process, shows nothing, and keeps its results in memory.
    """
    running = running or RunOptions()
    executor = executor or LocalExecutor(running)
    observer = observer or Observer()
    with open_attack(job, running.folder, running.overwrite) as attack:
        for _ in attack.results(executor, observer, job.plan.attack.name):
            pass  # the attack records its results as it goes
        return attack.finish(running.command)


@contextlib.contextmanager
def open_attack(job: Job, path: Path | None, overwrite: bool) -> Iterator["AttackRun"]:
    """Locks the folder, if there is one, and yields the attack that is to run or resume there."""
    with open_folder(path, "attack", overwrite) as folder:
        yield AttackRun(job, folder)


class AttackRun:
    """Runs a job batch by batch, on the images that have no result yet.

    Iterate over `results` or `batches`, and then call `finish`. Making one refuses a folder that
    holds another run, or in which the results would replace the input images.
    """

    def __init__(self, job: Job, folder: OutputFolder | None) -> None:
        if folder:
            folder.record.accept_setup(job, ATTACK_IDENTITY)
        self._folder = folder
        self._recording = Recording(job, folder)
        self.job = self._recording.job
        self._totals = folder.record.totals if folder else Totals()
        # This function, which is made when attacking begins, finds what has changed since then.
        self._check_target_again: Callable[[], list[Finding]] | None = None
        self._late_findings: list[Finding] = []
        if folder:
            file_names = set(self._recording.file_names(job.images))
            folder.protect_inputs(job.dataset, lambda name: name in file_names)

    def take_over(self, known: Iterable[Result]) -> None:
        """Takes results of the same job from elsewhere, so that their images are not attacked."""
        self._recording.take_over(known)

    def results(
        self, executor: Executor, observer: Observer, title: str
    ) -> Generator[list[Result], None, None]:
        """Yields what `batches` does for all images, and shows the progress under `title`."""
        total = len(self.job.images)
        with observer.progress() as show, contextlib.closing(self.batches(executor)) as batches:
            for results in batches:
                if show:
                    done = len(self._recording.done)
                    show(done / total, f"{title}: {done}/{total} images")
                yield results

    def batches(
        self, executor: Executor, first: int | None = None
    ) -> Generator[list[Result], None, None]:
        """Yields the results that exist already, and then the new ones after each batch.

        With `first`, only so many of the job's images are attacked, and a later call can go on.
        Each result is saved before it is yielded, so the generator may be closed at any time.
        """
        recording = self._recording
        if self._is_finished_already:
            yield list(recording.done.values())
            return

        meter = Meter(self.job.counter, executor, self._totals)
        if self._folder:
            self._folder.begin(recording.file_names(recording.waiting))
        recording.begin()
        yield list(recording.done.values())
        if first and self.has_finished(first):
            return

        if self._check_target_again is None:
            self._check_target_again = watch_for_change(self.job, executor)
        postponed = self.job.images[first:] if first else []
        samples = self.job.samples(skip={*recording.done, *postponed})
        feed = feed_from(self.job.task(sample) for sample in samples)
        try:
            with contextlib.closing(run_tasks(executor, self.job, feed)) as batches:
                for new_results in batches:
                    recorded = [recording.add(result) for result in new_results]
                    if recorded:
                        self._save_totals(meter.update())
                    yield recorded
            self._late_findings = self._check_target_again()
        finally:
            self._save_totals(meter.update())

    def has_finished(self, first: int) -> bool:
        """Returns whether each of the job's `first` so many images has a result."""
        return all(name in self._recording.done for name in self.job.images[:first])

    def sum_up(self, command: str | None, first: int) -> Run:
        """Returns the run of the `first` so many images, and leaves the folder unfinished."""
        return self._recording.sum_up(self._totals, command, self._late_findings, first)

    def finish(self, command: str | None) -> Run:
        """Returns the run of all images, and completes the folder with its report and summary."""
        if self._folder and self._is_finished_already:
            return self._with_current_checks(read_run(self._folder.path))
        return self._recording.finish(self._totals, command, self._late_findings)

    @property
    def _is_finished_already(self) -> bool:
        """Returns whether an earlier start has left a summary, and a result for every image."""
        return self._recording.is_summed_up and not self._recording.waiting

    def _save_totals(self, totals: Totals) -> None:
        self._totals = totals
        if self._folder:
            self._folder.record.totals = totals
            self._folder.save_record()

    def _with_current_checks(self, run: Run) -> Run:
        """Adds what the checks of this start have found to a run that was finished earlier.

        That run may have been made with `--nochecks`. A new finding that undermines its figures
        marks it as unreliable. If the summary changes, the folder's files are written again.
        """
        summary: Any = dict(run.summary)
        if self.job.is_checked:
            summary |= self.job.evidence()

        known_names = {check["name"] for check in summary["checks"]}
        new_findings = [
            finding
            for finding in self.job.findings
            if finding.undermines and finding.name not in known_names
        ]
        if new_findings:
            added = summary_keys(new_findings)
            summary["reliable"] = False
            summary["warnings"] = summary["warnings"] + added["warnings"]
            summary["checks"] = summary["checks"] + added["checks"]

        if summary != run.summary:
            run = replace(run, summary=summary)
            self._recording.publish(run)
        return run


def _announce(job: Job, observer: Observer) -> None:
    """Says which attack is about to run, with which settings, on which models and images."""
    plan = job.plan
    if plan.attack.sees == "labels":
        details = "labels only"
    elif plan.attack.keeps_best:  # such a search has no probes, and mostly chooses its own steps
        details = f"loss {plan.loss}"
    else:
        details = f"step {plan.step_size:.4g}, sigma {plan.sigma:.4g}, loss {plan.loss}"
    observer.say(f"{plan.attack.title} against {describe_models(job)}")
    observer.say(
        f"Preset {plan.preset}: {plan.threat.name}, epsilon {plan.epsilon:.4g}, "
        f"{details}, at most {plan.settings.max_queries} queries an image"
    )
    announce_setup(job, observer)
