"""Turns gradient estimates into steps, for the attacks that estimate gradients from queries.

Most of them take steps of projected gradient ascent (PGD). SPSA and AutoZOOM use Adam.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.priors.transfer import transfer_gradient
from prgf_tf.core.graphs import MATRIX, SCALAR, Array, graph
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate, Step

# These are Adam's usual decay rates, for the gradient's mean and for its mean square.
_ADAM_BETA_1 = 0.9
_ADAM_BETA_2 = 0.999


def projected_ascent(
    problem: Problem, prober: Prober, estimate_gradient: Callable[[], Asking[Estimate]]
) -> Asking[None]:
    """Runs PGD until the engine ends the attack. Each step costs one query beyond its estimate.

    `estimate_gradient` estimates at the prober's point. Where the engine rounds images to 8 bits,
    that is the rounded iterate. The iterate itself stays exact, so that small steps add up.
    """
    point = problem.start.point
    while True:
        estimate = yield from estimate_gradient()
        point = problem.ball.ascend(point, estimate.direction, problem.plan.step_size)
        evaluation = yield Step(point, estimate)
        yield from prober.move_to(evaluation)


def prior_guided_ascent(
    problem: Problem, prober: Prober, estimate_from_prior: Callable[[Array], Asking[Estimate]]
) -> Asking[None]:
    """Runs PGD as the four PRGF methods do, with estimates that start from the transfer gradient.

    `estimate_from_prior` gets that gradient as a 1×D unit vector. Where the surrogates have no
    gradient, the step is a plain RGF step.
    """

    def estimate_gradient() -> Asking[Estimate]:
        prior = yield from transfer_gradient(problem, prober)
        if prior is None:
            direction = yield from prober.estimate_gradient()
            return Estimate(direction)
        return (yield from estimate_from_prior(prior))

    return projected_ascent(problem, prober, estimate_gradient)


class Adam:
    """Turns a sequence of 1×`dim` gradients into Adam's updates, for a step size of 1."""

    def __init__(self, dim: int) -> None:
        self._mean = self._mean_square = tf.zeros([1, dim])
        self._steps = 0

    def update(self, gradient: Array) -> tf.Tensor:
        """Takes in the next gradient, and returns the uphill step."""
        self._steps += 1
        update, self._mean, self._mean_square = _adam_step(
            gradient, self._mean, self._mean_square, np.float32(self._steps)
        )
        return update


@graph(MATRIX, MATRIX, MATRIX, SCALAR)
def _adam_step(
    gradient: tf.Tensor, mean: tf.Tensor, mean_square: tf.Tensor, steps: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Returns the update, and the new running mean and mean square."""
    mean = _ADAM_BETA_1 * mean + (1 - _ADAM_BETA_1) * gradient
    mean_square = _ADAM_BETA_2 * mean_square + (1 - _ADAM_BETA_2) * tf.square(gradient)
    unbiased_rms = tf.sqrt(mean_square / (1 - _ADAM_BETA_2**steps))
    unbiased_mean = mean / (1 - _ADAM_BETA_1**steps)
    return tf.math.divide_no_nan(unbiased_mean, unbiased_rms), mean, mean_square
