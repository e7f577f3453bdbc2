"""GFCS, "gradient first, coimage second" (Lord et al. 2022).

Its paper is about ℓ2. For ℓ∞, the same search steps along the sign of each direction.
"""

import numpy as np

from prgf_tf.attacks.priors.transfer import loss_gradient
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient


def gfcs(problem: Problem) -> Asking[None]:
    rng = problem.rng
    point, current = problem.ball.center, problem.start
    while True:
        gradients = yield from _gradients(_of_loss(problem, point, current.logits))
        moved = None
        for gradient in rng.permutation(gradients):
            if moved := (yield from _try_both_ways(problem, point, current, gradient)):
                break
        while not moved:
            weights = rng.uniform(-1, 1, problem.classes)
            gradients = yield from _gradients(SurrogateGradient.linear(point[None], weights))
            direction = gradients[rng.integers(len(gradients))]
            moved = yield from _try_both_ways(problem, point, current, direction)
        point, current = moved


def _of_loss(problem: Problem, point: np.ndarray, logits: np.ndarray) -> SurrogateGradient:
    """The surrogate's own cross-entropy toward a class, or its margin to the target's rival."""
    objective = problem.objective
    if objective.target_class is not None and objective.loss_name == "ce":
        return loss_gradient(problem, point[None])
    weights = np.zeros(len(logits))
    weights[[objective.candidate_class(logits), objective.anchor]] = objective.sign, -objective.sign
    return SurrogateGradient.linear(point[None], weights)


def _gradients(request: SurrogateGradient) -> Asking[np.ndarray]:
    return np.asarray((yield request).values)[0]


def _try_both_ways(
    problem: Problem, point: np.ndarray, current: Evaluation, direction: np.ndarray
) -> Asking[tuple[np.ndarray, Evaluation] | None]:
    if not direction.any():
        direction = problem.rng.standard_normal(direction.shape, np.float32)
    direction = direction / np.abs(direction).max()
    direction = direction / np.linalg.norm(direction) if problem.ball.is_l2 else np.sign(direction)
    for length in (problem.plan.step_size, -problem.plan.step_size):
        candidate = problem.ball.project_on_host(point + length * direction)
        evaluation = yield Step(candidate[None])
        if evaluation.loss > current.loss:
            return candidate, evaluation
    return None
