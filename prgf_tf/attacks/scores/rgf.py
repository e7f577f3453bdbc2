"""Random gradient-free estimation with uniform directions."""

from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate
from prgf_tf.priors.probing import Prober


def rgf(problem: Problem) -> Asking[None]:
    prober = Prober(problem)

    def estimate() -> Asking[Estimate]:
        return Estimate((yield from prober.estimate()))

    return projected_ascent(problem, prober, estimate)
