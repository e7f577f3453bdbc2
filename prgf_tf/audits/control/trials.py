"""Short attacks on a few images, by which the control judges a way to the gradient."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.settings import GradientStrategy
from prgf_tf.audits.control.lines import Lines
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.checks.examination import evenly
from prgf_tf.classifiers.backward.target_gradient import (
    TargetGradientGraph,
    target_gradient_graph,
    why_no_gradient,
)
from prgf_tf.classifiers.device import DeviceOptions, choose_sizes
from prgf_tf.data.sample import Sample
from prgf_tf.engine.feeding import Task, feed_of
from prgf_tf.engine.runner import LocalExecutor
from prgf_tf.reports.result import Result
from prgf_tf.runs.job import Job

_IMAGES, _LARGE_IMAGES = 6, 4
_LEAST_AGREEMENT, CLEAR_AGREEMENT = 0.7, 0.85
_LEAST_DELIVERED, _MOST_DELIVERED = 0.1, 2.0
_STEP_FACTORS = (1, 1 / 4, 4, 16)  # a long step bends, and rounding swallows a short one
_DRAWS = 8  # of a random model, for one decision


class Prediction(NamedTuple):
    """How well the gradient tells what a step does."""

    is_sound: bool
    agreement: float  # the correlation of predicted and real changes, for random steps
    delivered: float | None  # the share of its predicted gain that its own step brings
    step: float


def control_images(plan: AuditPlan) -> int:
    return _LARGE_IMAGES if plan.has_large_images else _IMAGES


class Trials:
    def __init__(
        self, plan: AuditPlan, device: DeviceOptions, heartbeat: Callable[[], None] = lambda: None
    ) -> None:
        """`heartbeat` is called between batches, and may raise to end the control."""
        self.plan, self._executor, self._heartbeat = plan, LocalExecutor(device), heartbeat
        self._distances: dict[GradientStrategy, np.ndarray] = {}
        self._gradients: dict[GradientStrategy, np.ndarray] = {}
        self._agreements: dict[GradientStrategy, tuple[float, float]] = {}

    @cached_property
    def samples(self) -> list[Sample]:
        """Labelled by the target itself. Where there are few images, some come twice."""
        count = control_images(self.plan)
        images = evenly(self.plan.job.examination.images, count)
        labelled = zip(images, self.decide(images), strict=True)
        usable = [
            each for each in labelled if each[1] not in (None, self.plan.options.reject_class)
        ]
        chosen = (usable * count)[:count]
        return [Sample(f"control {i}", label, image) for i, (image, label) in enumerate(chosen)]

    @cached_property
    def lines(self) -> Lines:
        return Lines(self.plan, self.samples, self.decide)

    def graph(self, way: GradientStrategy) -> TargetGradientGraph:
        shape = self.plan.job.plan.shape
        return target_gradient_graph(self.plan.source_of(way), shape, way.rewritten, way.layer)

    def is_possible(self, way: GradientStrategy) -> bool:
        shape = self.plan.job.plan.shape
        return not why_no_gradient(self.plan.source_of(way), shape, [way.rewritten])

    def followed_logits(self, way: GradientStrategy, points: np.ndarray) -> np.ndarray:
        self._heartbeat()
        job = self.plan.job
        if way.layer is None:
            return job.target.logits(points.reshape(-1, *job.plan.shape))
        classes = np.zeros((len(points), job.target.num_classes), bool)
        return np.asarray(self.graph(way)(points, classes, classes, 0 * points[:, :1])[1])

    def decide(self, images: Sequence[np.ndarray]) -> list[int | None]:
        """The target's classes; None where its scores are not numbers."""
        job, decisions = self.plan.job, []
        size = choose_sizes(job.plan, self._executor.device, job.target.network.is_remote).batch
        for start in range(0, len(images), size):
            self._heartbeat()
            batch, total = np.array(images[start : start + size], np.float32), 0.0
            for draw in range(_DRAWS if job.plan.traits.answers_at_random else 1):
                job.target.network.reseed([draw])
                total = total + job.target.logits(batch)
            decisions += [
                int(r.argmax()) if np.isfinite(r).all() else None for r in np.array(total)
            ]
        return decisions

    def run(self, job: Job, samples: Sequence[Sample]) -> list[Result]:
        tasks = feed_of(map(job.task, samples))

        def feed(room: int) -> Iterable[Task]:
            self._heartbeat()
            return tasks(room)

        results = {result.image: result for result in self._executor.run(job, feed)}
        return [results[sample.name] for sample in samples]

    def distances(self, way: GradientStrategy, samples: Sequence[Sample]) -> np.ndarray:
        """To the examples that the gradient leads to, or else the largest that there is."""
        job = self.plan.white_box_job("trial", way, self.plan.ladder[-1:])
        results = self.run(job, samples)
        return np.array(
            [r.distance if r.status == "success" else job.plan.epsilon for r in results]
        )

    def distance(self, way: GradientStrategy) -> float:
        """Their geometric mean. It rests on decisions alone, which no defence can dress up."""
        return float(np.exp(np.log(np.maximum(self.own_distances(way), 1e-12)).mean()))

    def own_distances(self, way: GradientStrategy) -> np.ndarray:
        if way not in self._distances:
            self._distances[way] = self.distances(way, self.samples)
        return self._distances[way]

    def gradients(self, way: GradientStrategy) -> np.ndarray:
        """Of unit length, or zero."""
        if way not in self._gradients:
            job = self.plan.white_box_job("glance", replace(way, draws=1), self.plan.ladder[-1:])
            nothing = {"gradient": np.zeros(job.plan.dim)}
            results = self.run(job, self.samples)
            rows = np.array([(r.details or nothing)["gradient"] for r in results], np.float64)
            self._gradients[way] = _unit(rows)
        return self._gradients[way]

    def agreement(self, way: GradientStrategy) -> tuple[float, float]:
        """The correlation of predicted and real changes for random steps, and their size."""
        if way not in self._agreements:
            usual, best = self._usual_step(way), (-1.0, 0.0)
            for step in self._steps(usual, _STEP_FACTORS):
                if best[0] < CLEAR_AGREEMENT and step <= self.plan.largest_distance:
                    best = max(best, (self._correlation(way, step), step))
            self._agreements[way] = best
        return self._agreements[way]

    def prediction(self, way: GradientStrategy, stands_in: bool) -> Prediction:
        """`stands_in` for a gradient that is not the model's own."""
        agreement, step = self.agreement(way)
        # Behind rounding or JPEG, a random step brings mostly noise; the gradient's own does not.
        lengths = self._steps(self._usual_step(way), _STEP_FACTORS[:3])
        for length in lengths if stands_in and agreement < _LEAST_AGREEMENT else ():
            length = min(length, self.plan.largest_distance)
            # A decision that flips brings its whole jump, however gentle its stand-in is.
            most = np.inf if way.has_decisions else _MOST_DELIVERED
            if _LEAST_DELIVERED <= (share := self._delivered(way, length)) <= most:
                return Prediction(True, agreement, share, length)
        return Prediction(agreement >= _LEAST_AGREEMENT, agreement, None, step)

    def _steps(self, usual: float, factors: Sequence[float]) -> list[float]:
        """A random model may be fooled at once, and its noise drowns a step as short as that."""
        steps, epsilon = [factor * usual for factor in factors], self.plan.ladder[-1]
        is_drowned = self.plan.job.plan.traits.answers_at_random and max(steps) < epsilon
        return steps + [epsilon] * is_drowned

    def _delivered(self, way: GradientStrategy, step: float) -> float:
        results = self.run(self.plan.white_box_job("own_step", way, [step]), self.samples)
        gains = [[r.details["real"], r.details["predicted"]] for r in results if r.details]
        real, predicted = np.reshape(gains, (-1, 2)).sum(axis=0).tolist()
        return real / predicted if predicted > 0 else 0.0

    def _usual_step(self, way: GradientStrategy) -> float:
        """ε, or less where the images fall sooner."""
        return min(self.distance(way), self.plan.ladder[-1])

    def _correlation(self, way: GradientStrategy, step: float) -> float:
        results = self.run(self.plan.white_box_job("prediction", way, [step]), self.samples)
        correlations = []
        for details in filter(None, (result.details for result in results)):
            rows = np.array([details["predicted"], details["real"]])
            correlations.append(np.dot(*_unit(rows - rows.mean(axis=1, keepdims=True))))
        return float(np.nan_to_num(correlations).mean()) if correlations else 0.0


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
