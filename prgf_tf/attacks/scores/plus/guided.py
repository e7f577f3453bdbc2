"""The search along the surrogates' gradients, which begins with transfer attacks."""

from abc import ABC, abstractmethod

import numpy as np

from prgf_tf.attacks.priors.guides import Guides
from prgf_tf.attacks.priors.sphere import Sphere
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

FIRST_ROUNDS_STEP, _LATER_ROUNDS_STEP = 0.6, 0.24
_TRANSFER_ROUNDS = 8
_LOW_TRUST = 0.35
_TRANSFER_PACE = 3, 0.05
_HOPELESS = 0.05  # of what is missing, gained by all queries so far


class GuidedSearch(ABC):
    def __init__(self, problem: Problem) -> None:
        self._problem, self._objective = problem, problem.objective
        self._without, self._sphere = problem.plan.settings.without, Sphere(problem.ball)
        self.guides = Guides(problem)
        self._position, self.current = np.zeros_like(problem.ball.center), problem.start
        self._margins = [float(self._objective.margin(problem.start.logits))]
        self.queries = 0

    def run(self) -> Asking[None]:
        """Returns when the surrogates no longer pay."""
        yield from self.guides.introduce()
        if "transfer" not in self._without:
            yield from self._transfer()
        yield from self._after_transfer()

    @abstractmethod
    def _after_transfer(self) -> Asking[None]: ...

    @abstractmethod
    def _transfer_steps(self) -> int: ...

    @abstractmethod
    def _value(self, evaluation: Evaluation) -> float: ...

    def _outlook(self, logits: np.ndarray) -> np.ndarray:
        """The logits by which classes are chosen."""
        return logits

    def _transfer(self) -> Asking[None]:
        for _ in range(_TRANSFER_ROUNDS):
            length = _LATER_ROUNDS_STEP if self.queries else FIRST_ROUNDS_STEP
            position = yield from self.guides.ascend(
                self._sphere, self._position, self._aim, self._transfer_steps(), length
            )
            yield from self._query(position)
            if not self._pays(*_TRANSFER_PACE):
                return

    def _aim(self, points: np.ndarray) -> SurrogateGradient:
        """At the classes that the target now ranks highest."""
        if self.queries:  # the class that is easiest for the surrogates has not transferred
            outlook = self._outlook(self.current.logits)
            return SurrogateGradient.linear(points, self.guides.margin_weights(outlook))
        offsets = self._objective.listed(self.current.logits)
        return SurrogateGradient.of_objective(points, self._objective, offsets, sharpness=1.0)

    @property
    def _is_hopeless(self) -> bool:
        gained, missing = self._margins[-1] - self._margins[0], -self._margins[-1]
        return self.queries > 1 and gained < _HOPELESS * missing

    def _pays(self, queries: int, pace: float) -> bool:
        """Not once so many queries have gained less than this share of what is missing."""
        if self._is_hopeless or self.guides.trust.max() < _LOW_TRUST:
            return False
        if len(self._margins) <= queries:
            return True
        return self._margins[-1] - self._margins[-1 - queries] > -pace * self._margins[-1]

    def _query(self, position: np.ndarray) -> Asking[tuple[Evaluation, bool]]:
        """Moves there unless it is worse; a tie moves, so that a plateau can be crossed."""
        evaluation = yield Step(self._sphere.image(position)[None])
        moved = self._value(evaluation) >= self._value(self.current)
        if moved:
            self._position, self.current = position, evaluation
        self.queries += 1
        self._margins.append(float(self._objective.margin(self.current.logits)))
        yield from self.guides.judge(np.asarray(evaluation.point)[0], evaluation.logits)
        return evaluation, moved
