"""Runs our methods as one would first write them, to show what the engine's batching is worth.

The plain loop attacks one image at a time, draws its noise from NumPy in float64, and calls the
Keras model as it was loaded. `attacks.py` times it beside the engine.
"""

from dataclasses import fields, replace

import tensorflow as tf

from benchmarks.pairs import Pair
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.data.dataset import Entry
from prgf_tf.engine.job import Job, Task
from prgf_tf.engine.scheduler import Scheduler

# Only every fourth image is attacked. The loop is slow, and its time a query does not depend on
# the number of images.
_IMAGE_STRIDE = 4

# These budgets are enough for one step.
_QUERIES_PER_STEP = 51
_QUERIES_PER_PLUS_STEP = 1  # for `prgf_plus`


class PlainLoop:
    """Runs the jobs of one pair of models, an image at a time."""

    def __init__(self, pair: Pair) -> None:
        self._target = _unfrozen(pair.target)
        self._surrogate = _unfrozen(pair.surrogate)

    def trace(self, job: Job) -> None:
        """Takes one step on one image, so that `run` has no graph left to trace."""
        self._surrogate.prepare(self._surrogate.shape_for(job.plan.shape))
        is_plus = job.plan.attack.name == "prgf_plus"
        budget = _QUERIES_PER_PLUS_STEP if is_plus else _QUERIES_PER_STEP
        self._attack(job, job.dataset.entries[:1], budget)

    def run(self, job: Job) -> int:
        """Attacks some of the job's images, and returns the number of the target's passes."""
        passes_before = self._target.evaluations
        self._attack(job, job.dataset.entries[::_IMAGE_STRIDE], job.plan.settings.max_queries)
        return self._target.evaluations - passes_before

    def _attack(self, job: Job, entries: list[Entry], budget: int) -> None:
        settings = replace(job.plan.settings, rng="numpy", max_queries=budget)
        plan = replace(job.plan, settings=settings)
        surrogates = [self._surrogate] if job.surrogates else []
        # The probes of one gradient estimate still go to the model as one batch.
        device = DeviceOptions(batch_size=settings.samples_per_draw, xla=False)
        for entry in entries:
            scheduler = Scheduler(self._target, surrogates, plan, device)
            scheduler.admit(Task(job.sample(entry), plan))
            while scheduler.is_busy:
                scheduler.advance()
            scheduler.close()


def _unfrozen(model: Classifier) -> Classifier:
    """Returns a classifier that calls the Keras model, with its variables, by `tf.function`.

    The original calls a graph in which the weights are frozen into constants.
    """
    function = tf.function(model.keras_model, reduce_retracing=True)
    network_fields = {field.name: getattr(model.network, field.name) for field in fields(Network)}
    network_fields["call"] = lambda batch: Reply(function(batch))
    return Classifier(model.name, Network(**network_fields), model.card)
