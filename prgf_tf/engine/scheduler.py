"""Runs many images' episodes side by side, so that their requests share batches."""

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
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions, scope
from prgf_tf.classifiers.fitting.surrogate import FittedSurrogate
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.sizes import BatchSizes, choose_sizes
from prgf_tf.core.graphs import Array, Columns
from prgf_tf.core.plan import GradientStrategy, Plan
from prgf_tf.core.requests import (
    Ascend,
    GradientsAndLogits,
    LogitsAndFeatures,
    SurrogateGradient,
    SurrogateLogits,
)
from prgf_tf.engine.batch_queue import AscentQueue, BatchQueue, PendingRequest, RequestBatch, Usage
from prgf_tf.engine.counted_target import Differentiate, Score, Serving
from prgf_tf.engine.image_run import ImageRun
from prgf_tf.engine.job import Task
from prgf_tf.engine.request_handler import StepListener
from prgf_tf.results.result import Result

_SMALLEST_SHARE = 2  # a single row would be padded
_FEW_ROWS = 12


class Scheduler:
    """An `Engine`."""

    def __init__(
        self,
        target: Classifier,
        surrogates: Sequence[Classifier],
        plan: Plan,
        device: DeviceOptions | None = None,
        listener: StepListener | None = None,
        clean_logits: dict[str, np.ndarray] | None = None,
    ) -> None:
        self._clean_logits = {} if clean_logits is None else clean_logits
        self._target, self._plan, self._listener = target, plan, listener
        # Beside a strategy, the only surrogate is a twin, which must guide no attack by queries.
        guiding = [] if plan.strategy else surrogates
        self._heads = [s.head if isinstance(s, FittedSurrogate) else None for s in guiding]
        device = device or DeviceOptions()
        self._sizes = sizes = choose_sizes(plan, device, target.network)
        # By the kind of request, with the type of its answer. The first are served first.
        self._queues: dict[type, tuple[BatchQueue, Callable[..., Any]]] = {}
        if guiding:
            is_jpeg = plan.traits.defence == "jpeg"
            guides = gradient_graph(surrogates, plan.shape, is_jpeg, plan.softness)
            self._queues[SurrogateGradient] = (
                BatchQueue(guides, sizes.gradients),
                GradientsAndLogits,
            )
            self._queues[SurrogateLogits] = (
                BatchQueue(guides.logits, sizes.gradients),
                LogitsAndFeatures,
            )
        self._queues[Score] = self._target_queue(self._score, sizes.scores), lambda logits: logits
        if strategy := plan.strategy:  # no other attack gets at this gradient
            self._open_gradient(surrogates[0] if strategy.twin else target, strategy)
        # A graph runs in a thread while the methods prepare the next batch. Users' own functions
        # stay on the calling thread, and so does everything while a listener calls the target.
        overlap = target.network.is_graph and listener is None
        self._width = sizes.batches_in_flight if overlap else 1
        self._threads = ThreadPoolExecutor(sizes.threads) if overlap else None
        self._in_flight: deque[tuple[type, RequestBatch, Future[Columns]]] = deque()
        self._finished: list[Result] = []
        self._answered: deque[tuple[Serving[Result], Any]] = deque()
        self._active = self._rows_asked = 0
        self.gradients_taken = 0

    @property
    def room(self) -> int:
        return self._sizes.images_at_once - self._active

    @property
    def is_busy(self) -> bool:
        return self._active > 0 or bool(self._finished)

    @property
    def xla_failure(self) -> str | None:
        return self._target.forward.xla_failure if self._sizes.xla else None

    @property
    def usage(self) -> dict[str, Usage]:
        return {kind.__name__: queue.usage for kind, (queue, _) in self._queues.items()}

    def admit(self, task: Task) -> None:
        self._active += 1
        self._resume(ImageRun(*task, self._heads, self._listener, self._clean_logits).run(), None)
        self._queue_full_batches()

    def advance(self) -> list[Result]:
        """Completes one batch, unless results are already waiting, and returns the results."""
        if not self._finished:
            self._fill_free_threads()
            kind, batch, future = self._in_flight.popleft()
            queue, answer = self._queues[kind]
            for pending in queue.deliver(batch, future.result()):
                self._rows_asked -= pending.rows
                self._answered.append((pending.owner, answer(*pending.answer())))
                if pending.rows > _FEW_ROWS:  # it holds its probes until it is resumed
                    self._resume(*self._answered.pop())
                    self._queue_full_batches()
            # The others may draw new probes when they are resumed, so they wait for room.
            while self._answered and self._rows_asked < self._sizes.rows_at_once:
                self._resume(*self._answered.popleft())
                self._queue_full_batches()
        finished, self._finished = self._finished, []
        return finished

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)

    def _open_gradient(self, model: Classifier, strategy: GradientStrategy) -> None:
        plan, sizes = self._plan, self._sizes
        gradients = target_gradient_graph(model, plan.shape, strategy.rewritten, strategy.layer)
        queue = self._target_queue(
            lambda *request: gradients(*request, shortcut=strategy.shortcut)[:3], sizes.gradients
        )
        self._queues[Differentiate] = queue, lambda *answer: answer
        if plan.steps_in_graph:
            steps = ascent_graph(gradients, type(plan.threat))
            ascend = partial(steps, shortcut=strategy.shortcut, max_steps=sizes.steps_a_call)
            self._queues[Ascend] = AscentQueue(ascend, sizes.gradients), lambda *answer: answer

    def _queue_full_batches(self) -> None:
        """At once, so that the threads have work while the methods take their time."""
        for kind, (queue, _) in self._queues.items():
            while self._threads and queue.fullness >= 1:
                self._start(kind, queue.waiting_rows)

    def _fill_free_threads(self) -> None:
        """Shares out what is waiting. It goes by counts, not by the clock, so that runs repeat."""
        while (free := self._width - len(self._in_flight)) > 0:
            fewest = _SMALLEST_SHARE if self._in_flight else 1
            ready = {k: q for k, (q, _) in self._queues.items() if q.waiting_rows >= fewest}
            if not ready:
                return
            # Only a GPU gains by waiting for a fuller batch.
            rank = float if self._sizes.on_gpu else int
            kind = max(ready, key=lambda kind: rank(min(ready[kind].fullness, 1)))
            share = (rows := ready[kind].waiting_rows) // free
            self._start(kind, share if share >= _SMALLEST_SHARE else rows)

    def _start(self, kind: type, rows: int) -> None:
        queue, _ = self._queues[kind]
        batch = queue.take(rows)
        if self._threads:
            future = self._threads.submit(contextvars.copy_context().run, _run, queue, batch)
        else:
            future = Future()
            future.set_result(queue.run(batch))
        self._in_flight.append((kind, batch, future))

    def _resume(self, episode: Serving[Result], answer: Any) -> None:
        try:
            request = episode.send(answer)
        except StopIteration as stop:
            self._finished.append(stop.value)
            self._active -= 1
            return
        kind, columns = type(request), tuple(vars(request).values())
        if kind is SurrogateGradient:
            self.gradients_taken += len(columns[1])
        if isinstance(request, Score | Differentiate):
            columns = (columns[0],) if kind is Score else tuple(vars(columns[0]).values())
            if self._plan.traits.randomised:
                columns += (np.tile(request.seed, (columns[0].shape[0], 1)),)
        self._queues[kind][0].add(pending := PendingRequest(episode, columns))
        self._rows_asked += pending.rows

    def _target_queue(self, evaluate: Callable[..., Columns], sizes: BatchSizes) -> BatchQueue:
        """A randomised defence gets one request at a time, with its seed in the last column."""

        def reseeded(*columns: Array) -> Columns:
            self._target.network.reseed(columns[-1][0].tolist())
            return evaluate(*columns[:-1])

        if self._plan.traits.randomised:
            return BatchQueue(reseeded, sizes, one_request_a_batch=True)
        return BatchQueue(evaluate, sizes)

    def _score(self, points: Array) -> Columns:
        reshape = np.reshape if isinstance(points, np.ndarray) else tf.reshape
        return (self._target.logits(reshape(points, (-1, *self._plan.shape)), self._sizes.xla),)


def _run(queue: BatchQueue, batch: RequestBatch) -> Columns:
    with scope():
        return queue.run(batch)
