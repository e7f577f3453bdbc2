"""SPSA (Uesato et al. 2018): antithetic ±1 directions, and Adam on the margin."""

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import Adam
from prgf_tf.core.graphs import MATRIX, graph, offset, unit_rows
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate, Step


@graph(MATRIX)
def _sign_directions(noise: tf.Tensor) -> tf.Tensor:
    return unit_rows(tf.sign(noise))


def spsa(problem: Problem) -> Asking[None]:
    plan, prober = problem.plan, Prober(problem)
    adam = Adam(plan.dim)
    pixel_step = np.float32(plan.threat.pixel_change(plan.step_size, plan.shape))
    point = problem.start.point
    while True:
        pairs = plan.settings.samples_per_draw // 2
        directions = _sign_directions(problem.noise.normal(pairs, plan.dim))
        slopes = yield from prober.central_slopes(directions)
        gradient = tf.matmul(slopes[None].astype(np.float32), directions)
        del directions  # the step may wait long, beside those of many images
        point = problem.ball.project(offset(point, adam.update(gradient), pixel_step))
        yield from prober.move_to((yield Step(point, Estimate(gradient))))
