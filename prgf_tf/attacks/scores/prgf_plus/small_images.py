"""Continues the first stage of `prgf_plus` on images of up to 64 pixels a side.

There the surrogates' gradients are cheap, so each query gets several new ones. The search steps
along the mix of the recent gradients that best explains the target's recent replies.
"""

from functools import partial

import numpy as np

from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.scores.prgf_plus.span import SpanBelief
from prgf_tf.attacks.scores.prgf_plus.surrogate_search import SurrogateSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, SurrogateGradient

_TRANSFER_STEPS = 16  # the gradient steps in a round of transfer with one surrogate
_MIN_TRANSFER_STEPS = 6  # with more surrogates there are fewer steps, down to this number
_VIEWS_PER_QUERY = 3  # the margin's gradient is averaged over so many views

# The step size is in radii. It grows after a step that is kept, and shrinks after any other.
_INITIAL_STEP_SIZE = 0.35
_MIN_STEP_SIZE = 0.12
_MAX_STEP_SIZE = 0.5
_STEP_GROWTH = 1.05
_STEP_SHRINKAGE = 0.92
_EXPLORATION_WEIGHT = 0.6  # how much a random draw of the estimate's error turns a step

# The stage ends when so many queries have gained no more than such a share of the missing margin.
_PATIENCE = 25
_MIN_GAIN = 0.15


class SmallImageSearch(SurrogateSearch):
    """Steps within the span of the surrogates' gradients. Every query is a step and a probe."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._belief = SpanBelief(problem.plan.dim, problem.start.logits, problem.rng)

    def _transfer_step_count(self) -> int:
        # Several surrogates average out what a single one needs more views for.
        return max(_MIN_TRANSFER_STEPS, round(_TRANSFER_STEPS / self.surrogates.count**0.5))

    def _value(self, evaluation: Evaluation) -> float:
        return evaluation.loss

    def _continue_after_transfer(self) -> Asking[None]:
        step_size = _INITIAL_STEP_SIZE
        moved = True
        while self._is_progressing(_PATIENCE, _MIN_GAIN):
            direction = yield from self._next_direction(last_step_failed=not moved)
            position = self._sphere.move(self._position, direction, step_size)
            _, moved = yield from self._try_position(position)
            step_size *= _STEP_GROWTH if moved else _STEP_SHRINKAGE
            step_size = min(max(step_size, _MIN_STEP_SIZE), _MAX_STEP_SIZE)

    def _next_direction(self, last_step_failed: bool) -> Asking[np.ndarray]:
        """Returns the estimated gradient of the margin, plus a random part that explores."""
        weights = self.surrogates.margin_weights(self.current.logits)
        trust = float(self.surrogates.trust.max())
        prior = yield from self._add_surrogate_gradients(weights)
        use_queries = "memory" not in self._without
        mean, error = self._belief.infer(weights, prior, trust, use_queries)
        mean = self._sphere.tangent(self._position, mean)
        error = self._sphere.tangent(self._position, error)
        return mean + self._exploration_weight(trust, last_step_failed) * error

    def _exploration_weight(self, trust: float, last_step_failed: bool) -> float:
        """Returns how much to explore, which is more with less trust and after a failed step."""
        if "exploration" in self._without:
            return 0.0
        doubt = (1 - trust) ** 2
        if last_step_failed:
            doubt += 1
        return _EXPLORATION_WEIGHT * doubt

    def _add_surrogate_gradients(self, margin_weights: np.ndarray) -> Asking[np.ndarray]:
        """Adds new gradients to the span, and returns the direction of the margin's gradient.

        One further gradient is for random class weights, and widens the span.
        """
        random_weights = self.surrogates.random_class_weights(self.current.logits)
        class_weights = np.array([margin_weights] * _VIEWS_PER_QUERY + [random_weights])
        gradients = yield from self.surrogates.gradients(
            self._sphere.image_at(self._position),
            len(class_weights),
            partial(SurrogateGradient.linear, weights=class_weights),
        )
        self._belief.add_gradients(gradients.reshape(-1, gradients.shape[2]))
        return unit(gradients[:_VIEWS_PER_QUERY].sum(axis=(0, 1)))

    def _try_position(self, position: np.ndarray) -> Asking[tuple[Evaluation, bool]]:
        """Queries a position as the base class does, and also adds the reply to the belief."""
        evaluation, moved = yield from super()._try_position(position)
        offset = self._sphere.perturbation_of(np.asarray(evaluation.point)[0])
        self._belief.add_query(offset, evaluation.logits, move_here=moved)
        return evaluation, moved
