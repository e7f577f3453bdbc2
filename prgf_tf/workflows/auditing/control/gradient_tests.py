"""Short attacks on a few images, by which the control judges a gradient's strategy."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.classifiers.backward.target_gradient import (
    TargetGradientGraph,
    target_gradient_graph,
    why_no_gradient,
)
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.attack import Attack
from prgf_tf.core.clock import Clock
from prgf_tf.core.goal import Label, predict
from prgf_tf.core.graphs import Columns
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, TargetGradient
from prgf_tf.data.dataset import Sample
from prgf_tf.engine.checks.model_probe import evenly_spaced
from prgf_tf.engine.executor import LocalExecutor, feed_from, run_tasks
from prgf_tf.engine.job import Job
from prgf_tf.results.result import Result
from prgf_tf.workflows.auditing.control import measurements
from prgf_tf.workflows.auditing.control.lines import Lines
from prgf_tf.workflows.auditing.plan import AuditPlan

_IMAGES, _LARGE_IMAGES = 6, 4
_LEAST_AGREEMENT, CLEAR_AGREEMENT = 0.7, 0.85
_LEAST_DELIVERED, _MOST_DELIVERED = 0.1, 2.0
_STEP_FACTORS = (1, 1 / 4, 4, 16)  # a long step bends, and rounding swallows a short one
_DRAWS = 8  # of a random model, for one decision

Measurement = Callable[[Problem], Asking[Any]]
_Labelled = tuple[np.ndarray, Label, np.ndarray]  # an image, the target's answer and its logits


class Prediction(NamedTuple):
    """How well the gradient tells what a step does."""

    is_sound: bool
    agreement: float  # the correlation of predicted and real changes, for random steps
    delivered: float | None  # the share of its predicted gain that its own step brings
    step: float


def control_images(plan: AuditPlan) -> int:
    return _LARGE_IMAGES if plan.has_large_images else _IMAGES


class GradientTests:
    """Measures on a few images how well a strategy's gradient works, and keeps the results."""

    def __init__(self, plan: AuditPlan, device: DeviceOptions, clock: Clock | None = None) -> None:
        """Any method raises `OutOfTime` between two batches when the `clock` has run out."""
        self.plan, self._executor, self._clock = plan, LocalExecutor(device), clock or Clock()
        self._batch = plan.sizes(device).scores.largest
        self._distances: dict[GradientStrategy, np.ndarray] = {}
        self._gradients: dict[GradientStrategy, np.ndarray] = {}
        self._agreements: dict[GradientStrategy, tuple[float, float]] = {}

    @cached_property
    def samples(self) -> list[Sample]:
        return [
            Sample(f"control {i}", label, image) for i, (image, label, _) in enumerate(self._chosen)
        ]

    @cached_property
    def _chosen(self) -> list[_Labelled]:
        """Labelled by the target itself. Where there are few images, some come twice."""
        count, images = control_images(self.plan), self.plan.setup.model_probe.images
        usable = self._open_to_attack(evenly_spaced(images, count))
        if len(usable) < count / 2:  # as where one of two classes is the attacker's aim
            usable = evenly_spaced(self._open_to_attack(list(images)), count)
        if not usable:
            own = islice(
                (s.pixels for s in self.plan.setup.samples() if s.pixels is not None), count
            )
            usable = self._open_to_attack(list(own))
        return (usable * count)[:count]

    def _open_to_attack(self, images: list[np.ndarray]) -> list[_Labelled]:
        plan, found = self.plan, []
        for image, logits in zip(images, self.logits(images), strict=True):
            label = predict(logits, plan.setup.traits.multi_label)
            is_answer = np.isfinite(logits).all() and label != plan.options.reject_class
            if is_answer and not plan.goal.is_met(logits, label):
                found.append((image, label, logits))
        return found

    @cached_property
    def lines(self) -> Lines:
        return Lines(self.plan, self.samples, [logits for *_, logits in self._chosen], self.logits)

    def graph(self, strategy: GradientStrategy) -> TargetGradientGraph:
        shape = self.plan.setup.shape
        return target_gradient_graph(
            self.plan.source_of(strategy), shape, strategy.rewritten, strategy.layer
        )

    def is_possible(self, strategy: GradientStrategy) -> bool:
        shape = self.plan.setup.shape
        return not why_no_gradient(self.plan.source_of(strategy), shape, [strategy.rewritten])

    def inside(self, strategy: GradientStrategy, points: np.ndarray) -> Columns:
        """The graph's answer where no gradient is asked for."""
        weights = np.zeros((len(points), self.plan.setup.target.num_classes))
        return self.graph(strategy).answer(TargetGradient.linear(points, weights))

    def followed_logits(self, strategy: GradientStrategy, points: np.ndarray) -> np.ndarray:
        if strategy.layer is None:
            return np.array(self.logits(list(points.reshape(-1, *self.plan.setup.shape))))
        self._clock.check()
        return np.asarray(self.inside(strategy, points)[1])

    def logits(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The target's, which need not be numbers. Those of a random one are a mean."""
        keys = list(map(_key, images))
        new = {
            key: image for key, image in zip(keys, images, strict=True) if key not in self._known
        }
        self._known.update(zip(new, self._ask(list(new.values())), strict=True))
        return [self._known[key] for key in keys]

    @cached_property
    def _known(self) -> dict[bytes, np.ndarray]:
        """It begins with what the checks have asked."""
        setup = self.plan.setup
        if not setup.is_checked or setup.traits.answers_at_random or setup.traits.defence:
            return {}
        images = setup.model_probe.images
        return dict(
            zip(map(_key, images), setup.model_probe.logits if len(images) else (), strict=True)
        )

    def _ask(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        target, rows = self.plan.setup.target, []
        for start in range(0, len(images), self._batch):
            self._clock.check()
            batch, draws = np.array(images[start : start + self._batch], np.float32), []
            for draw in range(_DRAWS if self.plan.setup.traits.answers_at_random else 1):
                target.network.reseed([draw])
                draws.append(target.logits(batch))
            rows += list(np.mean(draws, axis=0))
        return rows

    def run(self, job: Job, samples: Sequence[Sample]) -> list[Result]:
        results: dict[str, Result] = {}
        feed = feed_from(map(job.task, samples))
        with contextlib.closing(run_tasks(self._executor, job, feed)) as batches:
            for batch in batches:
                results |= {result.image: result for result in batch}
                self._clock.check()
        return [results[sample.name] for sample in samples]

    def measure(
        self,
        measurement: Measurement,
        strategy: GradientStrategy,
        size: float,
        samples: Sequence[Sample] | None = None,
    ) -> list[Result]:
        """What it returns for an image is in that image's `details`."""
        attack = Attack(measurement, sees="gradients", loss="cw", revision=1)
        job = self.plan.white_box_job(attack, strategy, [size])
        return self.run(job, self.samples if samples is None else samples)

    def distances(
        self, strategy: GradientStrategy, samples: Sequence[Sample], enough: float = 0.0
    ) -> np.ndarray:
        """To the examples that the gradient leads to, or else the largest that there is.

        An example within `enough` ends an image's search.
        """
        results = self.measure(
            partial(measurements.trial, enough=enough), strategy, self.plan.ladder[-1], samples
        )
        limit = self.plan.largest_distance
        return np.array([r.distance if r.status == "success" else limit for r in results])

    def distance(self, strategy: GradientStrategy) -> float:
        """Their geometric mean. It rests on decisions alone, which no defence can dress up."""
        return float(np.exp(np.log(np.maximum(self.own_distances(strategy), 1e-12)).mean()))

    def own_distances(self, strategy: GradientStrategy) -> np.ndarray:
        if strategy not in self._distances:
            self._distances[strategy] = self.distances(strategy, self.samples)
        return self._distances[strategy]

    def gradients(self, strategy: GradientStrategy) -> np.ndarray:
        """Of unit length, or zero."""
        if strategy not in self._gradients:
            single, nothing = (
                replace(strategy, draws=1),
                {"gradient": np.zeros(self.plan.setup.dim)},
            )
            results = self.measure(measurements.glance, single, self.plan.ladder[-1])
            rows = np.array([(r.details or nothing)["gradient"] for r in results], np.float64)
            self._gradients[strategy] = _unit(rows)
        return self._gradients[strategy]

    def agreement(self, strategy: GradientStrategy) -> tuple[float, float]:
        """The correlation of predicted and real changes for random steps, and their size."""
        if strategy not in self._agreements:
            usual, best = self._usual_step(strategy), (-1.0, 0.0)
            if self._may_be_linear(strategy):
                linear = self._correlation(measurements.linear_prediction, strategy, usual)
                best = (linear, usual) if linear >= CLEAR_AGREEMENT else best
            for step in self._steps(usual, _STEP_FACTORS):
                if best[0] < CLEAR_AGREEMENT and step <= self.plan.largest_distance:
                    agreement = self._correlation(measurements.prediction, strategy, step)
                    best = max(best, (agreement, step))
            self._agreements[strategy] = best
        return self._agreements[strategy]

    def prediction(self, strategy: GradientStrategy, stands_in: bool) -> Prediction:
        """`stands_in` for a gradient that is not the model's own."""
        agreement, step = self.agreement(strategy)
        # Behind rounding or JPEG, a random step brings mostly noise; the gradient's own does not.
        lengths = self._steps(self._usual_step(strategy), _STEP_FACTORS[:3])
        for length in lengths if stands_in and agreement < _LEAST_AGREEMENT else ():
            length = min(length, self.plan.largest_distance)
            # A decision that flips brings its whole jump, however gentle its stand-in is.
            most = np.inf if strategy.has_decisions else _MOST_DELIVERED
            if _LEAST_DELIVERED <= (share := self._delivered(strategy, length)) <= most:
                return Prediction(True, agreement, share, length)
        return Prediction(agreement >= _LEAST_AGREEMENT, agreement, None, step)

    def _steps(self, usual: float, factors: Sequence[float]) -> list[float]:
        """A random model may be fooled at once, and its noise drowns a step as short as that."""
        steps, epsilon = [factor * usual for factor in factors], self.plan.ladder[-1]
        is_drowned = self.plan.setup.traits.answers_at_random and max(steps) < epsilon
        return steps + [epsilon] * is_drowned

    def _delivered(self, strategy: GradientStrategy, step: float) -> float:
        results = self.measure(measurements.own_step, strategy, step)
        gains = [[r.details["real"], r.details["predicted"]] for r in results if r.details]
        real, predicted = np.reshape(gains, (-1, 2)).sum(axis=0).tolist()
        return real / predicted if predicted > 0 else 0.0

    def _usual_step(self, strategy: GradientStrategy) -> float:
        """ε, or less where the images fall sooner."""
        return min(self.distance(strategy), self.plan.ladder[-1])

    def _may_be_linear(self, strategy: GradientStrategy) -> bool:
        """Where gradients are expensive, a model that passes a harder test is spared the usual."""
        is_plain = replace(strategy, layer=None, rewritten=True) == GradientStrategy()
        return is_plain and self.plan.has_large_images and not self.plan.quantize

    def _correlation(
        self, measurement: Measurement, strategy: GradientStrategy, step: float
    ) -> float:
        results = self.measure(measurement, strategy, step)
        correlations = []
        for details in filter(None, (result.details for result in results)):
            rows = np.array([details["predicted"], details["real"]])
            correlations.append(np.dot(*_unit(rows - rows.mean(axis=1, keepdims=True))))
        return float(np.nan_to_num(correlations).mean()) if correlations else 0.0


def _key(image: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(image, np.float32).data).digest()


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
