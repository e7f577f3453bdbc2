"""Implements N-ATTACK (Li et al. 2019), which searches for a distribution of adversarial images.

The distribution is a Gaussian in tanh space. Each step queries some samples of it, projected into
the ball, and moves its mean by an NES update. Any sample can be the success.
"""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.core.graphs import MATRIX, SCALAR, graph, offset, unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate, Query, Step

_TANH_UNITS_PER_PIXEL = 2  # near mid-grey, a pixel moves half as far as its value in tanh space
_START_CONTRAST = 1 - 2 / 255  # black and white start a little inside, where tanh has a slope


def nattack(problem: Problem) -> Asking[None]:
    """Attacks one image, at `--samples_per_draw` queries a step and one for the new mean."""
    plan = problem.plan
    ball = problem.ball
    deviation = np.float32(_TANH_UNITS_PER_PIXEL * plan.sigma / math.sqrt(plan.dim))
    step_length = ball.threat.l2_length(plan.step_size, plan.shape)
    tanh_step = np.float32(_TANH_UNITS_PER_PIXEL * step_length)
    mean = np.arctanh((2 * ball.center[None] - 1) * _START_CONTRAST)
    while True:
        noise = problem.noise.normal(plan.settings.samples_per_draw, plan.dim)
        logits = yield Query(ball.project(_sample_images(mean, noise, deviation)))
        losses = problem.loss(logits)
        # Its paper weighs the noise by the losses' z-scores. Those have unit variance, so that
        # update has a fixed length up to sampling error, and ours has one exactly.
        direction = unit_sum(losses - losses.mean(), noise)
        mean = offset(mean, direction, tanh_step)
        del noise  # frees its memory, since the next request may wait beside those of many images

        # With a deviation of zero, the sample is the mean itself.
        mean_image = ball.project(_sample_images(mean, direction, np.float32(0)))
        yield Step(mean_image, Estimate(direction))


@graph(MATRIX, MATRIX, SCALAR)
def _sample_images(mean: tf.Tensor, noise: tf.Tensor, deviation: tf.Tensor) -> tf.Tensor:
    """Maps `mean + deviation * noise` from tanh space to N×D images in [0, 1]."""
    return (tf.tanh(mean + deviation * noise) + 1) / 2
