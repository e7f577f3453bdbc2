"""Runs the attacks on many images side by side, so that their calls to the models share batches.

Each image's `ImageRun` is a generator that yields one call at a time. The scheduler puts the call
into the `BatchQueue` for its kind, runs batches on a few threads, and resumes the generator with
the output. Batches are formed by counts and never by the clock, so that a run repeats exactly.
"""

import contextvars
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.ascent_graph import ascent_graph
from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.classifiers.batch_sizes import BatchSizes, choose_sizes
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions, device_scope
from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.classifiers.fitting.surrogate import FittedSurrogate
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.core.graphs import Array, Columns
from prgf_tf.core.plan import GradientStrategy, Plan
from prgf_tf.core.requests import (
    Ascend,
    GradientsAndLogits,
    LogitsAndFeatures,
    SurrogateGradient,
    SurrogateLogits,
)
from prgf_tf.engine.batch_queue import (
    AscentQueue,
    BatchQueue,
    BatchUsage,
    PendingRequest,
    RequestBatch,
)
from prgf_tf.engine.counted_target import ModelCall, Scheduled, TargetGradientCall, TargetLogitsCall
from prgf_tf.engine.image_run import ImageRun
from prgf_tf.engine.job import Task
from prgf_tf.engine.request_handler import StepListener
from prgf_tf.results.result import Result

# Waiting rows are not split into shares smaller than this, since a single row would be padded.
_SMALLEST_SHARE = 2
# A run whose call had more rows than this is resumed at once, to free the memory of its probes.
_MOST_ROWS_KEPT_WAITING = 12


