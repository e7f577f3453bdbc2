"""One image's white-box attack. It goes on past a success, and keeps the nearest example."""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.settings import WHITE_BOX_ATTACK, WhiteBoxSettings
from prgf_tf.core.graphs import Array
from prgf_tf.core.objective import Goal
from prgf_tf.core.requests import (
    Asking,
    Evaluation,
    Problem,
    SampleAccuracy,
    TargetGradient,
    Verify,
)
from prgf_tf.engine.episode import Differentiate, Episode, Serving
from prgf_tf.reports.draws import are_enough

_CLEAR_MINORITY = 0.4  # an example at the very boundary would fool a random model only by luck


class WhiteBoxEpisode(Episode):
    @property
    def _settings(self) -> WhiteBoxSettings:
        assert isinstance(self._plan.settings, WhiteBoxSettings)
        return self._plan.settings

    def _supervise(self, method: Asking[Any], problem: Problem) -> Serving[tuple[Evaluation, bool]]:
        nearest, distance = problem.start, np.inf
        answer: Any = None
        while True:
            try:
                request = method.send(answer)
            except StopIteration as stop:
                self._details = stop.value
                return nearest, nearest is not problem.start
            if isinstance(request, TargetGradient):
                self._queries += len(request.points)
                self._evaluations += 0 if self._settings.way.twin else len(request.points)
                self._calls += 1
                answer = yield Differentiate(request, (self._noise.key, self._calls))
            elif isinstance(request, SampleAccuracy):
                answer = yield from self._share_right(problem.goal, request.point)
            elif isinstance(request, Verify):
                example = yield from self._verified(problem, request.point)
                answer = example is not None
                if example and (length := problem.ball.distance(request.point[0])) < distance:
                    nearest, distance = example, length
            else:
                answer = yield from self._logits(request.points)  # type: ignore[union-attr]

    def _verified(self, problem: Problem, point: Array) -> Serving[Evaluation | None]:
        goal, ball = problem.goal, problem.ball
        if not ball.allows(point):
            return None
        (logits,) = yield from self._logits(point)
        if not (goal.is_met(logits) and (yield from self._is_no_fluke(goal, point))):
            return None
        is_random = self._plan.traits.answers_at_random
        if is_random and (yield from self._share_right(goal, point)) > _CLEAR_MINORITY:
            return None
        return Evaluation(point, logits, float(goal.loss(logits)))

    def _share_right(self, goal: Goal, point: Array) -> Serving[float]:
        outcomes: list[bool] = []
        while not are_enough(outcomes):  # one by one, since a batch may share its draws
            (logits,) = yield from self._logits(point)
            outcomes.append(not goal.is_met(logits))
        return sum(outcomes) / len(outcomes)

    def _is_misclassified(self, goal: Goal, prediction: int, clean: np.ndarray) -> Serving[bool]:
        """A control's image may be rejected. A random model may get any right now and then."""
        is_planted = prediction == goal.reject_class and self._settings.method != WHITE_BOX_ATTACK
        if self._plan.traits.answers_at_random or is_planted:
            return False
        return (yield from super()._is_misclassified(goal, prediction, clean))

    def _doubt(self) -> None:
        return None
