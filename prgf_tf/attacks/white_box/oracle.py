"""What a white-box attack sees of one image, by the strategy that the control has chosen."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from prgf_tf.core.ascent import INVALID_MARGIN, rounding_slack
from prgf_tf.core.graphs import Array, Columns
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Probe, TargetGradient, Verify
from prgf_tf.core.threat import is_within, on_grey_levels

ANY_CLASS = -1  # as a rival: the soft maximum of all, which turns to whichever rises
_SHARPNESS = 300.0  # of the soft maximum that a target class must overtake, over its clean gap
_MOST_DRAWS = 0.6  # standard deviations, by which a random model must be fooled on average


@dataclass(frozen=True)
class GradientSample:
    """What holds at some points, with a row for each."""

    points: np.ndarray  # as the target got them, which may be rounded
    gradients: np.ndarray  # of the rival's lead
    class_margins: np.ndarray  # of every class over the label, in the scores that are followed
    logits: np.ndarray  # the target's own
    margins: np.ndarray  # in those; positive where it is fooled

    @cached_property
    def slack(self) -> np.ndarray:
        """The margin of a clear win."""
        return rounding_slack(self.logits)

    @cached_property
    def is_clear_win(self) -> np.ndarray:
        return self.margins > self.slack

    def rows(self, chosen: np.ndarray) -> "GradientSample":
        return GradientSample(*(getattr(self, column.name)[chosen] for column in fields(self)))

    def leads_of(self, candidate_classes: np.ndarray) -> np.ndarray:
        """At each point, the lead of its own rival class."""
        own = self.class_margins[np.arange(len(candidate_classes)), candidate_classes]
        return np.where(candidate_classes == ANY_CLASS, self.class_margins.max(axis=1), own)


class GradientOracle:
    def __init__(self, problem: Problem) -> None:
        assert problem.plan.strategy
        self.problem, self.rungs, self.strategy = (
            problem,
            problem.plan.epsilons,
            problem.plan.strategy,
        )
        self.rng, self.ball, self.center = problem.rng, problem.ball, problem.ball.center
        self.closest = math.inf  # the distance of the nearest example so far
        self.has_seen_slope, self.steps_in_graph = False, problem.plan.steps_in_graph
        self.correct_classes = problem.objective.correct_classes(problem.classes)
        self._guards = np.isin(np.arange(problem.classes), self.correct_classes)
        self.is_targeted = problem.objective.target_class is not None
        self.clean_gap = abs(float(self.leads_in(problem.start.logits[None]).max()))
        self._sharpness = _SHARPNESS / max(self.clean_gap, 1e-6) if self.is_targeted else 1.0

    def aims(self, candidate_classes: np.ndarray) -> Columns:
        """The last fields of an `Ascend`."""
        rising = np.arange(len(self._guards)) == candidate_classes[:, None]
        rising[candidate_classes == ANY_CLASS] = ~self._guards
        falling = ~(rising | self._guards) if self.strategy.ignores_top else self._guards & ~rising
        sharpness = np.full((len(candidate_classes), 1), self._sharpness, np.float32)
        return rising, falling, np.broadcast_to(self._guards, rising.shape), sharpness

    def sample(
        self,
        points: np.ndarray,
        candidate_classes: np.ndarray,
        radii: np.ndarray,
        softness: Array = 0.0,
    ) -> Asking[GradientSample]:
        """Each point lies within its radius, and is asked about its rival class."""
        if self.problem.plan.quantize:
            points = np.stack([self._rounded(*each) for each in zip(points, radii, strict=True)])
        rising, falling, *_ = self.aims(candidate_classes)
        request = TargetGradient.between(points, rising, falling, softness, self._sharpness)
        gradients, followed, logits = yield request
        is_random, all_logits = self.problem.plan.traits.answers_at_random, [logits]
        for count in range(
            2, self.strategy.draws + 1
        ):  # one by one, since a batch may share its draws
            nearby = (
                points + self.strategy.spread * self.offsets(radii)
                if self.strategy.spread
                else points
            )
            answer = yield replace(request, points=nearby.clip(0, 1))
            gradients = gradients + (answer[0] - gradients) / count
            followed = followed + (answer[1] - followed) / count
            all_logits += [answer[2]] * is_random
        if self.strategy.twin:
            for index in range(len(all_logits)):
                all_logits[index] = yield Probe(points)
        self.has_seen_slope = self.has_seen_slope or bool(gradients.any())
        class_margins, logits = self.leads_in(followed), all_logits[0]
        is_own = not self.strategy.twin and self.strategy.layer is None
        margins = (
            class_margins if is_own and self.strategy.draws == 1 else self.leads_in(logits)
        ).max(axis=1)
        if is_random:
            draws = np.array([self.leads_in(each).max(axis=1) for each in all_logits])
            luck = _MOST_DRAWS * draws.std(axis=0)
            logits, margins = np.mean(all_logits, axis=0), draws.mean(axis=0) - luck
            class_margins = class_margins - luck[:, None] * is_own
        sample = GradientSample(points, gradients, class_margins, logits, margins)
        if not self.strategy.has_decisions:
            return sample
        wins_a_tie = (margins == 0) & ~self._guards[logits.argmax(axis=1)]  # of votes
        return replace(sample, margins=np.where(wins_a_tie, 2 * sample.slack, margins))

    def leads_at(self, points: np.ndarray) -> Asking[np.ndarray]:
        """In the scores that are followed. The target's own cost no gradient."""
        if not self.strategy.twin and self.strategy.layer is None:
            return self.leads_in((yield Probe(points)))
        candidate_classes = np.full(len(points), ANY_CLASS)
        return (
            yield from self.sample(points, candidate_classes, self.ball.distances(points))
        ).class_margins

    def verify(self, point: np.ndarray) -> Asking[bool]:
        """Whether the target itself confirms the example."""
        holds = yield Verify(point[None])
        if holds:
            self.closest = min(self.closest, float(self.ball.distances(point[None])[0]))
        return holds

    def is_fooled_at(self, epsilon: float) -> bool:
        return is_within(self.closest, epsilon)

    def rates(self, sample: GradientSample) -> np.ndarray:
        """How fast each lead rises with the radius, if the model were linear."""
        return self.ball.slopes(sample.points, sample.gradients)

    def offsets(self, radii: np.ndarray) -> np.ndarray:
        """A random one within each radius."""
        return self.ball.random_changes(self.rng, radii)

    def leads_in(self, logits: np.ndarray) -> np.ndarray:
        """Of each class that would meet the goal, over the best of the others."""
        class_margins = logits - logits[:, self.correct_classes].max(axis=1, keepdims=True)
        class_margins[~np.isfinite(class_margins)] = INVALID_MARGIN
        class_margins[:, self.correct_classes] = -np.inf
        return class_margins

    def _rounded(self, point: np.ndarray, radius: float) -> np.ndarray:
        radius = max(float(radius), self._to_nearest_levels())
        return replace(self.ball, epsilon=radius).round(point)

    def _to_nearest_levels(self) -> float:
        """The clean image may lie between grey levels."""
        return 1.001 * float(self.ball.distances(on_grey_levels(self.center[None]))[0])
