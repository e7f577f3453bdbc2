"""The engine in this process."""

import contextlib
from collections.abc import Iterator
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.fitting.surrogate import with_heads
from prgf_tf.engine.batch_queue import Usage
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe
from prgf_tf.engine.job import Job
from prgf_tf.engine.request_handler import StepListener
from prgf_tf.engine.scheduler import Scheduler


@cache
def _thread_pools() -> ThreadpoolController:
    """Finding them reads the whole map of the process, and there may be many short runs."""
    return ThreadpoolController()


@cached_on_probe
def _clean_logits(model_probe: ModelProbe) -> dict[str, np.ndarray]:
    """Returns the place where runs on the same target keep its logits for clean images."""
    return {}


class LocalExecutor:
    remote_evaluations, processes = 0, 1

    def __init__(
        self, device: DeviceOptions | None = None, listener: StepListener | None = None
    ) -> None:
        self.device, self._listener = device or DeviceOptions(), listener
        self.gradients_taken = 0
        self.usage: dict[str, Usage] = {}  # of its last run, by the kind of request
        self.xla_failure: str | None = None

    @contextlib.contextmanager
    def open(self, job: Job) -> Iterator[Scheduler]:
        target, guides = job.target, with_heads(job.guides())
        known = _clean_logits(job.model_probe)
        scheduler = Scheduler(target, guides, job.plan, self.device, self._listener, known)
        # NumPy's threads would fight TensorFlow's, and their number would change its sums.
        try:
            with _thread_pools().limit(limits=1, user_api="blas"):
                yield scheduler
        finally:
            scheduler.close()
            self.gradients_taken += scheduler.gradients_taken
            self.xla_failure, self.usage = scheduler.xla_failure, scheduler.usage
