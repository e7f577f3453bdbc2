"""Counts every evaluation of the target that one image's attack causes, and enforces its budget.

Nothing here calls the model. The methods are generators that yield a call to the `Scheduler`, which
batches it with those of other images and sends the output back. Use them with `yield from`.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

from prgf_tf.core.ascent import AscentState
from prgf_tf.core.plan import Plan, has_enough_draws
from prgf_tf.core.requests import Array, Ascend, SurrogateGradient, SurrogateLogits, TargetGradient
from prgf_tf.results.result import FRESH_DRAWS


@dataclass(frozen=True)
class TargetLogitsCall:
    """Asks the scheduler for the target's logits at `points`, which hold one flat image a row."""

    points: Array
    seed: tuple[int, int]  # decides the draws of a randomised defence


@dataclass(frozen=True)
class TargetGradientCall:
    """Asks the scheduler for the gradient of the target that an attack has requested."""

    request: TargetGradient
    seed: tuple[int, int]  # decides the draws of a randomised defence


ModelCall: TypeAlias = (
    TargetLogitsCall | TargetGradientCall | Ascend | SurrogateGradient | SurrogateLogits
)

_Value = TypeVar("_Value")
# A generator that yields calls to the scheduler, is sent their outputs, and returns a value.
Scheduled: TypeAlias = Generator[ModelCall, Any, _Value]

# A test of one image's logits, such as whether they meet the attacker's goal.
LogitsPredicate: TypeAlias = Callable[[np.ndarray], Any]


class InvalidScores(Exception):
    """The target has returned scores that are not finite, so the image ends in an error."""


class OutOfQueries(Exception):
    """The attack's next request does not fit in what is left of its budget."""


class CountedTarget:
    """Stands for the target during the attack on one image.

    Attributes:
        queries: The number of evaluations that the attacker has paid for.
        evaluations: The number of all evaluations, also the free ones such as the clean image's.
    """

    def __init__(self, plan: Plan, image_key: int) -> None:
        """Starts the counts at zero. `image_key` seeds a randomised defence for this image."""
        self._plan = plan
        self._image_key = image_key
        self._calls = 0
        self.queries = 0
        self.evaluations = 0

    def charge(self, count: int) -> None:
        """Makes the attacker pay for `count` queries, or raises `OutOfQueries` and charges none."""
        if self.queries + count > self._plan.settings.max_queries:
            raise OutOfQueries
        self.queries += count

    def logits(self, points: Array) -> Scheduled[np.ndarray]:
        """Returns the N×classes logits of N flat images. It does not `charge` for them."""
        self.evaluations += points.shape[0]
        logits = yield TargetLogitsCall(points, self._next_seed())
        if not np.isfinite(logits).all():
            raise InvalidScores("the target returned NaN or infinite scores")
        return logits

    def gradient(self, request: TargetGradient) -> Scheduled[Any]:
        """Returns the reply to a request for gradients, and counts a query for each point.

        A white-box attack pays only for its gradients. It ends by itself, so no budget applies.
        """
        self.queries += len(request.points)
        goes_through_twin = self._plan.strategy is not None and self._plan.strategy.twin
        if not goes_through_twin:
            self.evaluations += len(request.points)
        return (yield TargetGradientCall(request, self._next_seed()))

    def ascend(self, request: Ascend) -> Scheduled[Any]:
        """Returns the reply to an `Ascend`, and counts a query for each step that was taken."""
        reply = yield request
        before = AscentState(*request.numbers.T)
        after = AscentState(*reply[-1].T)
        steps = int((after.gradients - before.gradients).sum())
        self.queries += steps
        self.evaluations += steps
        return reply

    @property
    def needs_confirmation(self) -> bool:
        """Returns whether the target is random, and the plan's rules do not trust a single draw."""
        return self._plan.rules.confirms and self._plan.traits.answers_at_random

    def confirm(self, predicate: LogitsPredicate, point: Array) -> Scheduled[bool]:
        """Returns whether a predicate that has held once at `point` did not hold by mere luck.

        It takes no draws, and returns True, unless the target `needs_confirmation`.
        """
        if not self.needs_confirmation:
            return True
        calls_before = self._calls
        is_confirmed = yield from self.holds_in_most_draws(predicate, point)
        if not is_confirmed:
            # The attacker pays for a failed confirmation, or their number would have no bound.
            draws = self._calls - calls_before
            self.queries = min(self.queries + draws, self._plan.settings.max_queries)
        return is_confirmed

    def holds_in_most_draws(self, predicate: LogitsPredicate, point: Array) -> Scheduled[bool]:
        """Returns whether the predicate holds at `point` in most of `FRESH_DRAWS` evaluations.

        It stops as soon as the majority is decided. Each draw is a call of its own, since the rows
        of one batch may share their randomness.
        """
        votes_for = 0
        votes_against = 0
        while max(votes_for, votes_against) <= FRESH_DRAWS // 2:
            (logits,) = yield from self.logits(np.reshape(point, (1, -1)))
            if predicate(logits):
                votes_for += 1
            else:
                votes_against += 1
        return votes_for > votes_against

    def failure_rate(self, predicate: LogitsPredicate, point: Array) -> Scheduled[float]:
        """Returns the share of fresh draws in which the predicate fails at `point`, a 1×D row."""
        failures: list[bool] = []
        while not has_enough_draws(failures):
            (logits,) = yield from self.logits(point)
            failures.append(not predicate(logits))
        return sum(failures) / len(failures)

    def _next_seed(self) -> tuple[int, int]:
        """Returns a seed that depends on the image and its calls so far, but on no other image."""
        self._calls += 1
        return self._image_key, self._calls
