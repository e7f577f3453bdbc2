"""Defines `GradientOracle`, through which a white-box attack sees the model on one image.

Before any attack, the audit's control chooses a `GradientStrategy` that gets past what hides the
model's gradient. The oracle applies that strategy, so that the attacks need not. A strategy may
differentiate other logits than the target's output, namely those of an earlier layer or of a
smooth twin model. Whichever logits are differentiated are called the *followed* ones.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from prgf_tf.core.ascent import INVALID_MARGIN, rounding_slack
from prgf_tf.core.graphs import Array, Columns
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Probe, TargetGradient, Verify
from prgf_tf.core.threat import is_within, on_grey_levels

# As a candidate class, this stands for the soft maximum of all classes that would meet the goal.
# An attack toward it follows whichever of them rises.
ANY_CLASS = -1

# A target class must overtake all other classes, so the loss takes their soft maximum. Its
# sharpness is this number over the clean gap, which makes it independent of the logits' scale.
_TARGETED_SHARPNESS = 300.0
# A random model counts as fooled only if its mean margin is this many standard deviations above 0.
_REQUIRED_DEVIATIONS = 0.6
# Widens the radius in which a point is rounded, so that the nearest 8-bit image lies safely inside.
_ROUNDING_ALLOWANCE = 1.001


@dataclass(frozen=True)
class GradientSample:
    """Holds the model's output and gradient at N points, with a row for each point.

    Attributes:
        points: The N×D points as the target got them, which may be rounded to 8 bits.
        gradients: The N×D gradients of the margin of each point's candidate class.
        class_margins: The N×classes margins in the followed logits. A correct class has -inf.
        logits: The target's own N×classes logits.
        top_margins: The N highest margins in the target's own logits. They are positive where the
            target is fooled.
    """

    points: np.ndarray
    gradients: np.ndarray
    class_margins: np.ndarray
    logits: np.ndarray
    top_margins: np.ndarray

    @cached_property
    def slack(self) -> np.ndarray:
        """The margin that each point must exceed, so that rounding cannot undo its success."""
        return rounding_slack(self.logits)

    @cached_property
    def is_clear_success(self) -> np.ndarray:
        """Whether each point fools the target by more than the slack."""
        return self.top_margins > self.slack

    def select(self, indices: np.ndarray) -> "GradientSample":
        """Returns the sample of the points at these indices."""
        return GradientSample(*(getattr(self, column.name)[indices] for column in fields(self)))

    def candidate_margins(self, candidate_classes: np.ndarray) -> np.ndarray:
        """Returns the margin of each point's own candidate class, given one class a point."""
        margins = self.class_margins[np.arange(len(candidate_classes)), candidate_classes]
        return np.where(candidate_classes == ANY_CLASS, self.class_margins.max(axis=1), margins)


