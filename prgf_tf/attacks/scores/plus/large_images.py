"""Where a surrogate gradient takes longer than a query, the guided search needs few of them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from prgf_tf.attacks.scores.plus.guided import FIRST_ROUNDS_STEP, GuidedSearch
from prgf_tf.attacks.scores.plus.patchwork import Patchwork
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

_FIRST_STEPS, _LATER_STEPS = 12, 6  # of a round of transfer; more gain too little for their time
_RIVALS = 16

_Attempt = tuple[np.ndarray, Evaluation]  # a position, and the target's answer there


class LargeImageSearch(GuidedSearch):
    def _transfer_steps(self) -> int:
        return _LATER_STEPS if self.queries else _FIRST_STEPS

    def _value(self, evaluation: Evaluation) -> float:
        return float(self._objective.soft_margin(evaluation.logits))

    def _outlook(self, logits: np.ndarray) -> np.ndarray:
        return self.guides.extrapolated(logits)

    def _after_transfer(self) -> Asking[None]:
        if self.guides.uses_views and "twin" not in self._without:
            yield from self._try_as_twin()
        if self._objective.sign > 0 and not (self._is_hopeless or "rivals" in self._without):
            yield from self._try_rivals()
        if not (self._is_hopeless or "patchwork" in self._without):
            patchwork = Patchwork(self._problem, self.guides, self._position, self.current)
            yield from patchwork.run()
            self.current, self.queries = patchwork.current, self.queries + patchwork.queries

    def _try_as_twin(self) -> Asking[None]:
        """Views blur the gradient of a surrogate that is all but the target, and then they go."""
        self.guides.uses_views = False
        position, evaluation = yield from self._attempt(self._aim, _FIRST_STEPS)
        self.guides.uses_views = self._value(evaluation) <= self._value(self.current)
        if not self.guides.uses_views:
            self._go_on_from([(position, evaluation)])
            yield from self._transfer()

    def _try_rivals(self) -> Asking[None]:
        """Which class transfers best shows in no logit, so each likely one gets an attempt.

        Two in three have come nearest in the target's answers, and the third is the surrogates'.
        """
        objective, reached, attempts = self._objective, (self._position, self.current), []
        nearest = objective.class_margins(self._problem.start.logits)
        latest, is_untried = self.current, np.ones(self._problem.classes, bool)
        is_untried[
            [
                *objective.correct_classes(len(is_untried)),
                objective.candidate_class(self.current.logits),
            ]
        ] = False
        for turn in range(min(_RIVALS, is_untried.sum(), objective.top_k or _RIVALS)):
            nearest = np.maximum(nearest, objective.class_margins(self._outlook(latest.logits)))
            ranks = self.guides.clean_logits.mean(axis=0) if turn % 3 == 1 else nearest
            candidate_class = int(np.where(is_untried, ranks, -np.inf).argmax())
            is_untried[candidate_class] = False
            weights = np.zeros(self._problem.classes)
            weights[[candidate_class, objective.anchor]] = 1, -1
            request = partial(SurrogateGradient.linear, weights=weights)
            position, latest = yield from self._attempt(request, _LATER_STEPS)
            attempts.append((position, latest))
        if attempts:
            self._go_on_from(attempts)
            yield from self._transfer()
            self._go_on_from([reached, (self._position, self.current)])

    def _attempt(
        self, request: Callable[[np.ndarray], SurrogateGradient], steps: int
    ) -> Asking[_Attempt]:
        """A transfer attack from the clean image, for one query."""
        position = yield from self.guides.ascend(
            self._sphere, 0 * self._position, request, steps, FIRST_ROUNDS_STEP
        )
        self.queries += 1
        return position, (yield Step(self._sphere.image(position)[None]))

    def _go_on_from(self, attempts: list[_Attempt]) -> None:
        self._position, self.current = max(attempts, key=lambda each: self._value(each[1]))
        self._margins[1:] = [float(self._objective.margin(self.current.logits))]
