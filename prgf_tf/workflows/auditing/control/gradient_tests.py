"""Measures on a few images how well a way of taking the gradient works.

Such a way is a `GradientStrategy`. `GradientTests` runs the generators of `measurements.py` for it,
and tells how near the adversarial examples are that it leads to, and whether it predicts what a
step does. The control chooses a strategy and judges it by these results.
"""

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
from prgf_tf.classifiers.network import Obstacles
from prgf_tf.core.attack import Attack
from prgf_tf.core.clock import Clock
from prgf_tf.core.goal import Label, predict
from prgf_tf.core.plan import GradientStrategy
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, TargetGradient
from prgf_tf.data.dataset import Sample
from prgf_tf.engine.checks.model_probe import evenly_spaced
from prgf_tf.engine.executor import LocalExecutor, feed_from, run_tasks
from prgf_tf.engine.job import Job
from prgf_tf.results.result import Result
from prgf_tf.workflows.auditing.control import measurements
from prgf_tf.workflows.auditing.control.boundary_lines import BoundaryLines
from prgf_tf.workflows.auditing.plan import AuditPlan

# The control has so many images, and fewer if they are large and costly. Both numbers must be even.
_CONTROL_IMAGES = 6
_CONTROL_IMAGES_IF_LARGE = 4

# A gradient passes if the changes that it predicts have this correlation with the real ones.
_MIN_CORRELATION = 0.7
# From this correlation on, a gradient is so clearly sound that nothing better is looked for.
_CLEAR_CORRELATION = 0.85
# Random steps are tried at these multiples of the usual size, since a long step bends and rounding
# swallows a short one.
_RANDOM_STEP_FACTORS = (1, 1 / 4, 4, 16)

# In the weaker test, the gradient's own step must bring at least this share of its predicted gain.
_MIN_DELIVERED_SHARE = 0.1
# It must bring no more than this, or else the gradient does not explain the gain.
_MAX_DELIVERED_SHARE = 2.0
# That step is tried at these multiples of the usual size.
_GRADIENT_STEP_FACTORS = (1, 1 / 4, 4)

# The logits of a model that answers at random are the mean of so many draws.
_DRAWS_PER_DECISION = 8

_Measurement = Callable[[Problem], Asking[Any]]


class StepAgreement(NamedTuple):
    """This is the correlation of predicted and real changes, for random steps of a given size."""

    correlation: float
    step_size: float


class PredictionTest(NamedTuple):
    """This is the outcome of the test whether a gradient predicts what a step does.

    Attributes:
        is_sound: Whether the gradient has passed.
        correlation: That of the predicted and the real changes, for random steps.
        delivered_share: The share of its predicted gain that the gradient's own step brings. It is
            None unless the gradient has passed by that weaker test.
        step_size: The size of the steps that decided the test.
    """

    is_sound: bool
    correlation: float
    delivered_share: float | None
    step_size: float


class _ControlImage(NamedTuple):
    """This is an image with the target's own answer as its label, and the logits of that."""

    pixels: np.ndarray
    label: Label
    logits: np.ndarray


def count_control_images(plan: AuditPlan) -> int:
    return _CONTROL_IMAGES_IF_LARGE if plan.has_large_images else _CONTROL_IMAGES


