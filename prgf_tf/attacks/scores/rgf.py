"""Implements the random gradient-free (RGF) attack, which PRGF (Dong et al. 2021) builds on.

Each step probes q uniformly random directions, sums them weighted by their slopes, and takes a PGD
step along that sum. It needs no surrogate.
"""

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def rgf(problem: Problem) -> Asking[None]:
    """Attacks one image, at q + 1 queries a step, where q is `--samples_per_draw`."""
    prober = Prober(problem)

    def estimate_gradient() -> Asking[Estimate]:
        direction = yield from prober.estimate_gradient()
        return Estimate(direction)

    return projected_ascent(problem, prober, estimate_gradient)
