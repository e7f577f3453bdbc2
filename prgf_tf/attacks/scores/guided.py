"""What the four PRGF methods share: each step starts from the transfer gradient."""

from collections.abc import Callable

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.priors.transfer import transfer_gradient
from prgf_tf.attacks.scores.ascent import projected_ascent
from prgf_tf.core.graphs import Array
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def guided_ascent(
    problem: Problem, prober: Prober, refine: Callable[[Array], Asking[Estimate]]
) -> Asking[None]:
    """PGD along `refine(v)`. A step at which the surrogates have no gradient is an RGF step."""

    def estimate() -> Asking[Estimate]:
        prior = yield from transfer_gradient(problem, prober)
        if prior is None:
            return Estimate((yield from prober.estimate()))
        return (yield from refine(prior))

    return projected_ascent(problem, prober, estimate)
