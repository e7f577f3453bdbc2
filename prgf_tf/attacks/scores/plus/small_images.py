"""Where surrogate gradients are cheap, the guided search takes steps within their span."""

import numpy as np

from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.scores.plus.guided import GuidedSearch
from prgf_tf.attacks.scores.plus.span import SpanBelief
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, SurrogateGradient

_TRANSFER_STEPS = 16
_VIEWS = 3
_FIRST_STEP, _SHORTEST_STEP, _LONGEST_STEP = 0.35, 0.12, 0.5
_GROWTH, _SHRINKAGE = 1.05, 0.92
_EXPLORATION = 0.6
_PACE = 25, 0.15


class SmallImageSearch(GuidedSearch):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._belief = SpanBelief(problem.plan.dim, problem.start.logits, problem.rng)

    def _transfer_steps(self) -> int:
        """Several surrogates average out what a single one needs more views for."""
        return max(6, round(_TRANSFER_STEPS / self.guides.count**0.5))

    def _value(self, evaluation: Evaluation) -> float:
        return evaluation.loss

    def _after_transfer(self) -> Asking[None]:
        """Every query is both a step and a probe."""
        length, failures = _FIRST_STEP, 0
        while self._pays(*_PACE):
            weights = self.guides.margin_weights(self.current.logits)
            trust = float(self.guides.trust.max())
            prior = yield from self._consult(weights)
            mean, error = self._belief.infer(weights, prior, trust, "memory" not in self._without)
            exploration = _EXPLORATION * ((failures > 0) + (1 - trust) ** 2)
            exploration *= "exploration" not in self._without
            mean, error = (self._sphere.tangent(self._position, each) for each in (mean, error))
            position = self._sphere.move(self._position, mean + exploration * error, length)
            _, moved = yield from self._query(position)
            failures = 0 if moved else failures + 1
            length *= _GROWTH if moved else _SHRINKAGE
            length = min(max(length, _SHORTEST_STEP), _LONGEST_STEP)

    def _consult(self, weights: np.ndarray) -> Asking[np.ndarray]:
        """Adds fresh surrogate gradients to the belief, and returns the margin's."""
        rows = np.array([weights] * _VIEWS + [self.guides.random_weights(self.current.logits)])
        gradients = yield from self.guides.gradients(
            self._sphere.image(self._position),
            len(rows),
            lambda points: SurrogateGradient.linear(points, rows),
        )
        self._belief.add_gradients(gradients.reshape(-1, gradients.shape[2]))
        return unit(gradients[:_VIEWS].sum(axis=(0, 1)))

    def _query(self, position: np.ndarray) -> Asking[tuple[Evaluation, bool]]:
        evaluation, moved = yield from super()._query(position)
        offset = self._sphere.offset(np.asarray(evaluation.point)[0])
        self._belief.add_query(offset, evaluation.logits, moved)
        return evaluation, moved
