"""One image's attack by decisions alone. It may ask anywhere, but succeeds only in the ball."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.checks.outcome import NEVER_FOOLED
from prgf_tf.core.ball import Ball
from prgf_tf.core.requests import (
    Asking,
    Evaluation,
    Problem,
    QueryLabel,
    SurrogateGradient,
    SurrogateLogits,
)
from prgf_tf.core.threat import is_within
from prgf_tf.engine.episode import Episode, Serving
from prgf_tf.fitting.head_updater import HeadUpdater
from prgf_tf.reports.result import Result


class LabelEpisode(Episode):
    _fooled_at = math.inf

    def _as_told(self, problem: Problem) -> Problem:
        """Nothing is left of the clean image's scores but its class."""
        goal, decision = problem.goal, np.eye(1, problem.classes, problem.goal.label)[0]
        examples = [p.ravel() for label, p in self._sample.examples if goal.is_met_by(label)]
        start = Evaluation(problem.start.point, decision, 0.0)
        return replace(problem, start=start, goal=replace(goal, top_k=None), examples=examples)

    def _supervise(self, method: Asking[Any], problem: Problem) -> Serving[tuple[Evaluation, bool]]:
        goal, ball, updater = problem.goal, problem.ball, HeadUpdater(self._heads, problem.start)
        classes: Any = None
        while True:
            request = method.send(classes)
            if isinstance(request, SurrogateGradient | SurrogateLogits):
                classes = yield from updater.serve(request)
                continue
            assert isinstance(request, QueryLabel)  # no way to a score
            if self._queries + len(request.points) > self._plan.settings.max_queries:
                return problem.start, False
            points = self._as_sent(request.points, ball)
            self._queries += len(points)
            logits = yield from self._logits(points)
            classes = logits.argmax(axis=1)
            for index in np.flatnonzero(goal.is_met_by(classes)):
                if (distance := ball.distance(points[index])) >= self._fooled_at:
                    continue
                is_inside, point = is_within(distance, ball.epsilon), points[index : index + 1]
                if is_inside and not (yield from self._is_no_fluke(goal, point)):
                    continue
                self._fooled_at = distance
                self._record(Evaluation(point, logits[index], -distance))
                if is_inside:
                    return Evaluation(point, logits[index], -distance), True

    def _as_sent(self, points: np.ndarray, ball: Ball) -> np.ndarray:
        points = points.clip(0, 1).astype(np.float32, copy=False)
        for point in points:
            is_inside = is_within(ball.distance(point), ball.epsilon)
            if self._plan.quantize:
                point[:] = ball.round(point) if is_inside else np.rint(255 * point) / 255
        return points

    def _doubt(self) -> str | None:
        return NEVER_FOOLED if math.isinf(self._fooled_at) else None

    def _result(self, **outcome: Any) -> Result:
        fooled_at = None if math.isinf(self._fooled_at) else self._fooled_at
        return super()._result(fooled_at=fooled_at, **outcome)
