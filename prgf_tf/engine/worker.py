"""Defines what runs inside a Ray actor, and the messages that it exchanges with `RayExecutor`."""

import os
import time
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions, on_device, use_full_precision
from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.classifiers.fitting.surrogate import with_heads
from prgf_tf.classifiers.loading.load import ModelLoader
from prgf_tf.classifiers.placement import require_chosen_device
from prgf_tf.core.errors import RunError
from prgf_tf.core.plan import Plan
from prgf_tf.engine.checks.identity import OutputFingerprint
from prgf_tf.engine.job import Task
from prgf_tf.engine.scheduler import Scheduler
from prgf_tf.results.result import Result

# How long a worker runs before it reports. Longer means fewer calls through Ray, but results are
# saved later, and new tasks arrive later.
_REPORT_SECONDS = 0.3


@dataclass(frozen=True)
class WorkerModel:
    """Tells a worker how to load a model, and how to verify that its copy is the same.

    Attributes:
        loader: What loads the model.
        network_fingerprint: The fingerprint that the loaded network must have.
        known_outputs: The scores that it must give for a few images. They are None where the
            fingerprint is a hash of the weights, which is proof enough.
    """

    loader: ModelLoader
    network_fingerprint: str
    known_outputs: OutputFingerprint | None

    def matches(self, model: Classifier) -> bool:
        """Returns whether `model` is the one that is described here."""
        if model.network.fingerprint != self.network_fingerprint:
            return False
        return self.known_outputs is None or self.known_outputs.confirms(model)


@dataclass(frozen=True)
class WorkerAssignment:
    """Describes a job to a worker, without its images.

    Attributes:
        job_number: It changes with each job, so a worker can tell when a new one begins.
        models: The target, followed by the surrogates.
        heads: The fitted head of each surrogate, or None for one that needs no head.
        plan: The plan that the worker sizes its batches for.
        device: The worker's device and batch sizes.
    """

    job_number: int
    models: list[WorkerModel]
    heads: list[Head | None]
    plan: Plan
    device: DeviceOptions


@dataclass(frozen=True)
class WorkerReport:
    """Says what a worker has done since its last report."""

    results: list[Result]
    evaluations: int  # of the target
    xla_failure: str | None  # why XLA could not compile the target


class RayWorker:
    """Runs a `Scheduler` in a Ray actor, and keeps its models loaded from one job to the next."""

    _target: Classifier
    _scheduler: Scheduler

    def __init__(self) -> None:
        self._models: dict[ModelLoader, Classifier] = {}
        self._job_number: int | None = None
        self._reported_evaluations = 0
        # NumPy's threads would compete with TensorFlow's, and their number would change its sums.
        threadpool_limits(1, "blas")
        # This holds for the whole process, since the scheduler's threads go on between two calls.
        use_full_precision()

    def ready(self) -> int:
        """Returns the process id. A reply shows that the actor has started."""
        return os.getpid()

    def work(self, assignment: WorkerAssignment, tasks: list[Task]) -> WorkerReport:
        """Adds `tasks` to those that are under way, runs them all for a moment, and reports."""
        with on_device(assignment.device.device):
            if assignment.job_number != self._job_number:
                self._begin_job(assignment)
            for task in tasks:
                self._scheduler.admit(task)

            results = []
            deadline = time.monotonic() + _REPORT_SECONDS
            while self._scheduler.is_busy and time.monotonic() < deadline:
                results += self._scheduler.advance()

            new_evaluations = self._target.evaluations - self._reported_evaluations
            self._reported_evaluations += new_evaluations
            return WorkerReport(results, new_evaluations, self._scheduler.xla_failure)

    def _begin_job(self, assignment: WorkerAssignment) -> None:
        """Loads and verifies the job's models, and replaces the scheduler."""
        if self._job_number is not None:
            self._scheduler.close()

        loaders = [each.loader for each in assignment.models]
        self._models = {loader: self._load(loader) for loader in loaders}
        self._target, *surrogates = (self._models[loader] for loader in loaders)
        require_chosen_device(self._target)
        self._reported_evaluations = self._target.evaluations

        for expected in assignment.models:
            model = self._models[expected.loader]
            model.prepare(model.shape_for(assignment.plan.shape))
            if not expected.matches(model):
                raise RunError(f"a worker's copy of {model.name} differs from this machine's")

        surrogates = with_heads(list(zip(surrogates, assignment.heads, strict=True)))
        self._scheduler = Scheduler(self._target, surrogates, assignment.plan, assignment.device)
        self._job_number = assignment.job_number

    def _load(self, loader: ModelLoader) -> Classifier:
        """Returns the model that the last job has left loaded, or else loads it."""
        if loader in self._models:
            return self._models[loader]
        return loader.load()