class Scheduler:
    """Runs the tasks of one job in this process. It implements `executor.Engine`.

    Attributes:
        gradients_taken: The number of points at which the surrogates' gradients were asked for.
    """

    def __init__(
        self,
        target: Classifier,
        surrogates: Sequence[Classifier],
        plan: Plan,
        device: DeviceOptions | None = None,
        listener: StepListener | None = None,
        clean_logits: dict[str, np.ndarray] | None = None,
    ) -> None:
        """Sets up a queue for each kind of call that the plan's attack can make.

        Args:
            target: The model that is attacked.
            surrogates: The models whose gradients guide a black-box attack. For a white-box attack
                it may hold a twin, whose gradient stands in for the target's.
            plan: The plan that the queues and batch sizes are made for.
            device: Any overrides of the batch sizes that suit the device.
            listener: A function that is told of each `Step`, for diagnostics.
            clean_logits: A cache of the target's logits for clean images, shared with other jobs.
        """
        self._target = target
        self._plan = plan
        self._listener = listener
        self._clean_logits = {} if clean_logits is None else clean_logits
        self._sizes = choose_sizes(plan, device or DeviceOptions(), target.network)

        # The keys are the types of the calls. Of two equally full queues, the earlier goes first.
        self._queues: dict[type, BatchQueue] = {}
        self._heads: list[Head | None] = []
        # The only surrogate of a white-box plan is a twin, which must guide no attack by queries.
        if surrogates and not plan.strategy:
            self._add_surrogate_queues(surrogates)
        self._queues[TargetLogitsCall] = self._target_queue(self._target_logits, self._sizes.scores)
        # Without these queues, no black-box attack can get at the target's gradient.
        if plan.strategy:
            model = surrogates[0] if plan.strategy.twin else target
            self._add_gradient_queues(model, plan.strategy)

        # A graph runs in a thread while the attacks prepare the next batch. Users' own functions
        # stay on the calling thread, and so does everything while a listener may call the target.
        uses_threads = target.network.is_graph and listener is None
        self._threads = ThreadPoolExecutor(self._sizes.threads) if uses_threads else None
        self._wanted_in_flight = self._sizes.batches_in_flight if uses_threads else 1

        self._in_flight: deque[tuple[type, RequestBatch, Future[Columns]]] = deque()
        self._ready_to_resume: deque[tuple[Scheduled[Result], Any]] = deque()  # with their replies
        self._finished: list[Result] = []
        self._active_runs = 0
        self._unanswered_rows = 0
        self.gradients_taken = 0

    @property
    def room(self) -> int:
        """Returns how many more tasks may be admitted now."""
        return self._sizes.images_at_once - self._active_runs

    @property
    def is_busy(self) -> bool:
        return self._active_runs > 0 or bool(self._finished)

    @property
    def xla_failure(self) -> str | None:
        """Returns why XLA could not compile the target, if it was tried and failed."""
        return self._target.forward.xla_failure if self._sizes.xla else None

    @property
    def usage(self) -> dict[str, BatchUsage]:
        """Returns how full the batches have been, by the class name of the call."""
        return {kind.__name__: queue.usage for kind, queue in self._queues.items()}

    def admit(self, task: Task) -> None:
        """Starts the task, and runs it up to its first call to a model."""
        self._active_runs += 1
        image_run = ImageRun(
            task.sample, task.plan, self._heads, self._listener, self._clean_logits
        )
        self._resume(image_run.run(), None)
        self._start_full_batches()

    def advance(self) -> list[Result]:
        """Completes one batch, unless results are already waiting, and returns the new results."""
        if not self._finished:
            self._fill_free_threads()
            self._complete_oldest_batch()
        finished = self._finished
        self._finished = []
        return finished

    def close(self) -> None:
        """Drops the batches that have not begun, and waits for those that have."""
        if self._threads:
            self._threads.shutdown(cancel_futures=True)

    # Setting up the queues

    def _add_surrogate_queues(self, surrogates: Sequence[Classifier]) -> None:
        """Adds the queues for the surrogates' gradients and logits, and notes their heads."""
        plan = self._plan
        self._heads = [
            each.head if isinstance(each, FittedSurrogate) else None for each in surrogates
        ]
        is_jpeg = plan.traits.defence == "jpeg"
        gradients = gradient_graph(surrogates, plan.shape, is_jpeg, plan.softness)
        self._queues[SurrogateGradient] = BatchQueue(gradients, self._sizes.gradients)
        self._queues[SurrogateLogits] = BatchQueue(gradients.logits, self._sizes.gradients)

    def _add_gradient_queues(self, model: Classifier, strategy: GradientStrategy) -> None:
        """Adds the queues of a white-box attack. `model` is the target or its twin."""
        plan = self._plan
        sizes = self._sizes
        gradients = target_gradient_graph(model, plan.shape, strategy.rewritten, strategy.layer)

        def gradients_and_logits(*columns: Array) -> Columns:
            # An attack gets the gradients, the logits that they are of, and the model's own logits.
            return gradients(*columns, shortcut=strategy.shortcut)[:3]

        self._queues[TargetGradientCall] = self._target_queue(gradients_and_logits, sizes.gradients)
        if plan.steps_in_graph:
            steps = ascent_graph(gradients, type(plan.threat))
            ascend = partial(steps, shortcut=strategy.shortcut, max_steps=sizes.steps_per_call)
            self._queues[Ascend] = AscentQueue(ascend, sizes.gradients)

    def _target_queue(self, evaluate: Callable[..., Columns], sizes: BatchSizes) -> BatchQueue:
        """Returns a queue for calls to the target.

        A randomised defence gets one call at a time, and is seeded from the call's last column.
        Its draws for one image then do not depend on the other images.
        """
        if not self._plan.traits.randomised:
            return BatchQueue(evaluate, sizes)

        def reseed_and_evaluate(*columns: Array) -> Columns:
            *inputs, seeds = columns
            self._target.network.reseed(seeds[0].tolist())
            return evaluate(*inputs)

        return BatchQueue(reseed_and_evaluate, sizes, one_request_a_batch=True)

    def _target_logits(self, points: Array) -> Columns:
        """Evaluates N flat images, which stay on the host or on the device, wherever they are."""
        reshape = np.reshape if isinstance(points, np.ndarray) else tf.reshape
        images = reshape(points, (-1, *self._plan.shape))
        return (self._target.logits(images, self._sizes.xla),)

    # Starting batches

    def _start_full_batches(self) -> None:
        """Starts each full batch at once, so that the threads work while the attacks compute."""
        if not self._threads:
            return
        for kind, queue in self._queues.items():
            while queue.fullness >= 1:
                self._start_batch(kind, queue.waiting_rows)

    def _fill_free_threads(self) -> None:
        """Shares the waiting rows out among new batches, full or not, until enough are running."""
        while len(self._in_flight) < self._wanted_in_flight:
            fewest_rows = _SMALLEST_SHARE if self._in_flight else 1
            ready = [
                kind for kind, queue in self._queues.items() if queue.waiting_rows >= fewest_rows
            ]
            if not ready:
                return
            kind = max(ready, key=self._priority)
            rows = self._queues[kind].waiting_rows
            share = rows // (self._wanted_in_flight - len(self._in_flight))
            self._start_batch(kind, share if share >= _SMALLEST_SHARE else rows)

    def _priority(self, kind: type) -> float:
        """Returns how urgent a queue is, from 0 to 1. One with a full batch comes first.

        Only a GPU gains by letting a batch fill up, so only there are partial batches ranked.
        """
        fullness = self._queues[kind].fullness
        if fullness >= 1:
            return 1
        return fullness if self._sizes.on_gpu else 0

    def _start_batch(self, kind: type, most_rows: int) -> None:
        """Hands the queue's next batch to a thread, or runs it now if there are no threads."""
        queue = self._queues[kind]
        batch = queue.take(most_rows)
        if self._threads:
            context = contextvars.copy_context()  # it holds the choice of device
            future = self._threads.submit(context.run, _run_on_chosen_device, queue, batch)
        else:
            future = Future()
            future.set_result(queue.run(batch))
        self._in_flight.append((kind, batch, future))

    # Resuming the images' runs

    def _complete_oldest_batch(self) -> None:
        """Waits for the oldest batch, and resumes the runs that have their replies."""
        kind, batch, future = self._in_flight.popleft()
        for pending in self._queues[kind].deliver(batch, future.result()):
            self._unanswered_rows -= pending.rows
            if pending.rows > _MOST_ROWS_KEPT_WAITING:
                self._resume(pending.owner, _reply_to(kind, pending.outputs()))
                self._start_full_batches()
            else:
                self._ready_to_resume.append((pending.owner, _reply_to(kind, pending.outputs())))

        # A run may draw many new probes when it is resumed, so the others wait until those fit.
        while self._ready_to_resume and self._unanswered_rows < self._sizes.rows_at_once:
            self._resume(*self._ready_to_resume.popleft())
            self._start_full_batches()

    def _resume(self, image_run: Scheduled[Result], reply: Any) -> None:
        """Sends a run its reply, and then queues its next call or keeps its result."""
        try:
            call = image_run.send(reply)
        except StopIteration as stop:
            self._finished.append(stop.value)
            self._active_runs -= 1
            return
        pending = PendingRequest(image_run, self._columns_of(call))
        self._queues[type(call)].add(pending)
        self._unanswered_rows += pending.rows
        if isinstance(call, SurrogateGradient):
            self.gradients_taken += len(call.weights)

    def _columns_of(self, call: ModelCall) -> Columns:
        """Returns the arrays of a call, in the order in which its queue's model takes them."""
        columns: Columns
        if isinstance(call, TargetLogitsCall):
            columns = (call.points,)
        elif isinstance(call, TargetGradientCall):
            columns = tuple(vars(call.request).values())
        else:
            return tuple(vars(call).values())
        if self._plan.traits.randomised:
            seeds = np.tile(call.seed, (columns[0].shape[0], 1))
            columns += (seeds,)
        return columns


def _reply_to(kind: type, outputs: Columns) -> Any:
    """Returns a model's output columns in the form that this kind of call expects."""
    if kind is TargetLogitsCall:
        (logits,) = outputs
        return logits
    if kind is SurrogateGradient:
        return GradientsAndLogits(*outputs)
    if kind is SurrogateLogits:
        return LogitsAndFeatures(*outputs)
    return outputs


def _run_on_chosen_device(queue: BatchQueue, batch: RequestBatch) -> Columns:
    """Runs a batch in a pool's thread, which does not inherit TensorFlow's device scope."""
    with device_scope():
        return queue.run(batch)
