"""Implements Bandits-T, and with `--dataprior` Bandits-TD (Ilyas et al. 2019).

The attack keeps a running guess at the gradient. Each step probes the guess plus and minus a random
vector, moves the guess toward the steeper of the two, and takes a PGD step along it.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober, uniform_directions
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.graphs import FLAG, MATRIX, SCALAR, graph, unit_rows
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


class _BanditRates(NamedTuple):
    """Holds the two hyperparameters of the guess's update."""

    exploration: float  # the length of the random vector that is added to the guess
    learning_rate: float  # how far the guess moves for a given difference of the two slopes


_RATES_BY_PRESET_AND_NORM = {
    ("imagenet", "l2"): _BanditRates(exploration=0.01, learning_rate=0.1),
    ("imagenet", "linf"): _BanditRates(exploration=1.0, learning_rate=100.0),
    ("cifar10", "l2"): _BanditRates(exploration=1.0, learning_rate=0.01),
    ("cifar10", "linf"): _BanditRates(exploration=1.0, learning_rate=0.1),
}
_ATANH_LIMIT = 0.999999  # atanh is infinite at ±1


def bandits(problem: Problem) -> Asking[None]:
    """Attacks one image, at two probes and one further query a step."""
    plan = problem.plan
    prober = Prober(problem)
    subspace = prober.subspace
    exploration, learning_rate = _RATES_BY_PRESET_AND_NORM[plan.preset, plan.threat.name]
    guess = tf.zeros([1, subspace.dim])

    def estimate_gradient() -> Asking[Estimate]:
        nonlocal guess
        noise = problem.noise.normal(1, subspace.dim)
        change, pair = _perturb_guess(guess, noise, np.float32(exploration))
        directions = uniform_directions(subspace.enlarge(pair))
        slope_plus, slope_minus = yield from prober.slopes_until_nonzero(directions)
        rate = learning_rate * (slope_plus - slope_minus) / exploration
        guess = _update_guess(guess, change, np.float32(rate), np.bool_(problem.ball.is_l2))
        return Estimate(subspace.enlarge(guess))

    return projected_ascent(problem, prober, estimate_gradient)


@graph(MATRIX, MATRIX, SCALAR)
def _perturb_guess(
    guess: tf.Tensor, noise: tf.Tensor, exploration: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns a random change of length `exploration`, and the two rows `guess ± change`."""
    change = unit_rows(noise, times=exploration)
    return change, tf.concat([guess + change, guess - change], axis=0)


@graph(MATRIX, MATRIX, SCALAR, FLAG)
def _update_guess(
    guess: tf.Tensor, change: tf.Tensor, rate: tf.Tensor, is_l2: tf.Tensor
) -> tf.Tensor:
    """Moves the guess along `change`: by a plain step in ℓ2, and an exponentiated one in ℓ∞."""
    # The exponentiated-gradient update on [-1, 1] is a plain step on atanh of the guess.
    clipped = tf.clip_by_value(guess, -_ATANH_LIMIT, _ATANH_LIMIT)
    return tf.cond(
        is_l2,
        lambda: guess + rate * change,
        lambda: tf.tanh(tf.atanh(clipped) + rate * change),
    )
