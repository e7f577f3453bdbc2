"""Implements GFCS, "gradient first, coimage second" (Lord et al. 2022).

Each step tries the surrogates' loss gradients, forward and backward, and takes the first move that
raises the target's loss. If none does, it tries gradients of random combinations of a surrogate's
logits, which span the coimage. Its paper is about ℓ2; in ℓ∞ we step along each direction's sign.
"""

import numpy as np

from prgf_tf.attacks.priors.transfer import loss_gradient_request
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

_Iterate = tuple[np.ndarray, Evaluation]  # a flat image, and the target's evaluation of it


def gfcs(problem: Problem) -> Asking[None]:
    """Attacks one image, at one or two queries for each direction that it tries."""
    point = problem.ball.center
    current = problem.start
    while True:
        improved = yield from _try_loss_gradients(problem, point, current)
        while improved is None:
            improved = yield from _try_coimage_direction(problem, point, current)
        point, current = improved


def _try_loss_gradients(
    problem: Problem, point: np.ndarray, current: Evaluation
) -> Asking[_Iterate | None]:
    """Tries each surrogate's gradient in random order, and returns the first improvement."""
    gradients = yield from _surrogate_gradients(_loss_request(problem, point, current.logits))
    for gradient in problem.rng.permutation(gradients):
        improved = yield from _try_both_ways(problem, point, current, gradient)
        if improved is not None:
            return improved
    return None


def _try_coimage_direction(
    problem: Problem, point: np.ndarray, current: Evaluation
) -> Asking[_Iterate | None]:
    """Tries the gradient of a random combination of one random surrogate's logits."""
    weights = problem.rng.uniform(-1, 1, problem.classes)
    gradients = yield from _surrogate_gradients(SurrogateGradient.linear(point[None], weights))
    direction = gradients[problem.rng.integers(len(gradients))]
    return (yield from _try_both_ways(problem, point, current, direction))


def _loss_request(
    problem: Problem, point: np.ndarray, target_logits: np.ndarray
) -> SurrogateGradient:
    """Builds the request for the gradient of the loss that GFCS gives its surrogates.

    That is the surrogate's own cross-entropy where a targeted attack uses that loss. Otherwise it
    is the surrogate's margin for the competing class that the target ranks highest.
    """
    objective = problem.objective
    if objective.target_class is not None and objective.loss_name == "ce":
        return loss_gradient_request(problem, point[None])
    weights = np.zeros(len(target_logits))
    weights[objective.candidate_class(target_logits)] = objective.sign
    weights[objective.anchor] = -objective.sign
    return SurrogateGradient.linear(point[None], weights)


def _surrogate_gradients(request: SurrogateGradient) -> Asking[np.ndarray]:
    """Sends a request for one point, and returns its gradients as surrogates×D."""
    reply = yield request
    return np.asarray(reply.values)[0]


def _try_both_ways(
    problem: Problem, point: np.ndarray, current: Evaluation, direction: np.ndarray
) -> Asking[_Iterate | None]:
    """Steps along `direction` and then against it, and returns the first that raises the loss."""
    if not direction.any():
        direction = problem.rng.standard_normal(direction.shape, np.float32)
    direction = direction / np.abs(direction).max()  # so that its squares stay within float32
    direction = direction / np.linalg.norm(direction) if problem.ball.is_l2 else np.sign(direction)
    for step_size in (problem.plan.step_size, -problem.plan.step_size):
        candidate = problem.ball.project_on_host(point + step_size * direction)
        evaluation = yield Step(candidate[None])
        if evaluation.loss > current.loss:
            return candidate, evaluation
    return None
