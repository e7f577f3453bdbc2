"""Random gradient-free estimation with uniform directions."""

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def rgf(problem: Problem) -> Asking[None]:
    prober = Prober(problem)

    def estimate() -> Asking[Estimate]:
        return Estimate((yield from prober.estimate()))

    return projected_ascent(problem, prober, estimate)
