"""Implements the NES attack (Ilyas et al. 2018), after natural evolution strategies.

Each step probes random Gaussian directions in antithetic pairs, sums the directions weighted by
their central differences, and takes a PGD step along that sum.
"""

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.graphs import unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def nes(problem: Problem) -> Asking[None]:
    """Attacks one image, with half of `--samples_per_draw` pairs of probes a step."""
    prober = Prober(problem)
    pairs = problem.plan.settings.samples_per_draw // 2

    def estimate_gradient() -> Asking[Estimate]:
        directions = prober.draw_directions(pairs)
        slopes = yield from prober.central_slopes(directions)
        return Estimate(unit_sum(slopes, directions))

    return projected_ascent(problem, prober, estimate_gradient)
