"""GFCS, "gradient first, coimage second" (Lord et al. 2022).

Its paper is about ℓ2. For ℓ∞, the same search steps along the sign of each direction.
"""

import numpy as np

from prgf_tf.search.protocol import Asking, Evaluation, Gradient, Problem, Step


def gfcs(problem: Problem) -> Asking[None]:
    rng, goal = problem.noise.host, problem.goal
    point, current = problem.ball.center, problem.start
    while True:
        margin = np.zeros(problem.classes)
        margin[[goal.rival(current.logits), goal.anchor]] = goal.sign, -goal.sign
        gradients = yield from _gradients(point, margin)
        moved = None
        for gradient in rng.permutation(gradients):
            if moved := (yield from _try_both_ways(problem, point, current, gradient)):
                break
        while not moved:
            gradients = yield from _gradients(point, rng.uniform(-1, 1, problem.classes))
            direction = gradients[rng.integers(len(gradients))]
            moved = yield from _try_both_ways(problem, point, current, direction)
        point, current = moved


def _gradients(point: np.ndarray, weights: np.ndarray) -> Asking[np.ndarray]:
    return np.asarray((yield Gradient.linear(point[None], weights)).values)[0]


def _try_both_ways(
    problem: Problem, point: np.ndarray, current: Evaluation, direction: np.ndarray
) -> Asking[tuple[np.ndarray, Evaluation] | None]:
    if not direction.any():
        direction = problem.noise.host.standard_normal(direction.shape, np.float32)
    direction = direction / np.abs(direction).max()
    direction = direction / np.linalg.norm(direction) if problem.ball.is_l2 else np.sign(direction)
    for length in (problem.plan.step_size, -problem.plan.step_size):
        candidate = problem.ball.project_on_host(point + length * direction)
        evaluation = yield Step(candidate[None])
        if evaluation.loss > current.loss:
            return candidate, evaluation
    return None
