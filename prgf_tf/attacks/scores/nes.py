"""NES (Ilyas et al. 2018): antithetic Gaussian pairs, then a PGD step."""

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.graphs import unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def nes(problem: Problem) -> Asking[None]:
    prober = Prober(problem)

    def estimate() -> Asking[Estimate]:
        directions = prober.draw(problem.plan.settings.samples_per_draw // 2)
        return Estimate(unit_sum((yield from prober.central_slopes(directions)), directions))

    return projected_ascent(problem, prober, estimate)
