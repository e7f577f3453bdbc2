"""What runs in a Ray actor."""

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

_REPORT_SECONDS = 0.3  # how long a worker runs before it reports


@dataclass(frozen=True)
class WorkerReport:
    """What has happened since the worker last reported."""

    results: list[Result]
    evaluations: int
    xla_failure: str | None


@dataclass(frozen=True)
class Assignment:
    number: int
    models: list[
        tuple[ModelLoader, str, OutputFingerprint | None]
    ]  # with fingerprints; the target comes first
    heads: list[Head | None]  # of the surrogates
    plan: Plan
    device: DeviceOptions


class Worker:
    """Runs in an actor, and keeps its models from one assignment to the next."""

    _scheduler: Scheduler

    def __init__(self) -> None:
        self._models: dict[ModelLoader, Classifier] = {}
        self._number = -1
        self._reported = 0
        threadpool_limits(1, "blas")
        use_full_precision()  # its threads go on between two calls

    def ready(self) -> int:
        return os.getpid()

    def work(self, assignment: Assignment, tasks: list[Task]) -> WorkerReport:
        """Takes on `tasks`, beside those that it has."""
        with on_device(assignment.device.device):
            return self._work(assignment, tasks)

    def _work(self, assignment: Assignment, tasks: list[Task]) -> WorkerReport:
        if assignment.number != self._number:
            self._begin(assignment)
        for task in tasks:
            self._scheduler.admit(task)
        results, deadline = [], time.monotonic() + _REPORT_SECONDS
        while self._scheduler.is_busy and time.monotonic() < deadline:
            results += self._scheduler.advance()
        previous, self._reported = self._reported, self._target.evaluations
        return WorkerReport(results, self._reported - previous, self._scheduler.xla_failure)

    def _begin(self, assignment: Assignment) -> None:
        if self._number >= 0:
            self._scheduler.close()
        self._models = {r: self._models.get(r) or r.load() for r, *_ in assignment.models}
        self._target, *surrogates = (self._models[recipe] for recipe, *_ in assignment.models)
        require_chosen_device(self._target)
        self._reported = self._target.evaluations
        for recipe, fingerprint, witness in assignment.models:
            model = self._models[recipe]
            model.prepare(model.shape_for(assignment.plan.shape))
            if model.network.fingerprint != fingerprint or (
                witness and not witness.confirms(model)
            ):
                raise RunError(f"a worker's copy of {model.name} differs from this machine's")
        guides = with_heads(list(zip(surrogates, assignment.heads, strict=True)))
        self._scheduler = Scheduler(self._target, guides, assignment.plan, assignment.device)
        self._number = assignment.number
