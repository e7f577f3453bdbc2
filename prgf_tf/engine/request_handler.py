"""Answers one attack's requests, and keeps its best point.

It stands between the attack and the models. It charges the queries and decides success, so that no
attack can get these wrong.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.classifiers.fitting.head_updater import HeadUpdater
from prgf_tf.core.class_view import MarginsView
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import (
    Array,
    Ascend,
    Decisions,
    Estimate,
    Evaluation,
    Probe,
    Query,
    QueryLabel,
    SampleAccuracy,
    Step,
    SurrogateGradient,
    SurrogateLogits,
    TargetGradient,
    Transform,
    TransformAnswer,
    Verify,
)
from prgf_tf.core.threat import on_grey_levels
from prgf_tf.core.transformation import Transformation
from prgf_tf.core.user_code import is_user_code
from prgf_tf.engine.checks.outcome import (
    GRID_CUT,
    NEVER_ALLOWED,
    NEVER_FOOLED,
    NO_STEP,
    TOO_FEW_STEPS,
    UNRESPONSIVE,
)
from prgf_tf.engine.counted_target import CountedTarget, Serving

_CLEAR_MINORITY = 0.4  # an example at the very boundary would fool a random model only by luck


@dataclass(frozen=True)
class StepReport:
    """A completed step, for diagnostics. The logits are the target's own."""

    image: str
    problem: Problem
    step: int
    queries: int
    before: Evaluation
    after: Evaluation
    estimate: Estimate | None


StepListener: TypeAlias = Callable[[StepReport], None]