class GradientOracle:
    """Asks the engine for gradients and margins on one image, and tracks the nearest example.

    The methods that need the model are generators of requests. Call them with `yield from`.

    Attributes:
        epsilons: The audit's list of ε, in ascending order.
        ball: The largest region that the attack may search.
        center: The clean image as a point.
        best_distance: The distance of the nearest verified example, or infinity if there is none.
        has_seen_slope: Whether any gradient so far was not all zeros.
        steps_in_graph: Whether ascent steps are taken in the target's graph, or else on the host.
        correct_classes: The indices of the classes that the attack must overtake.
        clean_gap: How far the clean image is from meeting the goal, in logits.
    """

    def __init__(self, problem: Problem) -> None:
        assert problem.plan.strategy
        self.problem = problem
        self.strategy = problem.plan.strategy
        self.epsilons = problem.plan.epsilons
        self.rng = problem.rng
        self.ball = problem.ball
        self.center = problem.ball.center
        self.best_distance = math.inf
        self.has_seen_slope = False
        self.steps_in_graph = problem.plan.steps_in_graph
        self.correct_classes = problem.objective.correct_classes(problem.classes)
        self._is_correct = np.isin(np.arange(problem.classes), self.correct_classes)
        self.is_targeted = problem.objective.target_class is not None
        self.clean_gap = abs(float(self.class_margins_in(problem.start.logits[None]).max()))
        self._sharpness = 1.0
        if self.is_targeted:
            self._sharpness = _TARGETED_SHARPNESS / max(self.clean_gap, 1e-6)

    @property
    def follows_target_logits(self) -> bool:
        """Whether the gradient is that of the target's output, not of a twin or an inner layer."""
        return not self.strategy.twin and self.strategy.layer is None

    @property
    def wants_smallest_epsilon(self) -> bool:
        """Whether the image's smallest ε is wanted, or only a decision at each ε of the list."""
        return "search" not in self.problem.plan.settings.without

    def sample(
        self,
        points: np.ndarray,
        candidate_classes: np.ndarray,
        radii: np.ndarray,
        softness: Array = 0.0,
    ) -> Asking[GradientSample]:
        """Returns the model's output at each point, with the gradient toward its candidate class.

        Args:
            points: N×D points.
            candidate_classes: A class, or `ANY_CLASS`, for each point.
            radii: The radius within which each point lies. Rounding to 8 bits keeps to it, and it
                scales the noise over which the strategy may average.
            softness: The softness of ReLU's derivative, for all points or for each.
        """
        if self.problem.plan.quantize:
            pairs = zip(points, radii, strict=True)
            points = np.stack([self._round_to_8_bits(point, radius) for point, radius in pairs])
        rising, falling, _, _ = self.loss_terms(candidate_classes)
        request = TargetGradient.between(points, rising, falling, softness, self._sharpness)
        gradients, followed, logit_draws = yield from self._average_draws(request, radii)
        if self.strategy.twin:  # those logits were the twin's, but the target decides success
            for index in range(len(logit_draws)):
                logit_draws[index] = yield Probe(points)
        if not self.has_seen_slope:
            self.has_seen_slope = bool(gradients.any())

        if self.problem.plan.traits.answers_at_random:
            sample = self._sample_of_random_model(points, gradients, followed, logit_draws)
        else:
            sample = self._sample_of_fixed_model(points, gradients, followed, logit_draws[0])
        if self.strategy.has_decisions:
            return self._with_ties_decided(sample)
        return sample

    def class_margins_at(self, points: np.ndarray) -> Asking[np.ndarray]:
        """Returns the N×classes margins in the followed logits at N points.

        Where those are the target's own logits, this costs no gradient.
        """
        if self.follows_target_logits:
            logits = yield Probe(points)
            return self.class_margins_in(logits)
        any_class = np.full(len(points), ANY_CLASS)
        sample = yield from self.sample(points, any_class, self.ball.distances(points))
        return sample.class_margins

    def verify(self, point: np.ndarray) -> Asking[bool]:
        """Submits a point as an example, and returns whether the target itself confirms it."""
        is_confirmed = yield Verify(point[None])
        if is_confirmed:
            distance = float(self.ball.distances(point[None])[0])
            self.best_distance = min(self.best_distance, distance)
        return is_confirmed

    def is_fooled_at(self, epsilon: float) -> bool:
        """Returns whether a verified example lies within `epsilon`."""
        return is_within(self.best_distance, epsilon)

    def undecided_epsilons(self) -> list[float]:
        """Returns the values of ε at which the image has not been fooled yet."""
        return [epsilon for epsilon in self.epsilons if not self.is_fooled_at(epsilon)]

    def class_margins_in(self, logits: np.ndarray) -> np.ndarray:
        """Returns the margins for N×classes logits, in the same shape.

        A correct class gets -inf, and a margin that is not finite becomes `INVALID_MARGIN`.
        """
        margins = logits - logits[:, self.correct_classes].max(axis=1, keepdims=True)
        margins[~np.isfinite(margins)] = INVALID_MARGIN
        margins[:, self.correct_classes] = -np.inf
        return margins

    def margin_slopes(self, sample: GradientSample) -> np.ndarray:
        """Returns how fast each point's margin would rise with the radius in a linear model."""
        return self.ball.slopes(sample.points, sample.gradients)

    def random_offsets(self, radii: np.ndarray) -> np.ndarray:
        """Returns a random change of the image within each radius, one a row."""
        return self.ball.random_changes(self.rng, radii)

    def loss_terms(self, candidate_classes: np.ndarray) -> Columns:
        """Returns the loss toward each of N candidate classes, as the last fields of an `Ascend`.

        Those are N×classes masks of the classes to raise, the classes to lower and the correct
        classes, and the N×1 sharpness of the soft maximum over the classes to lower.
        """
        rising = np.arange(len(self._is_correct)) == candidate_classes[:, None]
        rising[candidate_classes == ANY_CLASS] = ~self._is_correct
        if self.strategy.ignores_top:  # the correct class's score misleads, so lower the others
            falling = ~(rising | self._is_correct)
        else:
            falling = self._is_correct & ~rising
        sharpness = np.full((len(candidate_classes), 1), self._sharpness, np.float32)
        return rising, falling, np.broadcast_to(self._is_correct, rising.shape), sharpness

    def _average_draws(
        self, request: TargetGradient, radii: np.ndarray
    ) -> Asking[tuple[np.ndarray, np.ndarray, list[np.ndarray]]]:
        """Returns the mean gradients and followed logits over the strategy's draws.

        The third result lists the model's own logits: those of every draw for a random model, and
        otherwise those of the first alone, which is taken at the points themselves.
        """
        gradients, followed, logits = yield request
        logit_draws = [logits]
        # Each draw is a request of its own, since the rows of a batch may share their randomness.
        for count in range(2, self.strategy.draws + 1):
            nearby = request.points
            if self.strategy.spread:
                nearby = nearby + self.strategy.spread * self.random_offsets(radii)
            new_gradients, new_followed, logits = yield replace(request, points=nearby.clip(0, 1))
            gradients = gradients + (new_gradients - gradients) / count
            followed = followed + (new_followed - followed) / count
            if self.problem.plan.traits.answers_at_random:
                logit_draws.append(logits)
        return gradients, followed, logit_draws

    def _sample_of_fixed_model(
        self, points: np.ndarray, gradients: np.ndarray, followed: np.ndarray, logits: np.ndarray
    ) -> GradientSample:
        """Returns the sample for a model that always gives the same output for the same input."""
        followed_margins = self.class_margins_in(followed)
        if self.follows_target_logits and self.strategy.draws == 1:
            own_margins = followed_margins
        else:
            own_margins = self.class_margins_in(logits)
        return GradientSample(points, gradients, followed_margins, logits, own_margins.max(axis=1))

    def _sample_of_random_model(
        self,
        points: np.ndarray,
        gradients: np.ndarray,
        followed: np.ndarray,
        logit_draws: list[np.ndarray],
    ) -> GradientSample:
        """Returns a sample whose margins are lowered, so that a lucky draw is no success."""
        margin_draws = np.array([self.class_margins_in(draw).max(axis=1) for draw in logit_draws])
        penalty = _REQUIRED_DEVIATIONS * margin_draws.std(axis=0)
        # The penalty is on the scale of the target's own logits, and does not apply to others.
        followed_penalty = penalty if self.follows_target_logits else np.zeros_like(penalty)
        followed_margins = self.class_margins_in(followed) - followed_penalty[:, None]
        mean_logits = np.mean(logit_draws, axis=0)
        top_margins = margin_draws.mean(axis=0) - penalty
        return GradientSample(points, gradients, followed_margins, mean_logits, top_margins)

    def _with_ties_decided(self, sample: GradientSample) -> GradientSample:
        """Counts a tie of votes as a clear success where `argmax` picks a class that is wrong."""
        picks_wrong_class = ~self._is_correct[sample.logits.argmax(axis=1)]
        wins_a_tie = (sample.top_margins == 0) & picks_wrong_class
        top_margins = np.where(wins_a_tie, 2 * sample.slack, sample.top_margins)
        return replace(sample, top_margins=top_margins)

    def _round_to_8_bits(self, point: np.ndarray, radius: float) -> np.ndarray:
        """Returns the point on 8-bit grey levels, within the radius.

        The clean image may itself lie between grey levels. A radius that holds no 8-bit image is
        therefore widened until it holds the nearest.
        """
        to_nearest_levels = float(self.ball.distances(on_grey_levels(self.center[None]))[0])
        radius = max(float(radius), _ROUNDING_ALLOWANCE * to_nearest_levels)
        return replace(self.ball, epsilon=radius).round(point)


def clean_class_margins(oracle: GradientOracle) -> Asking[np.ndarray]:
    """Returns the clean image's margins in the followed logits, one value a class.

    This asks the model only if those differ from the logits that came with the problem.
    """
    (margins,) = oracle.class_margins_in(oracle.problem.start.logits[None])
    if oracle.follows_target_logits and oracle.strategy.draws <= 1:
        return margins
    runner_up = np.array([margins.argmax()])
    sample = yield from oracle.sample(oracle.center[None], runner_up, np.array(oracle.epsilons[:1]))
    return sample.class_margins[0]
