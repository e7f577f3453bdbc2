"""Answers the requests of one image's attack, and keeps the best point that it has found.

The handler stands between the attack and the models. It charges the queries, applies the mask,
rounds to 8 bits and decides what is a success, so that no attack can get any of that wrong.
`core.requests` says what each request means. Points are matrices with one flat image a row.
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
from prgf_tf.engine.counted_target import CountedTarget, Scheduled

# An example of a white-box attack may fail to fool a random target in at most this share of draws.
# It is below a half, since a point on the very boundary would fool the target only by luck.
_MOST_FAILED_DRAWS_OF_EXAMPLE = 0.4
# An image under an everyday change, such as blur, must fool it in at least half of the draws.
_MOST_FAILED_DRAWS_OF_CHANGE = 0.5


@dataclass(frozen=True)
class StepReport:
    """Describes a completed `Step`, for diagnostics. Its logits are in the target's own classes.

    Attributes:
        image: The name of the image.
        problem: What the attack was told about the image.
        step: The number of the step, from 0.
        queries: The queries spent so far, including this step's.
        before: The point that the attack held before the step.
        after: The point that the step has reached.
        estimate: The gradient estimate that the step followed, if the attack gave one.
    """

    image: str
    problem: Problem
    step: int
    queries: int
    before: Evaluation
    after: Evaluation
    estimate: Estimate | None


StepListener: TypeAlias = Callable[[StepReport], None]


class RequestHandler:
    """Answers one attack's requests, and records how far the attack has come.

    Attributes:
        best: The point that would be the result if the attack ended now.
        has_succeeded: Whether `best` is an adversarial example.
        nearest_distance: The smallest distance at which the goal was met, for attacks that minimise
            it. For an attack on labels it may lie beyond ε.
        details: The parameters and the seed of the transformation that met the goal, if one did.
        trace: A pair `[queries, loss]` for each step, if the settings ask for a trace.
    """

    def __init__(
        self,
        image: str,
        problem: Problem,
        target: CountedTarget,
        heads: Sequence[Head],
        listener: StepListener | None,
    ) -> None:
        """Starts at the clean image. `image` is its name, and `heads` are the surrogates'."""
        self._image = image
        self._problem = problem
        self._target = target
        self._listener = listener
        self._plan = problem.plan
        self._ball = problem.ball
        self._view = problem.view

        self.best = replace(problem.start, logits=problem.logits.copy())
        self.has_succeeded = False
        self.nearest_distance = math.inf
        self.details: dict[str, Any] | None = None
        self.trace: list[list[float]] = []
        self._updater = HeadUpdater(heads, self.best)
        self._weakest_strength = math.inf  # among the transformations that met the goal

        # These tell whether a failure is conclusive.
        self._steps = 0
        self._has_loss_changed = False
        self._has_tried_allowed_point = False
        self._is_grid_cut_short: bool | None = None  # None unless the attack tries a grid

    def answer(self, request: Any) -> Scheduled[Any]:
        """Returns a generator that works out the reply to a request that has been validated.

        Under a mask, the points are reset to the clean image outside it. No model then sees a
        change there, and so any attack works under a mask.
        """
        if self._ball.region is not None:
            points = self._ball.confined(np.asarray(request.points), self._plan.quantize)
            request = replace(request, points=points)
        # As an attribute, this table would form a cycle that keeps the image in memory afterwards.
        methods: dict[type, Callable[[Any], Scheduled[Any]]] = {
            Query: self._answer_query,
            Probe: self._answer_probe,
            Step: self._answer_step,
            QueryLabel: self._answer_label_query,
            Transform: self._answer_transform,
            SurrogateGradient: self._answer_surrogate_request,
            SurrogateLogits: self._answer_surrogate_request,
            TargetGradient: self._answer_target_gradient,
            Ascend: self._target.ascend,
            Verify: self._answer_verify,
            SampleAccuracy: self._answer_sample_accuracy,
        }
        kind = next(base for base in type(request).__mro__ if base in methods)
        return methods[kind](request)

    @property
    def best_distance(self) -> float:
        """Returns the size of the change at the best point, in the threat's unit."""
        if math.isfinite(self._weakest_strength):
            return self._weakest_strength
        return self._ball.distance(np.asarray(self.best.point))

    def meets_goal(self, logits: np.ndarray) -> np.ndarray:
        """Returns whether the goal is met, for one image's logits or for each row of a batch."""
        return self._plan.goal.is_met(logits, self._problem.label)

    def why_inconclusive(self) -> str | None:
        """Returns why a failure of this attack would say nothing about robustness, if so."""
        attack = self._plan.attack
        if attack.sees == "gradients":
            return None
        if self._is_grid_cut_short is not None:
            return GRID_CUT if self._is_grid_cut_short else None

        is_users_attack = is_user_code(attack.run)
        if is_users_attack and self._target.queries and not self._has_tried_allowed_point:
            return NEVER_ALLOWED
        if attack.sees == "labels":
            # The built-in attacks go as far out as it takes to change the label, so they should
            # meet the goal at some distance. A user's attack may rightly stay within ε.
            if is_users_attack and self._has_tried_allowed_point:
                return None
            return NEVER_FOOLED if math.isinf(self.nearest_distance) else None

        if self._target.queries and not self._has_loss_changed:
            return UNRESPONSIVE
        if not self._steps:
            return NO_STEP
        if attack.steps and not self._plan.can_reach_epsilon(self._steps):
            return TOO_FEW_STEPS
        return None

    # Requests for scores

    def _answer_query(self, request: Query) -> Scheduled[np.ndarray]:
        """Returns the logits at the points. The first adversarial example among them is kept."""
        points = self._quantized(request.points)
        logits = yield from self._query_scores(points)
        losses = self._problem.loss(logits)

        def evaluation_at(row: int) -> Evaluation:
            return Evaluation(points[row : row + 1], logits[row].copy(), float(losses[row]))

        for row in np.flatnonzero(self.meets_goal(logits)).tolist():
            is_success = yield from self._counts_as_success(points[row : row + 1])
            if is_success:
                self.has_succeeded = True
                self._record_step(evaluation_at(row))
                return logits

        if self._plan.attack.keeps_best:
            best_row = self._best_allowed_row(points, losses)
            if best_row is not None:
                self._has_tried_allowed_point = True
                found = evaluation_at(best_row)
                self._record_step(found if found.loss > self.best.loss else self.best)
        return logits

    def _best_allowed_row(self, points: Array, losses: np.ndarray) -> int | None:
        """Returns the row with the highest loss among those that the threat allows, if any."""
        for row in np.argsort(-losses, kind="stable").tolist():
            if self._ball.allows(np.asarray(points[row])):
                return row
        return None

    def _answer_probe(self, request: Probe) -> Scheduled[np.ndarray]:
        """Returns the logits at points that are not rounded and never count as a success."""
        logits = yield from self._query_scores(request.points)
        return self._view.logits(logits)

    def _answer_step(self, request: Step) -> Scheduled[Evaluation]:
        """Evaluates the one point that a step has reached, and tells the listener of it."""
        point = self._quantized(request.points)
        self._has_tried_allowed_point = True
        logits = yield from self._query_scores(point)
        found = Evaluation(point, logits[0], float(self._problem.loss(logits)[0]))
        if "learning" not in self._plan.settings.without:
            self._updater.observe(found)

        if self.meets_goal(logits[0]):
            self.has_succeeded = yield from self._counts_as_success(point)
        else:
            self.has_succeeded = False

        if self._listener:
            report = StepReport(
                image=self._image,
                problem=self._problem,
                step=self._steps,
                queries=self._target.queries,
                before=self.best,
                after=found,
                estimate=request.estimate,
            )
            self._listener(report)

        is_better = self.has_succeeded or found.loss > self.best.loss
        if is_better or not self._plan.attack.keeps_best:
            self._record_step(found)
        else:
            self._record_step(self.best)
        return Evaluation(point, self._view.logits(found.logits), found.loss)

    # Requests for labels

    def _answer_label_query(self, request: QueryLabel) -> Scheduled[Decisions]:
        """Returns the target's decisions at the points, and notes the nearest that meets the goal.

        An attack on labels has no loss, so the negated distance is recorded in its place.
        """
        points = self._quantized(np.asarray(request.points).clip(0, 1))
        self._target.charge(len(points))
        logits = yield from self._target.logits(points)
        if not self._has_tried_allowed_point:
            self._has_tried_allowed_point = any(map(self._ball.allows, points))

        are_met = self.meets_goal(logits)
        for row in np.flatnonzero(are_met):
            point = points[row : row + 1]
            distance = self._ball.distance(point)
            if distance >= self.nearest_distance:
                continue
            self.has_succeeded = yield from self._counts_as_success(point)
            if self.has_succeeded:
                self.nearest_distance = distance
                self._record_step(Evaluation(point, logits[row], -distance))
                break
            # A point outside the ball is progress. One inside it has failed its confirmation.
            if not self._ball.allows(point):
                self.nearest_distance = distance
                self._record_step(self.best, traced_loss=-distance)
        return Decisions(self._view.classes(logits), are_met)

    def _answer_transform(self, request: Transform) -> Scheduled[TransformAnswer]:
        """Applies each change to the clean image, and keeps the weakest that meets the goal."""
        threat = self._plan.threat
        assert isinstance(threat, Transformation)
        changes = request.changes
        clean = self._ball.image

        self._is_grid_cut_short = True  # it stays so if `charge` raises `OutOfQueries`
        self._target.charge(len(changes))
        self._is_grid_cut_short = False

        images = threat.changed_images(clean, changes)
        if self._plan.quantize:
            images = on_grey_levels(images)
        logits = yield from self._target.logits(images.reshape(len(changes), -1))

        are_met = self.meets_goal(logits)
        for row in sorted(np.flatnonzero(are_met).tolist(), key=lambda row: changes[row].strength):
            change = changes[row]
            if change.strength >= self._weakest_strength:
                continue
            point = images[row].reshape(1, -1).copy()
            is_confirmed = yield from self._confirm_change(point)
            if not is_confirmed:
                continue
            is_audit = bool(self._plan.epsilons)
            if not is_audit:  # an audit verifies its examples itself, once they are saved
                threat.require_repeatable(clean, change, images[row])
            self.has_succeeded = True
            self._weakest_strength = change.strength
            self.details = {"parameters": change.record, "seed": change.seed}
            self._record_step(Evaluation(point, logits[row], 0.0))

        are_right = self._plan.goal.is_right(logits, self._problem.label)
        return TransformAnswer(are_right, are_met, self._weakest_strength, self._target.queries)

    def _confirm_change(self, point: Array) -> Scheduled[bool]:
        """Returns whether a changed image that has met the goal did not do so by luck.

        Among hundreds of changes, some pass the few draws of a confirmation by luck. So an audit
        of a random model takes more draws before it leaves the rest of the grid untried.
        """
        if not self._target.needs_confirmation:
            return True
        is_confirmed = yield from self._target.confirm(self.meets_goal, point)
        if not is_confirmed:
            return False
        failure_rate = yield from self._target.failure_rate(self.meets_goal, point)
        return failure_rate <= _MOST_FAILED_DRAWS_OF_CHANGE

    # Requests to the surrogates

    def _answer_surrogate_request(
        self, request: SurrogateGradient | SurrogateLogits
    ) -> Scheduled[Any]:
        """Returns the surrogates' logits or masked gradients, which cost no query.

        Where the attack sees the goal's margins in place of classes, the request is translated
        into the surrogates' own classes, and their logits are translated back.
        """
        view = self._view
        if isinstance(view, MarginsView) and isinstance(request, SurrogateGradient):
            at_points = yield from self._updater.relay(SurrogateLogits(request.points))
            request = view.for_surrogates(request, at_points.logits.mean(axis=1))
        reply = yield from self._updater.relay(request)
        if isinstance(request, SurrogateGradient) and self._ball.region is not None:
            reply = replace(reply, values=self._ball.masked(np.asarray(reply.values)))
        if isinstance(view, MarginsView):
            reply = replace(reply, logits=view.logits(reply.logits))
        return reply

    # Requests of white-box attacks

    def _answer_target_gradient(self, request: TargetGradient) -> Scheduled[Any]:
        """Returns the masked gradients, the logits that they are of, and the model's own logits.

        Margins are translated into classes and back, as for the surrogates.
        """
        view = self._view
        if isinstance(view, MarginsView):
            logits = yield from self._target.logits(request.points)
            request = view.for_target(request, logits)
        gradients, differentiated_logits, own_logits = yield from self._target.gradient(request)
        if isinstance(view, MarginsView):
            differentiated_logits = view.logits(differentiated_logits)
            own_logits = view.logits(own_logits)
        return self._ball.masked(gradients), differentiated_logits, own_logits

    def _answer_verify(self, request: Verify) -> Scheduled[bool]:
        """Returns whether one point is an adversarial example, and keeps the nearest such point."""
        point = request.points
        if not self._ball.allows(point):
            return False
        (logits,) = yield from self._target.logits(point)
        if not self.meets_goal(logits):
            return False
        is_confirmed = yield from self._target.confirm(self.meets_goal, point)
        if not is_confirmed:
            return False
        if self._plan.traits.answers_at_random:
            failure_rate = yield from self._target.failure_rate(self.meets_goal, point)
            if failure_rate > _MOST_FAILED_DRAWS_OF_EXAMPLE:
                return False

        distance = self._ball.distance(point)
        if distance < self.nearest_distance:
            self.has_succeeded = True
            self.nearest_distance = distance
            self.best = Evaluation(point, logits, -distance)
        return True

    def _answer_sample_accuracy(self, request: SampleAccuracy) -> Scheduled[float]:
        """Returns the share of a random target's fresh draws that one point does not fool."""
        return self._target.failure_rate(self.meets_goal, request.points)

    # Steps that several requests share

    def _query_scores(self, points: Array) -> Scheduled[np.ndarray]:
        """Returns the target's N×classes logits, and charges a black-box attack for them."""
        if self._plan.attack.sees != "gradients":
            self._target.charge(points.shape[0])
        logits = yield from self._target.logits(points)
        if not self._has_loss_changed:
            self._has_loss_changed = (self._problem.loss(logits) != self._problem.start.loss).any()
        return logits

    def _quantized(self, points: Array) -> Array:
        """Returns the points as 8-bit images if the plan asks for that, and else as they are.

        A point within the ball is rounded so that it stays there.
        """
        if not self._plan.quantize:
            return points
        rows = [
            self._ball.round(point) if self._ball.allows(point) else on_grey_levels(point)
            for point in np.asarray(points)
        ]
        return np.stack(rows)

    def _counts_as_success(self, point: Array) -> Scheduled[bool]:
        """Returns whether a point that has met the goal lies within the ball, and is confirmed."""
        if not self._ball.allows(np.asarray(point)):
            return False
        return (yield from self._target.confirm(self.meets_goal, point))

    def _record_step(self, best: Evaluation, traced_loss: float | None = None) -> None:
        """Counts a step after which `best` is the best point. By default its loss is traced."""
        self.best = best
        self._steps += 1
        if self._plan.settings.trace:
            loss = best.loss if traced_loss is None else traced_loss
            self.trace.append([self._target.queries, loss])
