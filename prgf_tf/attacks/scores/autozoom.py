"""AutoZOOM with the bilinear decoder (Tu et al. 2019): Adam on a CW objective in a small grid."""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import Adam
from prgf_tf.core.graphs import MATRIX, graph, unit_rows
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_LARGEST_GRID = 32
_MARGIN_WEIGHT = 10.0  # against the squared distortion, in units of ε²


@graph(MATRIX, tf.TensorSpec([4], tf.int32), tf.TensorSpec([2], tf.int32))
def _decode(code: tf.Tensor, grid: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
    images = tf.ensure_shape(tf.reshape(code, grid), [None] * 4)
    return tf.reshape(tf.image.resize(images, size), [1, -1])


def autozoom(problem: Problem) -> Asking[None]:
    plan, ball, prober = problem.plan, problem.ball, Prober(problem)
    size = np.array(plan.shape[:2], np.int32)
    grid = np.array([1, *np.clip(size // 2, 1, _LARGEST_GRID), plan.shape[2]], np.int32)
    code_dim = int(grid.prod())
    adam, code = Adam(code_dim), tf.zeros([1, code_dim])
    delta = _decode(code, grid, size)
    while True:
        turn = unit_rows(problem.noise.normal(1, code_dim))
        decoded = _decode(turn, grid, size)
        length = tf.norm(decoded)
        (slope,) = yield from prober.responsive_slopes(decoded / length)
        distortion_slope = 2 * tf.reduce_sum(delta * decoded) / plan.epsilon**2
        gradient = (_MARGIN_WEIGHT * float(slope) * length - distortion_slope) * turn
        code += plan.step_size / math.sqrt(plan.dim) * adam.update(gradient)
        delta = _decode(code, grid, size)
        # Only a success within ε counts, so queries outside the ball would be wasted.
        shrink = plan.epsilon / tf.maximum(tf.norm(delta), plan.epsilon)
        code, delta = code * shrink, delta * shrink
        yield from prober.move_to((yield Step(ball.project(ball.center + delta))))
