"""Defines the first stage of `prgf_plus`, which follows the surrogates' gradients.

The stage begins with rounds of transfer: several steps on the surrogates alone, and then one query.
What follows depends on the image's size, and is in `small_images.py` and `large_images.py`.
"""

from abc import ABC, abstractmethod

import numpy as np

from prgf_tf.attacks.priors.sphere import Sphere
from prgf_tf.attacks.priors.surrogates import SurrogateEnsemble
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

_MAX_TRANSFER_ROUNDS = 8
STEP_SIZE_FROM_CLEAN = 0.6  # in radii, for a transfer attack that starts at the clean image
_LATER_STEP_SIZE = 0.24  # later rounds only adjust the perturbation

# Transfer ends when so many queries have gained no more than such a share of the missing margin.
_TRANSFER_PATIENCE = 3
_TRANSFER_MIN_GAIN = 0.05
_MIN_TRUST = 0.35  # it also ends when no surrogate is trusted this much
_MIN_TOTAL_GAIN = 0.05  # or when all queries together have gained less than this share


class SurrogateSearch(ABC):
    """Searches along the surrogates' gradients, and keeps the best point that it has queried.

    Attributes:
        surrogates: The surrogates, with the trust that they have earned.
        current: The target's evaluation of the best point.
        queries: The number of queries spent.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._objective = problem.objective
        self._without = problem.plan.settings.without
        self._sphere = Sphere(problem.ball)
        self.surrogates = SurrogateEnsemble(problem)
        self.current = problem.start
        self.queries = 0
        self._position = np.zeros_like(problem.ball.center)  # where the best point is in the sphere
        # This has the clean image's margin, and then the best point's after each query.
        self._margin_history = [self._current_margin()]

    def run(self) -> Asking[None]:
        """Searches until the surrogates no longer bring progress."""
        yield from self.surrogates.initialise()
        if "transfer" not in self._without:
            yield from self._run_transfer_rounds()
        yield from self._continue_after_transfer()

    @abstractmethod
    def _continue_after_transfer(self) -> Asking[None]:
        """Runs the rest of the stage."""

    @abstractmethod
    def _transfer_step_count(self) -> int:
        """Returns the number of gradient steps in the next round of transfer."""

    @abstractmethod
    def _value(self, evaluation: Evaluation) -> float:
        """Returns the value by which queried points are compared. Higher is better."""

    def _ranking_logits(self, logits: np.ndarray) -> np.ndarray:
        """Returns the logits by which classes are chosen, given the target's."""
        return logits

    def _run_transfer_rounds(self) -> Asking[None]:
        """Attacks the surrogates from the best point, again and again, and queries each result."""
        for _ in range(_MAX_TRANSFER_ROUNDS):
            step_size = STEP_SIZE_FROM_CLEAN if self.queries == 0 else _LATER_STEP_SIZE
            position = yield from self.surrogates.transfer_attack(
                self._sphere,
                self._position,
                self._margin_request,
                self._transfer_step_count(),
                step_size,
            )
            yield from self._try_position(position)
            if not self._is_progressing(_TRANSFER_PATIENCE, _TRANSFER_MIN_GAIN):
                return

    def _margin_request(self, points: np.ndarray) -> SurrogateGradient:
        """Builds the request for the gradient toward the classes that the target ranks highest."""
        if self.queries == 0:
            # At first the surrogates have a say: the target's logits are added to their own.
            offsets = self._objective.listed(self.current.logits)
            return SurrogateGradient.of_objective(points, self._objective, offsets, sharpness=1.0)
        # The class that is easiest for the surrogates has not transferred, so the target decides.
        weights = self.surrogates.margin_weights(self._ranking_logits(self.current.logits))
        return SurrogateGradient.linear(points, weights)

    def _try_position(self, position: np.ndarray) -> Asking[tuple[Evaluation, bool]]:
        """Queries a position, and returns its evaluation and whether the search moved there.

        It moves unless the position is worse. A tie moves, so that a plateau can be crossed.
        """
        evaluation = yield Step(self._sphere.image_at(position)[None])
        moved = self._value(evaluation) >= self._value(self.current)
        if moved:
            self._position = position
            self.current = evaluation
        self.queries += 1
        self._margin_history.append(self._current_margin())
        yield from self.surrogates.update_trust(np.asarray(evaluation.point)[0], evaluation.logits)
        return evaluation, moved

    def _current_margin(self) -> float:
        return float(self._objective.margin(self.current.logits))

    def _is_hopeless(self) -> bool:
        """Returns whether all queries so far have gained almost nothing of the missing margin."""
        gained = self._margin_history[-1] - self._margin_history[0]
        missing = -self._margin_history[-1]
        return self.queries > 1 and gained < _MIN_TOTAL_GAIN * missing

    def _is_progressing(self, patience: int, min_gain: float) -> bool:
        """Returns whether the surrogates are still worth following.

        They are not if the search is hopeless, if none is trusted, or if the last `patience`
        queries have gained no more than the share `min_gain` of the missing margin.
        """
        if self._is_hopeless() or self.surrogates.trust.max() < _MIN_TRUST:
            return False
        history = self._margin_history
        if len(history) <= patience:
            return True
        missing = -history[-1]
        return history[-1] - history[-1 - patience] > min_gain * missing
