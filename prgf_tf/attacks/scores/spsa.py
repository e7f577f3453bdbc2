"""Implements the SPSA attack (Uesato et al. 2018), after simultaneous perturbation.

Each step probes antithetic pairs of random ±1 directions, sums the directions weighted by their
central differences, and hands that gradient to Adam. The iterate is projected into the ball.
"""

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import Adam
from prgf_tf.core.graphs import MATRIX, graph, offset, unit_rows
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate, Step


def spsa(problem: Problem) -> Asking[None]:
    """Attacks one image, with half of `--samples_per_draw` pairs of probes a step."""
    plan = problem.plan
    prober = Prober(problem)
    adam = Adam(plan.dim)
    pairs = plan.settings.samples_per_draw // 2
    # Adam's update is about 1 in each value, so its step size is the change of one pixel.
    pixel_step = np.float32(plan.threat.pixel_change(plan.step_size, plan.shape))
    point = problem.start.point
    while True:
        directions = _sign_directions(problem.noise.normal(pairs, plan.dim))
        slopes = yield from prober.central_slopes(directions)
        gradient = tf.matmul(slopes[None].astype(np.float32), directions)
        del directions  # frees their memory, since the step may wait beside those of many images
        point = problem.ball.project(offset(point, adam.update(gradient), pixel_step))
        evaluation = yield Step(point, Estimate(gradient))
        yield from prober.move_to(evaluation)


@graph(MATRIX)
def _sign_directions(noise: tf.Tensor) -> tf.Tensor:
    """Turns each row of noise into a vector of random signs, scaled to unit length."""
    return unit_rows(tf.sign(noise))
