"""Where the search stands, and the queries from there. Each of them teaches the belief."""

import numpy as np

from prgf_tf.attacks.priors.grid import grid_for
from prgf_tf.attacks.scores.plus.aim import Aim
from prgf_tf.attacks.scores.plus.belief import Belief
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_WINNERS_CURSE = 0.25  # how far a noisy value is drawn toward each rejected neighbour's


class Walk:
    def __init__(self, problem: Problem, queries: int) -> None:
        plan = problem.plan
        self.problem, self.rng, self.queries = problem, problem.rng, queries
        self.clean = problem.ball.image
        self.is_l2, self.epsilon = problem.ball.is_l2, plan.epsilon
        self.radius = plan.threat.l2_length(plan.epsilon, plan.shape)
        self.is_noisy = plan.traits.answers_at_random
        self.grid, self.aim = grid_for(plan.shape), Aim(problem.objective, problem.start.logits)
        smooth = "smooth" not in plan.settings.without
        self.belief = Belief(self.grid, self.clean, len(self.aim.classes), smooth)
        self.offset = np.zeros_like(self.clean)
        self.stand_at(self.offset, problem.start.logits)

    @property
    def room(self) -> int:
        return self.problem.plan.settings.max_queries - self.queries

    def stand_at(self, offset: np.ndarray, logits: np.ndarray) -> None:
        if (row := self.aim.track(logits)) is not None:
            self.belief.forget(row)
        self.offset, self.logits = offset, logits
        self.picture = self.grid.shrink(offset, self.grid.whole)
        self.class_margins, self.value = self.aim.class_margins(logits), self.aim.value(logits)

    def ask(self, offset: np.ndarray) -> Asking[tuple[np.ndarray, np.ndarray]]:
        """The offset as the ball and [0, 1] allow it, and the logits there."""
        point = self.problem.ball.project_on_host((self.clean + offset).ravel())
        self.queries += 1
        evaluation = yield Step(point[None])
        return point.reshape(offset.shape) - self.clean, evaluation.logits

    def attempt(self, offset: np.ndarray, learn: bool = True) -> Asking[bool]:
        """Moves there unless it is worse; a tie moves, so that a plateau can be crossed."""
        offset, logits = yield from self.ask(offset)
        self.aim.observe(self.aim.class_margins(logits) - self.class_margins)
        if learn:
            self._learn(offset, logits)
        return self._consider(offset, logits)

    def forget_if_asked(self) -> None:
        if "memory" in self.problem.plan.settings.without:
            self.belief.forget(slice(None))

    def _learn(self, offset: np.ndarray, logits: np.ndarray) -> None:
        self.forget_if_asked()
        change = self.aim.class_margins(logits) - self.class_margins
        move = self.grid.shrink(offset, self.grid.whole) - self.picture
        self.belief.learn(self.grid.spectrum(move), change)

    def _consider(self, offset: np.ndarray, logits: np.ndarray) -> bool:
        if self.aim.value(logits) < self.value:
            if self.is_noisy:
                self.stand_at(self.offset, self.logits + _WINNERS_CURSE * (logits - self.logits))
            return False
        move = (offset - self.offset).ravel()
        self.belief.age(float(move @ move) / self.radius**2)
        self.stand_at(offset, logits)
        return True
