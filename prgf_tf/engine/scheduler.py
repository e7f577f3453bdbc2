"""Runs many images' episodes side by side, so that their requests share batches."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.target_gradient import target_gradient_graph
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.device import DeviceOptions, choose_sizes
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.core.graphs import Array, Columns
from prgf_tf.core.plan import Plan
from prgf_tf.core.requests import (
    GradientsAndLogits,
    LogitsAndFeatures,
    SurrogateGradient,
    SurrogateLogits,
)
from prgf_tf.engine.answers import Observer
from prgf_tf.engine.batch_queue import Batch, BatchQueue, PendingRequest
from prgf_tf.engine.counted_target import Differentiate, Serving
from prgf_tf.engine.episode import Episode
from prgf_tf.engine.work import Task
from prgf_tf.fitting.surrogate import FittedSurrogate
from prgf_tf.reports.result import Result

_SMALLEST_SHARE = 2  # a single row would be padded


class Scheduler:
    """An `Engine`."""

    def __init__(
        self,
        target: Classifier,
        surrogates: Sequence[Classifier],
        plan: Plan,
        device: DeviceOptions | None = None,
        observer: Observer | None = None,
    ) -> None:
        self._target, self._plan, self._observer = target, plan, observer
        self._heads = [s.head if isinstance(s, FittedSurrogate) else None for s in surrogates]
        self._sizes = sizes = choose_sizes(
            plan, device or DeviceOptions(), target.network.is_remote
        )
        self._scores = self._target_queue(self._score, sizes.batch, sizes.xla)
        self._queues = [self._scores]
        self._answers: dict[BatchQueue, Callable[..., Any]] = {self._scores: lambda logits: logits}
        if strategy := plan.strategy:  # no other attack gets at this gradient
            model = surrogates[0] if strategy.twin else target
            gradients = target_gradient_graph(model, plan.shape, strategy.rewritten, strategy.layer)
            self._target_gradients = self._target_queue(
                lambda *request: gradients(*request, shortcut=strategy.shortcut)[:3],
                sizes.gradient_batch,
                few_sizes=True,
            )
            self._queues.append(self._target_gradients)
            self._answers[self._target_gradients] = lambda *answer: answer
        elif surrogates:
            is_jpeg, softness = plan.traits.defence == "jpeg", plan.softness
            guides = gradient_graph(surrogates, plan.shape, is_jpeg, softness)
            self._gradients = BatchQueue(guides, sizes.gradient_batch)
            self._logits = BatchQueue(guides.logits, sizes.gradient_batch)
            self._queues[:0] = self._gradients, self._logits
            self._answers |= {self._gradients: GradientsAndLogits, self._logits: LogitsAndFeatures}
        # A graph runs in a thread while the methods prepare the next batch. Users' own functions
        # stay on the calling thread, and so does everything while an observer calls the target.
        overlap = target.network.is_graph and observer is None
        self._width = sizes.batches_in_flight if overlap else 1
        self._threads = ThreadPoolExecutor(sizes.threads) if overlap else None
        self._in_flight: deque[tuple[BatchQueue, Batch, Future[Columns]]] = deque()
        self._finished: list[Result] = []
        self._active = 0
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

    def admit(self, task: Task) -> None:
        self._active += 1
        self._resume(Episode(*task, self._heads, self._observer).run(), None)
        self._queue_full_batches()

    def advance(self) -> list[Result]:
        """Completes one batch, unless results are already waiting, and returns the results."""
        if not self._finished:
            self._fill_free_threads()
            queue, batch, future = self._in_flight.popleft()
            for pending in queue.deliver(batch, future.result()):
                self._resume(pending.owner, self._answers[queue](*pending.answer()))
                self._queue_full_batches()
        finished, self._finished = self._finished, []
        return finished

    def close(self) -> None:
        if self._threads:
            self._threads.shutdown(cancel_futures=True)

    def _queue_full_batches(self) -> None:
        """At once, so that the threads have work while the methods take their time."""
        for queue in self._queues:
            while self._threads and queue.is_full:
                self._start(queue, queue.batch_size)

    def _fill_free_threads(self) -> None:
        """Shares out what is waiting. It goes by counts, not by the clock, so that runs repeat."""
        while (free := self._width - len(self._in_flight)) > 0:
            fewest = _SMALLEST_SHARE if self._in_flight else 1
            ready = [queue for queue in self._queues if queue.waiting_rows >= fewest]
            if not ready:
                return
            queue = next((queue for queue in ready if queue.is_full), ready[0])
            share = queue.waiting_rows // free
            self._start(queue, share if share >= _SMALLEST_SHARE else queue.waiting_rows)

    def _start(self, queue: BatchQueue, rows: int) -> None:
        batch = queue.take(rows)
        if self._threads:
            future = self._threads.submit(queue.run, batch)
        else:
            future = Future()
            future.set_result(queue.run(batch))
        self._in_flight.append((queue, batch, future))

    def _resume(self, episode: Serving[Result], answer: Any) -> None:
        try:
            request = episode.send(answer)
        except StopIteration as stop:
            self._finished.append(stop.value)
            self._active -= 1
            return
        if isinstance(request, SurrogateGradient):
            self.gradients_taken += len(request.weights)
            self._gradients.add(PendingRequest(episode, tuple(vars(request).values())))
            return
        if isinstance(request, SurrogateLogits):
            self._logits.add(PendingRequest(episode, (request.points,)))
            return
        if isinstance(request, Differentiate):
            queue, columns = self._target_gradients, tuple(vars(request.request).values())
        else:
            queue, columns = self._scores, (request.points,)
        if self._plan.traits.randomised:
            columns += (np.tile(request.seed, (columns[0].shape[0], 1)),)
        queue.add(PendingRequest(episode, columns))

    def _target_queue(
        self, evaluate: Callable[..., Columns], size: int, few_sizes: bool
    ) -> BatchQueue:
        """A randomised defence gets one request at a time, with its seed in the last column.

        `few_sizes` of batch are for kernels that are prepared anew for each.
        """

        def reseeded(*columns: Array) -> Columns:
            self._target.network.reseed(columns[-1][0].tolist())
            return evaluate(*columns[:-1])

        if self._plan.traits.randomised:
            return BatchQueue(reseeded, size, one_request_a_batch=True)
        return BatchQueue(evaluate, size, powers_of_two=few_sizes)

    def _score(self, points: Array) -> Columns:
        reshape = np.reshape if isinstance(points, np.ndarray) else tf.reshape
        return (self._target.logits(reshape(points, (-1, *self._plan.shape)), self._sizes.xla),)
