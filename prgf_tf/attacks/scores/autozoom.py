"""Implements AutoZOOM with the bilinear decoder (Tu et al. 2019), for ℓ2.

The perturbation is a small image, the code, which is enlarged bilinearly. Each step probes one
random direction of the code, and Adam ascends the Carlini-Wagner objective: the margin less the
squared distortion. Unlike in its paper, the iterate is kept inside the ball.
"""

import math

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import Adam
from prgf_tf.core.graphs import MATRIX, graph, unit_rows
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_MAX_CODE_SIDE = 32  # up to this limit, the code has half the image's height and width
_MARGIN_WEIGHT = 10.0  # trades the margin against the squared distortion, in units of ε²


def autozoom(problem: Problem) -> Asking[None]:
    """Attacks one image, at two queries a step."""
    plan = problem.plan
    ball = problem.ball
    prober = Prober(problem)
    image_size = np.array(plan.shape[:2], np.int32)
    code_size = np.clip(image_size // 2, 1, _MAX_CODE_SIDE)
    code_shape = np.array([1, *code_size, plan.shape[2]], np.int32)
    code_dim = int(code_shape.prod())

    adam = Adam(code_dim)
    code = tf.zeros([1, code_dim])
    perturbation = _decode(code, code_shape, image_size)
    while True:
        code_direction = unit_rows(problem.noise.normal(1, code_dim))
        image_direction = _decode(code_direction, code_shape, image_size)
        length = tf.norm(image_direction)
        # The margin's slope takes a query, while the distortion's is known exactly.
        (unit_slope,) = yield from prober.slopes_until_nonzero(image_direction / length)
        margin_slope = _MARGIN_WEIGHT * float(unit_slope) * length
        distortion_slope = 2 * tf.reduce_sum(perturbation * image_direction) / plan.epsilon**2
        gradient = (margin_slope - distortion_slope) * code_direction

        code += plan.step_size / math.sqrt(plan.dim) * adam.update(gradient)
        perturbation = _decode(code, code_shape, image_size)
        # Only a success within ε counts, so queries outside the ball would be wasted.
        shrinkage = plan.epsilon / tf.maximum(tf.norm(perturbation), plan.epsilon)
        code *= shrinkage
        perturbation *= shrinkage

        evaluation = yield Step(ball.project(ball.center + perturbation))
        yield from prober.move_to(evaluation)


@graph(MATRIX, tf.TensorSpec([4], tf.int32), tf.TensorSpec([2], tf.int32))
def _decode(code: tf.Tensor, code_shape: tf.Tensor, image_size: tf.Tensor) -> tf.Tensor:
    """Enlarges a flat code bilinearly to a 1×D perturbation."""
    small_image = tf.ensure_shape(tf.reshape(code, code_shape), [None] * 4)
    return tf.reshape(tf.image.resize(small_image, image_size), [1, -1])
