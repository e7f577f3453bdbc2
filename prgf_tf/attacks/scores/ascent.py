"""The loops that turn gradient estimates into steps."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.core.graphs import MATRIX, SCALAR, Array, graph
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate, Step


def projected_ascent(
    problem: Problem, prober: Prober, estimate_gradient: Callable[[], Asking[Estimate]]
) -> Asking[None]:
    """PGD. The iterate stays exact where evaluations are rounded, so that small steps add up."""
    point = problem.start.point
    while True:
        estimate = yield from estimate_gradient()
        point = problem.ball.ascend(point, estimate.direction, problem.plan.step_size)
        yield from prober.move_to((yield Step(point, estimate)))


class Adam:
    """Turns gradients into Adam's updates, with its usual decay rates and a step size of 1."""

    def __init__(self, dim: int) -> None:
        self._mean = self._square = tf.zeros([1, dim])
        self._count = 0

    def update(self, gradient: Array) -> tf.Tensor:
        self._count += 1
        update, self._mean, self._square = _adam(
            gradient, self._mean, self._square, np.float32(self._count)
        )
        return update


@graph(MATRIX, MATRIX, MATRIX, SCALAR)
def _adam(
    gradient: tf.Tensor, mean: tf.Tensor, square: tf.Tensor, count: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    mean = 0.9 * mean + 0.1 * gradient
    square = 0.999 * square + 0.001 * tf.square(gradient)
    scale = tf.sqrt(square / (1 - 0.999**count))
    return tf.math.divide_no_nan(mean / (1 - 0.9**count), scale), mean, square
