"""What the engine is given, and how it is driven. It never calls back."""

from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from prgf_tf.checks.examination import Examination
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.plan import Plan
from prgf_tf.data.sample import Sample
from prgf_tf.fitting.head import Head
from prgf_tf.reports.result import Result


class Work(NamedTuple):
    """The models that some tasks share. The plan sizes the batches."""

    examination: Examination  # of the target
    guides: list[tuple[Classifier, Head | None]]
    plan: Plan


class Task(NamedTuple):
    """One attack on one image. Tasks that run together have other images."""

    sample: Sample
    plan: Plan


class Engine(Protocol):
    """Call `admit` while there is `room`, and `advance` while it `is_busy`."""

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

    def open(self, work: Work) -> AbstractContextManager[Engine]: ...
