"""The target as one image's attack reaches it. Every evaluation is counted here."""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from prgf_tf.core.ascent import AscentState
from prgf_tf.core.plan import Plan, has_enough_draws
from prgf_tf.core.requests import Array, Ascend, SurrogateGradient, SurrogateLogits, TargetGradient
from prgf_tf.results.result import FRESH_DRAWS


@dataclass(frozen=True)
class Score:
    """Asks the target for logits. `seed` decides the draws of a randomised defence."""

    points: Array
    seed: tuple[int, int]


@dataclass(frozen=True)
class Differentiate:
    """Passes a request for the target's gradient on. `seed` is as for `Score`."""

    request: TargetGradient
    seed: tuple[int, int]


_Value = TypeVar("_Value")
Serving: TypeAlias = Generator[
    Score | Differentiate | Ascend | SurrogateGradient | SurrogateLogits, Any, _Value
]
Condition: TypeAlias = Callable[[np.ndarray], Any]  # on one image's logits


class InvalidScores(Exception):
    pass


class OutOfQueries(Exception):
    pass


class CountedTarget:
    def __init__(self, plan: Plan, key: int) -> None:
        self._plan, self._key, self._calls = plan, key, 0
        self.queries = 0  # that the attacker pays for
        self.evaluations = 0  # the free ones too

    def charge(self, count: int) -> None:
        if self.queries + count > self._plan.settings.max_queries:
            raise OutOfQueries
        self.queries += count

    def logits(self, points: Array) -> Serving[np.ndarray]:
        self.evaluations += points.shape[0]
        logits = yield Score(points, self._next_seed())
        if not np.isfinite(logits).all():
            raise InvalidScores("the target returned NaN or infinite scores")
        return logits

    def gradient(self, request: TargetGradient) -> Serving[Any]:
        """An attack that sees gradients pays for these alone, and ends by itself."""
        self.queries += len(request.points)
        is_twins = self._plan.strategy and self._plan.strategy.twin
        self.evaluations += 0 if is_twins else len(request.points)
        return (yield Differentiate(request, self._next_seed()))

    def ascend(self, request: Ascend) -> Serving[Any]:
        *_, after = answer = yield request
        steps = int(
            (AscentState(*after.T).gradients - AscentState(*request.numbers.T).gradients).sum()
        )
        self.queries, self.evaluations = self.queries + steps, self.evaluations + steps
        return answer

    def confirms(self, condition: Condition, point: Array) -> Serving[bool]:
        """Whether what a point has shown once was no lucky draw, where the rules ask for that."""
        if not (self._plan.rules.confirms and self._plan.traits.answers_at_random):
            return True
        before = self._calls
        holds = yield from self.mostly(condition, point)
        if not holds:  # the attacker pays for these, or there would be no bound on them
            spent = self.queries + self._calls - before
            self.queries = min(spent, self._plan.settings.max_queries)
        return holds

    def mostly(self, condition: Condition, point: Array) -> Serving[bool]:
        """In most of some fresh draws. It stops once that is decided."""
        votes = [0, 0]
        while max(votes) <= FRESH_DRAWS // 2:  # one by one, since a batch may share its draws
            (logits,) = yield from self.logits(np.reshape(point, (1, -1)))
            votes[int(condition(logits))] += 1
        return votes[1] > votes[0]

    def share_without(self, condition: Condition, point: Array) -> Serving[float]:
        outcomes: list[bool] = []
        while not has_enough_draws(outcomes):
            (logits,) = yield from self.logits(point)
            outcomes.append(not condition(logits))
        return sum(outcomes) / len(outcomes)

    def _next_seed(self) -> tuple[int, int]:
        self._calls += 1
        return self._key, self._calls