class GradientTests:
    """Tests gradient strategies on the control's images, and keeps the results for later calls.

    With a `clock`, any method may raise `OutOfTime` between two batches.
    """

    def __init__(self, plan: AuditPlan, device: DeviceOptions, clock: Clock | None = None) -> None:
        self.plan = plan
        self._executor = LocalExecutor(device)
        self._clock = clock or Clock()
        self._batch_size = plan.batch_sizes(device).scores.largest
        self._distances: dict[GradientStrategy, np.ndarray] = {}
        self._gradients: dict[GradientStrategy, np.ndarray] = {}
        self._agreements: dict[GradientStrategy, StepAgreement] = {}

    # The control's images.

    @cached_property
    def samples(self) -> list[Sample]:
        """The control's images, labelled by the target itself. There are none if none is usable."""
        return [
            Sample(f"control {index}", image.label, image.pixels)
            for index, image in enumerate(self._images)
        ]

    @cached_property
    def lines(self) -> BoundaryLines:
        """The lines from the control's images across the decision boundary."""
        logits = [image.logits for image in self._images]
        return BoundaryLines(self.plan, self.samples, logits, self._target_logits)

    @cached_property
    def _images(self) -> list[_ControlImage]:
        """The images are spread over those that the checks saw. If few are usable, they repeat."""
        setup = self.plan.setup
        count = count_control_images(self.plan)
        checked_images = setup.model_probe.images
        usable = self._attackable(evenly_spaced(checked_images, count))
        if len(usable) < count / 2:  # This happens where the goal is to reach one of two classes.
            usable = evenly_spaced(self._attackable(list(checked_images)), count)
        if not usable:
            readable = (sample.pixels for sample in setup.samples() if sample.pixels is not None)
            usable = self._attackable(list(islice(readable, count)))
        return (usable * count)[:count]

    def _attackable(self, images: list[np.ndarray]) -> list[_ControlImage]:
        """Returns the images that get a proper answer, and one that does not meet the goal yet."""
        plan = self.plan
        attackable = []
        for image, logits in zip(images, self._target_logits(images), strict=True):
            label = predict(logits, plan.setup.traits.multi_label)
            is_proper_answer = np.isfinite(logits).all() and label != plan.options.reject_class
            if is_proper_answer and not plan.goal.is_met(logits, label):
                attackable.append(_ControlImage(image, label, logits))
        return attackable

    # What a strategy's graph shows.

    def has_gradient(self, strategy: GradientStrategy) -> bool:
        """Returns whether the strategy's model can be differentiated in the way it asks for."""
        model = self.plan.gradient_model(strategy)
        return not why_no_gradient(model, self.plan.setup.shape, [strategy.rewritten])

    def obstacles(self, strategy: GradientStrategy) -> Obstacles:
        """Returns the operations that stand in the gradient's way in the strategy's graph."""
        self.clean_gradients(strategy)  # Those of a PyTorch module show only once it has run.
        return self._graph(strategy).obstacles

    def clean_gradients(self, strategy: GradientStrategy) -> np.ndarray:
        """Returns a flattened gradient for each control image, with a length of 1, or else 0."""
        if strategy not in self._gradients:
            single_draw = replace(strategy, draws=1)
            results = self._measure(
                measurements.clean_gradient, single_draw, self.plan.largest_epsilon, self.samples
            )
            zeros = np.zeros(self.plan.setup.dim)
            rows = [result.details["gradient"] if result.details else zeros for result in results]
            self._gradients[strategy] = _normalize_rows(np.array(rows, np.float64))
        return self._gradients[strategy]

    def followed_logits(self, strategy: GradientStrategy, points: np.ndarray) -> np.ndarray:
        """Returns the N×K scores that the strategy differentiates, at N flattened images."""
        if strategy.layer is None:
            return np.array(self._target_logits(list(points.reshape(-1, *self.plan.setup.shape))))
        self._clock.check()
        _, followed, _, _ = self._forward_pass(strategy, points)
        return np.asarray(followed)

    def logits_and_inner_scores(self, strategy: GradientStrategy) -> tuple[np.ndarray, np.ndarray]:
        """Returns the N×K logits of the control's images, and their N×L×K inner scores.

        Those are the L values on the way to the model's output that have the shape of its scores.
        A strategy's `layer` is an index among them.
        """
        pixels = np.array([sample.pixels for sample in self.samples])
        pairs = pixels.reshape(-1, 2, self.plan.setup.dim)
        outputs = [self._forward_pass(strategy, pair) for pair in pairs]
        _, _, logits, inner_scores = zip(*outputs, strict=True)
        # A PyTorch module may branch, and so have more layers for one pair than for another.
        layers = min(scores.shape[1] for scores in inner_scores)
        common_scores = [scores[:, :layers] for scores in inner_scores]
        return np.concatenate(logits), np.concatenate(common_scores)

    def _graph(self, strategy: GradientStrategy) -> TargetGradientGraph:
        model = self.plan.gradient_model(strategy)
        shape = self.plan.setup.shape
        return target_gradient_graph(model, shape, strategy.rewritten, strategy.layer)

    def _forward_pass(self, strategy: GradientStrategy, points: np.ndarray) -> Sequence[Any]:
        """Returns gradients of zero, the followed scores, the logits and the inner scores."""
        weights = np.zeros((len(points), self.plan.setup.target.num_classes))
        return self._graph(strategy).answer(TargetGradient.linear(points, weights))

    # How near the examples are that a strategy leads to.

    def search_distances(
        self, strategy: GradientStrategy, samples: Sequence[Sample], enough: float = 0.0
    ) -> np.ndarray:
        """Returns each image's distance to the example that a brief search finds for it.

        An example within `enough` ends an image's search. An image without any example gets the
        largest distance that there is.
        """
        search = partial(measurements.nearest_example, enough=enough)
        results = self._measure(search, strategy, self.plan.largest_epsilon, samples)
        largest = self.plan.largest_distance
        return np.array(
            [result.distance if result.status == "success" else largest for result in results]
        )

    def control_distances(self, strategy: GradientStrategy) -> np.ndarray:
        """Returns the `search_distances` of the control's own images."""
        if strategy not in self._distances:
            self._distances[strategy] = self.search_distances(strategy, self.samples)
        return self._distances[strategy]

    def mean_distance(self, strategy: GradientStrategy) -> float:
        """Returns the geometric mean of the `control_distances`.

        It rests on the target's decisions alone, which no defence can fake as it can fake scores.
        """
        distances = np.maximum(self.control_distances(strategy), 1e-12)
        return float(np.exp(np.log(distances).mean()))

    # Whether a strategy's gradient predicts what a step does.

    def predicts_clearly(self, strategy: GradientStrategy) -> bool:
        """Returns whether the gradient predicts random steps so well that it needs no help."""
        return self._agreement(strategy).correlation >= _CLEAR_CORRELATION

    def test_prediction(self, strategy: GradientStrategy, has_workaround: bool) -> PredictionTest:
        """Tests whether the gradient predicts what a step does.

        Behind rounding or JPEG, a random step brings mostly noise, while the gradient's own step
        does not. So a gradient that `has_workaround` may also pass by its own step alone.
        """
        correlation, step_size = self._agreement(strategy)
        if correlation >= _MIN_CORRELATION:
            return PredictionTest(True, correlation, None, step_size)
        if has_workaround:
            # A decision that flips brings its whole jump, however gentle its soft stand-in is.
            max_share = np.inf if strategy.has_decisions else _MAX_DELIVERED_SHARE
            for size in self._step_sizes(strategy, _GRADIENT_STEP_FACTORS):
                size = min(size, self.plan.largest_distance)
                share = self._delivered_share(strategy, size)
                if _MIN_DELIVERED_SHARE <= share <= max_share:
                    return PredictionTest(True, correlation, share, size)
        return PredictionTest(False, correlation, None, step_size)

    def _agreement(self, strategy: GradientStrategy) -> StepAgreement:
        if strategy not in self._agreements:
            self._agreements[strategy] = self._find_best_agreement(strategy)
        return self._agreements[strategy]

    def _find_best_agreement(self, strategy: GradientStrategy) -> StepAgreement:
        """Tries random steps of several sizes until one agrees clearly, and returns the best."""
        if self._may_try_linear_test(strategy):
            usual_size = self._usual_step_size(strategy)
            linear = self._correlation(
                measurements.predict_random_steps_linearly, strategy, usual_size
            )
            if linear >= _CLEAR_CORRELATION:
                return StepAgreement(linear, usual_size)

        best = StepAgreement(correlation=-1.0, step_size=0.0)
        for size in self._step_sizes(strategy, _RANDOM_STEP_FACTORS):
            if best.correlation < _CLEAR_CORRELATION and size <= self.plan.largest_distance:
                correlation = self._correlation(measurements.predict_random_steps, strategy, size)
                best = max(best, StepAgreement(correlation, size))
        return best

    def _may_try_linear_test(self, strategy: GradientStrategy) -> bool:
        """Returns whether to begin with the linear test, which is harder but takes one gradient.

        That pays on large images, whose gradients are expensive. A model that passes it is spared
        the usual test.
        """
        is_plain = replace(strategy, layer=None, rewritten=True) == GradientStrategy()
        return is_plain and self.plan.has_large_images and not self.plan.quantize

    def _usual_step_size(self, strategy: GradientStrategy) -> float:
        """Returns the largest ε, or the distance at which the images are fooled if that is less."""
        return min(self.mean_distance(strategy), self.plan.largest_epsilon)

    def _step_sizes(self, strategy: GradientStrategy, factors: Sequence[float]) -> list[float]:
        """Returns the sizes of step to try, which are these multiples of the usual one."""
        usual_size = self._usual_step_size(strategy)
        sizes = [factor * usual_size for factor in factors]
        # A random model may be fooled at once, and its noise drowns a step as short as that.
        if self.plan.setup.traits.answers_at_random and max(sizes) < self.plan.largest_epsilon:
            sizes.append(self.plan.largest_epsilon)
        return sizes

    def _correlation(
        self, measurement: _Measurement, strategy: GradientStrategy, step_size: float
    ) -> float:
        """Returns the correlation of predicted and real changes, as a mean over the images."""
        correlations = []
        for result in self._measure(measurement, strategy, step_size, self.samples):
            if result.details:
                rows = np.array([result.details["predicted"], result.details["real"]])
                predicted, real = _normalize_rows(rows - rows.mean(axis=1, keepdims=True))
                correlations.append(np.dot(predicted, real))
        return float(np.nan_to_num(correlations).mean()) if correlations else 0.0

    def _delivered_share(self, strategy: GradientStrategy, step_size: float) -> float:
        """Returns the real gain of the gradient's own steps over their predicted gain."""
        results = self._measure(
            measurements.predict_gradient_step, strategy, step_size, self.samples
        )
        gains = [
            [result.details["real"], result.details["predicted"]]
            for result in results
            if result.details
        ]
        real, predicted = np.reshape(gains, (-1, 2)).sum(axis=0).tolist()
        return real / predicted if predicted > 0 else 0.0

    # Running the engine, and asking the target.

    def run(self, job: Job, samples: Sequence[Sample]) -> list[Result]:
        """Runs a job in this process, and returns a result for each of the samples, in order."""
        results: dict[str, Result] = {}
        feed = feed_from(map(job.task, samples))
        with contextlib.closing(run_tasks(self._executor, job, feed)) as batches:
            for batch in batches:
                results |= {result.image: result for result in batch}
                self._clock.check()
        return [results[sample.name] for sample in samples]

    def _measure(
        self,
        measurement: _Measurement,
        strategy: GradientStrategy,
        epsilon: float,
        samples: Sequence[Sample],
    ) -> list[Result]:
        """Runs a measurement like an attack. What it returns becomes each result's `details`."""
        attack = Attack(measurement, sees="gradients", loss="cw", revision=1)
        return self.run(self.plan.white_box_job(attack, strategy, [epsilon]), samples)

    def _target_logits(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns the target's logits, which may be NaN, and asks about no image twice."""
        known = self._logits_by_digest
        digests = [_digest(image) for image in images]
        pairs = zip(digests, images, strict=True)
        unknown = {digest: image for digest, image in pairs if digest not in known}
        known.update(zip(unknown, self._ask_target(list(unknown.values())), strict=True))
        return [known[digest] for digest in digests]

    @cached_property
    def _logits_by_digest(self) -> dict[bytes, np.ndarray]:
        """The cache of `_target_logits`, which starts with the answers that the checks have got.

        Those do not count for a random target. Nor do they for a defended one, as the checks ask
        the model without its defence.
        """
        setup = self.plan.setup
        if not setup.is_checked or setup.traits.answers_at_random or setup.traits.defence:
            return {}
        images = setup.model_probe.images
        if len(images) == 0:
            return {}
        return dict(zip(map(_digest, images), setup.model_probe.logits, strict=True))

    def _ask_target(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Returns a row of logits for each image. A random target's is a mean over draws."""
        setup = self.plan.setup
        draws = _DRAWS_PER_DECISION if setup.traits.answers_at_random else 1
        rows = []
        for start in range(0, len(images), self._batch_size):
            self._clock.check()
            batch = np.array(images[start : start + self._batch_size], np.float32)
            logits_by_draw = []
            for draw in range(draws):
                setup.target.network.reseed([draw])
                logits_by_draw.append(setup.target.logits(batch))
            rows += list(np.mean(logits_by_draw, axis=0))
        return rows


def _digest(image: np.ndarray) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(image, np.float32).data).digest()


def _normalize_rows(rows: np.ndarray) -> np.ndarray:
    """Returns the rows scaled to a length of 1. A row of zeros stays as it is."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
