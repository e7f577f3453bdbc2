"""Implements the grid search, which attacks with an everyday change such as a rotation or blur.

A `Transformation` lists a grid of changes for each ε, and this attack queries them in their order.
The target's decisions are enough for that.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Transform
from prgf_tf.core.transformation import Change, Transformation

# Most images are fooled by the first few changes, so requests start small and then grow.
_MIN_CHANGES_PER_REQUEST = 2
MAX_CHANGES_PER_REQUEST = 16


def grid(problem: Problem) -> Asking[dict[str, Any] | None]:
    """Tries every change within ε, until one fools the target and the engine ends the attack.

    For an audit it covers the whole list of ε instead, and returns the details of the result.
    """
    threat = problem.plan.threat
    assert isinstance(threat, Transformation)
    seeds = threat.draw_seeds(problem.rng)
    if problem.plan.epsilons:
        sweep = _EpsilonSweep(threat, seeds, problem.plan.queries_per_epsilon)
        return (yield from sweep.run(problem.plan.epsilons))

    changes = threat.changes_within(problem.epsilon, seeds)
    done = 0
    while done < len(changes):
        queries_left = problem.plan.settings.max_queries - done
        # With no query left, one more change is requested. The engine refuses it, and so learns
        # that the grid was cut short.
        count = max(1, min(_next_request_size(done), queries_left))
        yield Transform(changes[done : done + count])
        done += count
    return None


def _next_request_size(done: int) -> int:
    """Returns how many changes to request together, after `done` have been tried."""
    return min(max(done // 2, _MIN_CHANGES_PER_REQUEST), MAX_CHANGES_PER_REQUEST)


class _EpsilonSweep:
    """Evaluates one image at each ε of an audit, with a budget of queries for each."""

    def __init__(self, threat: Transformation, seeds: list[int], queries_per_epsilon: int) -> None:
        self._threat = threat
        self._seeds = seeds  # a random change is drawn once with each of these
        self._queries_per_epsilon = queries_per_epsilon
        self._queries = 0
        self._query_limit = 0  # the count at which the budget of the current ε is spent
        self._fooled_at = math.inf  # the strength of the weakest adversarial change so far
        self._tried: set[str] = set()  # the parameters that have been queried, by their `repr`

    def run(self, epsilons: Sequence[float]) -> Asking[dict[str, Any]]:
        """Goes through the rising values of ε, and returns the details of the result.

        Those have these keys:

        - `seeds` are the seeds of the random draws.
        - `accuracy` has an [ε, share] pair for each ε: the share of correct decisions at exactly ε.
        - `withstood` has such pairs too: the share of draws that did not meet the attack's goal,
          for the worst of the parameters.
        - `cut` lists the values of ε whose queries ran out.
        """
        details: dict[str, Any] = {"seeds": self._seeds, "accuracy": [], "withstood": [], "cut": []}
        for epsilon in epsilons:
            self._query_limit = self._queries + self._queries_per_epsilon
            changes = self._threat.changes_at(epsilon, self._seeds)
            are_correct, are_adversarial = yield from self._query_changes(changes)
            fooled_share = self._worst_fooled_share(are_adversarial)
            details["accuracy"].append([epsilon, float(np.mean(are_correct))])
            details["withstood"].append([epsilon, float(1 - fooled_share)])

            is_complete = len(are_correct) == len(changes)
            if is_complete:
                is_complete = yield from self._search_weaker_changes(epsilon)
            if not is_complete:
                details["cut"].append(epsilon)
        return details

    def _worst_fooled_share(self, are_adversarial: list[bool]) -> float:
        """Returns the largest share of draws that fooled the target, over all parameters.

        The draws of one choice of parameters lie next to each other in the list.
        """
        draws = len(self._seeds)
        starts = range(0, len(are_adversarial), draws)
        return max(float(np.mean(are_adversarial[start : start + draws])) for start in starts)

    def _query_changes(self, changes: Sequence[Change]) -> Asking[tuple[list[bool], list[bool]]]:
        """Returns which decisions were correct and which met the goal, until the budget ends."""
        are_correct: list[bool] = []
        are_adversarial: list[bool] = []
        while len(are_correct) < len(changes) and self._queries < self._query_limit:
            done = len(are_correct)
            count = min(MAX_CHANGES_PER_REQUEST, self._query_limit - self._queries)
            batch = changes[done : done + count]
            reply = yield Transform(batch)
            self._queries = reply.queries
            self._fooled_at = reply.fooled_at
            self._tried.update(repr(change.record) for change in batch)
            are_correct += reply.are_right.tolist()
            are_adversarial += reply.are_met.tolist()
        return are_correct, are_adversarial

    def _search_weaker_changes(self, epsilon: float) -> Asking[bool]:
        """Tries the other changes within ε that can matter, and returns if the budget sufficed."""
        if self._fooled_at <= epsilon and not self._threat.finds_smallest:
            return True
        changes = self._threat.changes_within(epsilon, self._seeds)
        untried = [change for change in changes if repr(change.record) not in self._tried]
        done = 0
        while done < len(untried) and not self._is_settled(untried[done], epsilon):
            if self._queries >= self._query_limit:
                return False
            batch = untried[done : done + _next_request_size(done)]
            are_correct, _ = yield from self._query_changes(batch)
            done += len(are_correct)
        return True

    def _is_settled(self, next_change: Change, epsilon: float) -> bool:
        """Returns whether the changes from this one on cannot alter the image's result."""
        if self._threat.finds_smallest:  # such a threat lists its changes by rising strength
            return self._fooled_at <= next_change.strength
        return self._fooled_at <= epsilon
