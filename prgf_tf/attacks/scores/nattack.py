"""N-ATTACK (Li et al. 2019): NES on the mean of a Gaussian in tanh space."""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MATRIX, SCALAR, graph, offset, unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate, Query, Step

_TANH_UNITS = 2  # near mid-grey, a pixel moves half as far as its value in tanh space


@graph(MATRIX, MATRIX, SCALAR)
def _to_images(mean: tf.Tensor, noise: tf.Tensor, spread: tf.Tensor) -> tf.Tensor:
    return (tf.tanh(mean + spread * noise) + 1) / 2


def nattack(problem: Problem) -> Asking[None]:
    plan, ball = problem.plan, problem.ball
    root_dim = math.sqrt(plan.dim)
    spread = np.float32(_TANH_UNITS * plan.sigma / root_dim)
    step = np.float32(_TANH_UNITS * ball.threat.l2_length(plan.step_size, plan.shape))
    # Black and white start a little inside, where tanh still has a slope.
    mean = np.arctanh((2 * ball.center[None] - 1) * (1 - 2 / 255))
    while True:
        noise = problem.noise.normal(plan.settings.samples_per_draw, plan.dim)
        losses = problem.loss((yield Query(ball.project(_to_images(mean, noise, spread)))))
        # z-scores have unit variance, so the paper's update has a fixed length, up to sampling.
        direction = unit_sum(losses - losses.mean(), noise)
        mean = offset(mean, direction, step)
        del noise  # the step may wait long, beside those of many images
        yield Step(ball.project(_to_images(mean, direction, np.float32(0))), Estimate(direction))