class RequestHandler:
    def __init__(
        self,
        image: str,
        problem: Problem,
        target: CountedTarget,
        heads: Sequence[Head],
        listener: StepListener | None,
    ) -> None:
        self._image, self._problem, self._target, self._listener = image, problem, target, listener
        self._plan, self._ball, self._view = problem.plan, problem.ball, problem.view
        self.best = replace(problem.start, logits=problem.logits.copy())
        self._updater = HeadUpdater(heads, self.best)
        self.has_succeeded = False
        self.nearest = math.inf  # of the points that met the goal, where an attack looks for that
        self.details: dict[str, Any] | None = None  # of the transformation that met the goal
        self._fooled_at = math.inf  # the strength of that change
        self._is_grid_cut: bool | None = None  # None without a grid
        self.trace: list[list[float]] = []
        self._steps, self._has_responded, self._was_allowed = 0, False, False

    def to(self, request: Any) -> Serving[Any]:
        """Under a mask, an attack meets models that see no change outside it."""
        if self._ball.region is not None:
            points = self._ball.confined(np.asarray(request.points), self._plan.quantize)
            request = replace(request, points=points)
        # It is no attribute, since that cycle would keep the image in memory after its attack.
        by_request: dict[type, Callable[[Any], Serving[Any]]] = {
            Query: self._query,
            QueryLabel: self._query_label,
            Transform: self._transform,
            Probe: self._probe,
            Step: self._step,
            SurrogateGradient: self._of_surrogates,
            SurrogateLogits: self._of_surrogates,
            TargetGradient: self._target_gradient,
            Ascend: self._target.ascend,
            Verify: self._verify,
            SampleAccuracy: lambda request: self._target.share_without(self.is_met, request.points),
        }
        return by_request[type(request)](request)

    @property
    def distance(self) -> float:
        """Of the best point."""
        if math.isfinite(self._fooled_at):
            return self._fooled_at
        return self._ball.distance(np.asarray(self.best.point))

    def is_met(self, logits: np.ndarray) -> np.ndarray:
        return self._plan.goal.is_met(logits, self._problem.label)

    def doubt(self) -> str | None:
        """Why a failure would say nothing about robustness."""
        attack = self._plan.attack
        if attack.sees == "gradients":
            return None
        if self._is_grid_cut is not None:
            return GRID_CUT if self._is_grid_cut else None
        if is_user_code(attack.run) and self._target.queries and not self._was_allowed:
            return NEVER_ALLOWED
        if attack.sees == "labels":  # ours go as far out as it takes
            is_in_doubt = not (self._was_allowed and is_user_code(attack.run))
            return NEVER_FOOLED if is_in_doubt and math.isinf(self.nearest) else None
        if self._target.queries and not self._has_responded:
            return UNRESPONSIVE
        if not self._steps:
            return NO_STEP
        if attack.steps and not self._plan.can_reach_epsilon(self._steps):
            return TOO_FEW_STEPS
        return None

    def _is_example(self, point: Array) -> Serving[bool]:
        """For a point that has met the goal."""
        is_allowed = self._ball.allows(np.asarray(point))
        return is_allowed and (yield from self._target.confirms(self.is_met, point))

    def _paid_logits(self, points: Array) -> Serving[np.ndarray]:
        if self._plan.attack.sees != "gradients":
            self._target.charge(points.shape[0])
        logits = yield from self._target.logits(points)
        if not self._has_responded:
            self._has_responded = (self._problem.loss(logits) != self._problem.start.loss).any()
        return logits

    def _as_sent(self, points: Array) -> Array:
        if not self._plan.quantize:
            return points
        allows, rounded = self._ball.allows, self._ball.round
        return np.stack(
            [rounded(p) if allows(p) else on_grey_levels(p) for p in np.asarray(points)]
        )

    def _probe(self, request: Probe) -> Serving[np.ndarray]:
        return self._view.logits((yield from self._paid_logits(request.points)))

    def _query(self, request: Query) -> Serving[np.ndarray]:
        points = self._as_sent(request.points)
        logits = yield from self._paid_logits(points)
        losses = self._problem.loss(logits)

        def evaluation(row: int) -> Evaluation:
            return Evaluation(points[row : row + 1], logits[row].copy(), float(losses[row]))

        for row in np.flatnonzero(self.is_met(logits)).tolist():
            if (yield from self._is_example(points[row : row + 1])):
                self.has_succeeded = True
                self._record(evaluation(row))
                return logits
        if self._plan.attack.keeps_best:
            rows = np.argsort(-losses, kind="stable").tolist()
            best = next((row for row in rows if self._ball.allows(np.asarray(points[row]))), None)
            if best is not None:
                self._was_allowed = True
                self._record(max(self.best, evaluation(best), key=lambda each: each.loss))
        return logits

    def _step(self, request: Step) -> Serving[Evaluation]:
        point, self._was_allowed = self._as_sent(request.points), True
        logits = yield from self._paid_logits(point)
        found = Evaluation(point, logits[0], float(self._problem.loss(logits)[0]))
        if "learning" not in self._plan.settings.without:
            self._updater.note(found)
        self.has_succeeded = bool(self.is_met(logits[0])) and (yield from self._is_example(point))
        if self._listener:
            place = self._image, self._problem, self._steps, self._target.queries
            self._listener(StepReport(*place, self.best, found, request.estimate))
        is_kept = self.has_succeeded or found.loss > self.best.loss
        self._record(found if is_kept or not self._plan.attack.keeps_best else self.best)
        return Evaluation(point, self._view.logits(found.logits), found.loss)

    def _query_label(self, request: QueryLabel) -> Serving[Decisions]:
        points = self._as_sent(np.asarray(request.points).clip(0, 1))
        self._target.charge(len(points))
        logits = yield from self._target.logits(points)
        self._was_allowed = self._was_allowed or any(map(self._ball.allows, points))
        are_met = self.is_met(logits)
        for row in np.flatnonzero(are_met):
            if (distance := self._ball.distance(point := points[row : row + 1])) >= self.nearest:
                continue
            self.has_succeeded = yield from self._is_example(point)
            if self.has_succeeded or not self._ball.allows(point):
                self.nearest, found = distance, Evaluation(point, logits[row], -distance)
                self._record(found if self.has_succeeded else self.best, found.loss)
            if self.has_succeeded:
                break
        return Decisions(self._view.classes(logits), are_met)

    def _transform(self, request: Transform) -> Serving[TransformAnswer]:
        threat, changes, clean = self._plan.threat, request.changes, self._ball.image
        assert isinstance(threat, Transformation)
        self._is_grid_cut = True  # unless the queries suffice
        self._target.charge(len(changes))
        self._is_grid_cut = False
        images = threat.changed_images(clean, changes)
        images = on_grey_levels(images) if self._plan.quantize else images
        logits = yield from self._target.logits(images.reshape(len(changes), -1))
        are_met = self.is_met(logits)
        for row in sorted(np.flatnonzero(are_met).tolist(), key=lambda row: changes[row].strength):
            change, point = changes[row], images[row].reshape(1, -1).copy()
            if change.strength < self._fooled_at and (yield from self._holds(point)):
                if not self._plan.epsilons:  # an audit verifies its examples once they are saved
                    threat.require_repeatable(clean, change, images[row])
                self.has_succeeded, self._fooled_at = True, change.strength
                self.details = {"parameters": change.record, "seed": change.seed}
                self._record(Evaluation(point, logits[row], 0.0))
        are_right = self._plan.goal.is_right(logits, self._problem.label)
        return TransformAnswer(are_right, are_met, self._fooled_at, self._target.queries)

    def _holds(self, point: Array) -> Serving[bool]:
        """Returns whether a changed image that has met the goal did not do so by luck.

        Among hundreds of changes, some pass the few draws of a confirmation by luck. So an audit
        of a random model takes more draws before it leaves the rest of the grid untried.
        """
        if not (self._plan.rules.confirms and self._plan.traits.answers_at_random):
            return True
        if not (yield from self._target.confirms(self.is_met, point)):
            return False
        return (yield from self._target.share_without(self.is_met, point)) <= 0.5

    def _verify(self, request: Verify) -> Serving[bool]:
        if not self._ball.allows(point := request.points):
            return False
        (logits,) = yield from self._target.logits(point)
        if not (self.is_met(logits) and (yield from self._target.confirms(self.is_met, point))):
            return False
        is_random = self._plan.traits.answers_at_random
        if (
            is_random
            and (yield from self._target.share_without(self.is_met, point)) > _CLEAR_MINORITY
        ):
            return False
        if (distance := self._ball.distance(point)) < self.nearest:
            self.has_succeeded, self.nearest = True, distance
            self.best = Evaluation(point, logits, -distance)
        return True

    def _of_surrogates(self, request: SurrogateGradient | SurrogateLogits) -> Serving[Any]:
        view, has_gradient = self._view, isinstance(request, SurrogateGradient)
        if isinstance(view, MarginsView) and isinstance(request, SurrogateGradient):
            there = yield from self._updater.serve(SurrogateLogits(request.points))
            request = view.for_surrogates(request, there.logits.mean(axis=1))
        answer = yield from self._updater.serve(request)
        if has_gradient and self._ball.region is not None:
            answer = replace(answer, values=self._ball.masked(np.asarray(answer.values)))
        if isinstance(view, MarginsView):
            answer = replace(answer, logits=view.logits(answer.logits))
        return answer

    def _target_gradient(self, request: TargetGradient) -> Serving[Any]:
        if isinstance(view := self._view, MarginsView):
            request = view.for_target(request, (yield from self._target.logits(request.points)))
        gradients, *logits = yield from self._target.gradient(request)
        in_view = map(view.logits, logits) if isinstance(view, MarginsView) else logits
        return self._ball.masked(gradients), *in_view

    def _record(self, best: Evaluation, loss: float | None = None) -> None:
        self.best, self._steps = best, self._steps + 1
        if self._plan.settings.trace:
            self.trace.append([self._target.queries, best.loss if loss is None else loss])
