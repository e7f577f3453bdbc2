"""Holds the state that the two strategies in the second stage of `prgf_plus` share.

A strategy proposes perturbations. This module queries them, moves to those that are no worse, and
lets the belief about the gradient learn from the replies.
"""

import numpy as np

from prgf_tf.attacks.priors.dct_grid import grid_for
from prgf_tf.attacks.scores.prgf_plus.belief import GradientBelief
from prgf_tf.attacks.scores.prgf_plus.search_objective import SearchObjective
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

# Against a noisy target, the current point was probably kept for a lucky draw. So its logits move
# this share of the way toward those of each rejected neighbour.
_LUCK_CORRECTION = 0.25


class QuerySearchState:
    """Tracks the current perturbation, and what is known about the target around it.

    Attributes:
        queries: The number of queries that the attack has spent.
        clean: The clean image, as H×W×C.
        radius: The ℓ2 length of a perturbation that uses all of ε.
        is_noisy: Whether the target gives different replies to the same image.
        perturbation: The current image less the clean one, as H×W×C.
        perturbation_cells: The same on the grid, as C×rows×columns.
        logits: The target's logits for the current image.
        margins: The margins of the tracked classes there.
        value: The value of the search objective there.
    """

    def __init__(self, problem: Problem, queries: int) -> None:
        plan = problem.plan
        self.problem = problem
        self.rng = problem.rng
        self.queries = queries
        self.clean = problem.ball.image
        self.is_l2 = problem.ball.is_l2
        self.epsilon = plan.epsilon
        self.radius = plan.threat.l2_length(plan.epsilon, plan.shape)
        self.is_noisy = plan.traits.answers_at_random
        self.grid = grid_for(plan.shape)
        self.search_objective = SearchObjective(problem.objective, problem.start.logits)
        self.belief = GradientBelief(
            self.grid,
            self.clean,
            classes=len(self.search_objective.classes),
            smooth="smooth" not in plan.settings.without,
        )
        self.move_to_clean_image()

    @property
    def queries_left(self) -> int:
        return self.problem.plan.settings.max_queries - self.queries

    def move_to(self, perturbation: np.ndarray, logits: np.ndarray) -> None:
        """Makes this the current perturbation, given the target's logits for it."""
        replaced = self.search_objective.track_best_class(logits)
        if replaced is not None:
            self.belief.reset_classes(replaced)
        self.perturbation = perturbation
        self.perturbation_cells = self.grid.shrink(perturbation, self.grid.whole)
        self.logits = logits
        self.margins = self.search_objective.margins(logits)
        self.value = self.search_objective.value(logits)

    def move_to_clean_image(self) -> None:
        self.move_to(np.zeros_like(self.clean), self.problem.start.logits)

    def query(self, perturbation: np.ndarray) -> Asking[tuple[np.ndarray, np.ndarray]]:
        """Projects a perturbation into the ball and [0, 1], and returns it with its logits."""
        point = self.problem.ball.project_on_host((self.clean + perturbation).ravel())
        self.queries += 1
        evaluation = yield Step(point[None])
        return point.reshape(perturbation.shape) - self.clean, evaluation.logits

    def try_move(self, perturbation: np.ndarray, learn: bool = True) -> Asking[bool]:
        """Queries a perturbation, moves there unless it is worse, and returns whether it moved.

        A tie moves, so that a plateau can be crossed. With `learn`, the reply updates the belief.
        """
        perturbation, logits = yield from self.query(perturbation)
        margin_changes = self.search_objective.margins(logits) - self.margins
        self.search_objective.watch_for_jumps(margin_changes)
        if learn:
            self.forget_if_memory_is_off()
            move = self.grid.shrink(perturbation, self.grid.whole) - self.perturbation_cells
            self.belief.learn(self.grid.to_spectrum(move), margin_changes)
        return self._move_unless_worse(perturbation, logits)

    def forget_if_memory_is_off(self) -> None:
        """Discards the estimated gradients under `--without=memory`. Call it before learning."""
        if "memory" in self.problem.plan.settings.without:
            self.belief.reset_classes(slice(None))

    def _move_unless_worse(self, perturbation: np.ndarray, logits: np.ndarray) -> bool:
        if self.search_objective.value(logits) < self.value:
            if self.is_noisy:
                corrected_logits = self.logits + _LUCK_CORRECTION * (logits - self.logits)
                self.move_to(self.perturbation, corrected_logits)
            return False
        move = (perturbation - self.perturbation).ravel()
        self.belief.forget_after_move(float(move @ move) / self.radius**2)
        self.move_to(perturbation, logits)
        return True
