"""Tries the changes of a transformation's grid. The target's decisions are enough."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Transform
from prgf_tf.core.transformation import Change, Transformation

FEWEST_AT_ONCE, MOST_AT_ONCE = 2, 16  # changes; most images are fooled by the first few


def grid(problem: Problem) -> Asking[dict[str, Any] | None]:
    """Tries every change within ε until one fools the target, or else audits a whole ladder."""
    threat = problem.plan.threat
    assert isinstance(threat, Transformation)
    seeds = threat.draw_seeds(problem.rng)
    if problem.plan.epsilons:
        return (yield from _Ladder(threat, seeds, problem.plan.queries_per_epsilon).climb(problem))
    changes, done = threat.changes_within(problem.epsilon, seeds), 0
    while done < len(changes):
        # Once the budget is spent, one more change is asked for, so the engine sees the grid cut.
        count = max(1, min(_next_count(done), problem.plan.settings.max_queries - done))
        yield Transform(changes[done : done + count])
        done += count
    return None


def _next_count(done: int) -> int:
    return min(max(done // 2, FEWEST_AT_ONCE), MOST_AT_ONCE)


class _Ladder:
    """One image's way up an audit's ladder, with a budget of queries for each ε."""

    def __init__(self, threat: Transformation, seeds: list[int], budget: int) -> None:
        self._threat, self._seeds, self._budget = threat, seeds, budget
        self._queries = self._limit = 0
        self._fooled_at = math.inf  # the strength of the weakest example so far
        self._tried: set[str] = set()

    def climb(self, problem: Problem) -> Asking[dict[str, Any]]:
        """Returns the result's details, with an [ε, share] pair for each rung in both lists.

        `accuracy` has the share of right answers at exactly ε. `withstood` has the share of draws
        that did not meet the goal, for the worst of the parameters. `cut` lists the values of ε
        whose queries ran out.
        """
        details: dict[str, Any] = {"seeds": self._seeds, "accuracy": [], "withstood": [], "cut": []}
        for epsilon in problem.plan.epsilons:
            self._limit = self._queries + self._budget
            exact = self._threat.changes_at(epsilon, self._seeds)
            are_right, are_met = yield from self._ask_all(exact)
            draws = len(self._seeds)
            met = max(np.mean(are_met[at : at + draws]) for at in range(0, len(are_met), draws))
            details["accuracy"].append([epsilon, float(np.mean(are_right))])
            details["withstood"].append([epsilon, float(1 - met)])
            if len(are_right) < len(exact) or not (yield from self._search_within(epsilon)):
                details["cut"].append(epsilon)
        return details

    def _ask_all(self, changes: Sequence[Change]) -> Asking[tuple[list[bool], list[bool]]]:
        """Returns which answers were right and which met the goal, as far as the budget went."""
        are_right: list[bool] = []
        are_met: list[bool] = []
        while len(are_right) < len(changes) and self._queries < self._limit:
            count = min(MOST_AT_ONCE, self._limit - self._queries)
            asked = changes[len(are_right) : len(are_right) + count]
            answer = yield Transform(asked)
            self._queries, self._fooled_at = answer.queries, answer.fooled_at
            self._tried.update(repr(change.record) for change in asked)
            are_right += answer.are_right.tolist()
            are_met += answer.are_met.tolist()
        return are_right, are_met

    def _search_within(self, epsilon: float) -> Asking[bool]:
        """Tries the weaker changes that can still matter. Returns whether the budget sufficed."""
        if self._fooled_at <= epsilon and not self._threat.finds_smallest:
            return True
        within = self._threat.changes_within(epsilon, self._seeds)
        waiting, done = [each for each in within if repr(each.record) not in self._tried], 0
        while done < len(waiting) and not self._is_settled(waiting[done], epsilon):
            if self._queries >= self._limit:
                return False
            are_right, _ = yield from self._ask_all(waiting[done : done + _next_count(done)])
            done += len(are_right)
        return True

    def _is_settled(self, following: Change, epsilon: float) -> bool:
        """Returns whether the changes from this one on cannot alter the image's result."""
        if self._threat.finds_smallest:  # they rise in strength
            return self._fooled_at <= following.strength
        return self._fooled_at <= epsilon
