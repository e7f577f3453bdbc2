"""Bandits-T, and -TD with the data prior (Ilyas et al. 2019).

Two probes a step tell which way to turn a running guess at the gradient.
"""

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober, uniform_directions
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.graphs import FLAG, MATRIX, SCALAR, graph, unit_rows
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate

# (exploration, step of the guess), by preset and norm.
_TUNING = {
    ("imagenet", "l2"): (0.01, 0.1),
    ("imagenet", "linf"): (1.0, 100.0),
    ("cifar10", "l2"): (1.0, 0.01),
    ("cifar10", "linf"): (1.0, 0.1),
}


@graph(MATRIX, MATRIX, SCALAR)
def _explore(
    guess: tf.Tensor, noise: tf.Tensor, exploration: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    turn = unit_rows(noise, times=exploration)
    return turn, tf.concat([guess + turn, guess - turn], axis=0)


@graph(MATRIX, MATRIX, SCALAR, FLAG)
def _learn(guess: tf.Tensor, turn: tf.Tensor, rate: tf.Tensor, is_l2: tf.Tensor) -> tf.Tensor:
    # The exponentiated-gradient update on [-1, 1] is a plain step on atanh of the guess.
    inside = tf.clip_by_value(guess, -0.999999, 0.999999)
    return tf.cond(
        is_l2, lambda: guess + rate * turn, lambda: tf.tanh(tf.atanh(inside) + rate * turn)
    )


def bandits(problem: Problem) -> Asking[None]:
    plan, prober = problem.plan, Prober(problem)
    exploration, guess_step = _TUNING[plan.preset, plan.threat.name]
    subspace = prober.subspace
    guess = tf.zeros([1, subspace.dim])

    def estimate() -> Asking[Estimate]:
        nonlocal guess
        noise = problem.noise.normal(1, subspace.dim)
        turn, pair = _explore(guess, noise, np.float32(exploration))
        slopes = yield from prober.responsive_slopes(uniform_directions(subspace.enlarge(pair)))
        rate = guess_step * (slopes[0] - slopes[1]) / exploration
        guess = _learn(guess, turn, np.float32(rate), np.bool_(problem.ball.is_l2))
        return Estimate(subspace.enlarge(guess))

    return projected_ascent(problem, prober, estimate)
