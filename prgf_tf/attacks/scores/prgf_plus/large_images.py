"""Continues the first stage of `prgf_plus` on images of more than 64 pixels a side.

There a surrogate's gradient takes longer than most queries, so this search needs few of them. When
transfer stalls, it tries exact gradients, then other classes, and at last the patchwork search.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.priors.surrogates import GradientRequestFactory
from prgf_tf.attacks.scores.prgf_plus.patchwork import PatchworkSearch
from prgf_tf.attacks.scores.prgf_plus.surrogate_search import STEP_SIZE_FROM_CLEAN, SurrogateSearch
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

# More gradient steps in a round of transfer gain too little for their time.
_FIRST_ROUND_STEPS = 12
_LATER_ROUND_STEPS = 6
_MAX_CANDIDATE_CLASSES = 16  # each costs one query and the gradients of a later round
_SURROGATE_CHOICE_INTERVAL = 3  # the surrogates choose one in so many of those classes


class _TransferAttempt(NamedTuple):
    """Pairs a position in the sphere with the target's evaluation of it."""

    position: np.ndarray
    evaluation: Evaluation


class LargeImageSearch(SurrogateSearch):
    """Follows the surrogates with few gradients for each query."""

    def _transfer_step_count(self) -> int:
        return _FIRST_ROUND_STEPS if self.queries == 0 else _LATER_ROUND_STEPS

    def _value(self, evaluation: Evaluation) -> float:
        return float(self._objective.soft_margin(evaluation.logits))

    def _ranking_logits(self, logits: np.ndarray) -> np.ndarray:
        return self.surrogates.extrapolate_logits(logits)

    def _continue_after_transfer(self) -> Asking[None]:
        if self.surrogates.uses_views and "twin" not in self._without:
            yield from self._try_exact_gradients()
        is_untargeted = self._objective.target_class is None
        if is_untargeted and "rivals" not in self._without and not self._is_hopeless():
            yield from self._try_other_classes()
        if "patchwork" not in self._without and not self._is_hopeless():
            search = PatchworkSearch(self._problem, self.surrogates, self._position, self.current)
            yield from search.run()
            self.current = search.current
            self.queries += search.queries

    def _try_exact_gradients(self) -> Asking[None]:
        """Makes one attempt without views, and leaves them off if that gets further.

        Views only blur the gradient of a surrogate that is nearly the target, such as the model
        that it was fine-tuned from.
        """
        self.surrogates.uses_views = False
        attempt = yield from self._attempt_from_clean(self._margin_request, _FIRST_ROUND_STEPS)
        if self._value(attempt.evaluation) <= self._value(self.current):
            self.surrogates.uses_views = True
            return
        self._restart_from_best([attempt])
        yield from self._run_transfer_rounds()

    def _try_other_classes(self) -> Asking[None]:
        """Goes on from the best attempt toward another class, and returns to the old if worse."""
        earlier_best = _TransferAttempt(self._position, self.current)
        attempts = yield from self._attempt_likely_classes()
        if attempts:
            self._restart_from_best(attempts)
            yield from self._run_transfer_rounds()
            self._restart_from_best([earlier_best, _TransferAttempt(self._position, self.current)])

    def _attempt_likely_classes(self) -> Asking[list[_TransferAttempt]]:
        """Makes one attempt toward each likely class, since no logit shows which transfers best.

        Two in three are the classes that have come nearest in the target's replies. The third is
        the one that the surrogates rank highest on the clean image.
        """
        objective = self._objective
        class_count = self._problem.classes
        is_untried = np.ones(class_count, bool)
        is_untried[objective.correct_classes(class_count)] = False
        is_untried[objective.candidate_class(self.current.logits)] = False
        attempt_count = min(_MAX_CANDIDATE_CLASSES, is_untried.sum())
        if objective.top_k:
            attempt_count = min(attempt_count, objective.top_k)

        best_margins = objective.class_margins(self._problem.start.logits)
        latest_logits = self.current.logits
        attempts = []
        for index in range(attempt_count):
            latest_margins = objective.class_margins(self._ranking_logits(latest_logits))
            best_margins = np.maximum(best_margins, latest_margins)
            if index % _SURROGATE_CHOICE_INTERVAL == 1:
                scores = self.surrogates.clean_logits.mean(axis=0)
            else:
                scores = best_margins
            candidate = int(np.where(is_untried, scores, -np.inf).argmax())
            is_untried[candidate] = False

            weights = np.zeros(class_count)
            weights[candidate] = 1
            weights[objective.anchor] = -1
            make_request = partial(SurrogateGradient.linear, weights=weights)
            attempt = yield from self._attempt_from_clean(make_request, _LATER_ROUND_STEPS)
            attempts.append(attempt)
            latest_logits = attempt.evaluation.logits
        return attempts

    def _attempt_from_clean(
        self, make_request: GradientRequestFactory, steps: int
    ) -> Asking[_TransferAttempt]:
        """Runs a transfer attack from the clean image, and spends one query on its result."""
        position = yield from self.surrogates.transfer_attack(
            self._sphere, np.zeros_like(self._position), make_request, steps, STEP_SIZE_FROM_CLEAN
        )
        self.queries += 1
        evaluation = yield Step(self._sphere.image_at(position)[None])
        return _TransferAttempt(position, evaluation)

    def _restart_from_best(self, attempts: list[_TransferAttempt]) -> None:
        """Moves to the best of the attempts, and measures recent progress anew from there."""
        best = max(attempts, key=lambda attempt: self._value(attempt.evaluation))
        self._position = best.position
        self.current = best.evaluation
        clean_margin = self._margin_history[0]
        self._margin_history = [clean_margin, self._current_margin()]
