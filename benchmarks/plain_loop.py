"""Our methods as one would first write them: an image at a time, with float64 NumPy noise."""

from dataclasses import fields, replace

import tensorflow as tf

from benchmarks.pairs import Pair
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.engine.job import Job, Task
from prgf_tf.engine.scheduler import Scheduler

_STRIDE = 4  # the loop is slow, and its time a query does not depend on the count of images


class PlainLoop:
    def __init__(self, pair: Pair) -> None:
        self._target, self._surrogate = _unfrozen(pair.target), _unfrozen(pair.surrogate)

    def trace(self, job: Job) -> None:
        """One step on one image, so that `run` has no graph left to trace."""
        self._surrogate.prepare(self._surrogate.shape_for(job.plan.shape))
        self._attack(job, slice(1), 1 if job.plan.attack.name == "prgf_plus" else 51)

    def run(self, job: Job) -> int:
        """Returns the target's passes."""
        before = self._target.evaluations
        self._attack(job, slice(None, None, _STRIDE), job.plan.settings.max_queries)
        return self._target.evaluations - before

    def _attack(self, job: Job, images: slice, budget: int) -> None:
        settings = replace(job.plan.settings, rng="numpy", max_queries=budget)
        plan = replace(job.plan, settings=settings)
        surrogates = [self._surrogate] * len(job.surrogates)
        whole_requests = DeviceOptions(batch_size=settings.samples_per_draw, xla=False)
        for entry in job.dataset.entries[images]:
            scheduler = Scheduler(self._target, surrogates, plan, whole_requests)
            scheduler.admit(Task(job.sample(entry), plan))
            while scheduler.is_busy:
                scheduler.advance()
            scheduler.close()


def _unfrozen(model: Classifier) -> Classifier:
    """The Keras model as it was loaded, with its variables, in an ordinary `tf.function`."""
    function = tf.function(model.keras_model, reduce_retracing=True)
    form = {each.name: getattr(model.network, each.name) for each in fields(Network)}
    form["call"] = lambda batch: Reply(function(batch))
    return Classifier(model.name, Network(**form), model.card)
