"""PRGF with gradient averaging (paper, appendix B)."""

import numpy as np

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.priors.transfer import FitEstimator
from prgf_tf.attacks.scores.guided import guided_ascent
from prgf_tf.core.graphs import Array, join, unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate

# α/E[β] from which v is used alone: the paper's μ* ≥ √2/(√2 + 1), to first order.
_TRUST_RATIO = 1.414


def prgf_ga(problem: Problem) -> Asking[None]:
    prober = Prober(problem)
    fits = FitEstimator(problem, prober)
    q = problem.plan.settings.samples_per_draw

    def refine(prior: Array) -> Asking[Estimate]:
        fit = yield from fits.measure(prior)
        beta = theory.expected_beta(q, prober.subspace.dim, fit.a_squared)
        if fit.alpha >= _TRUST_RATIO * beta:
            return Estimate(fit.prior, fit.prior, fit.alpha, 1.0)
        pair = join([fit.prior, (yield from prober.estimate())])
        weights = yield from _weigh(pair, prober)
        return Estimate(unit_sum(weights, pair), fit.prior, fit.alpha, _share_of_first(weights))

    return guided_ascent(problem, prober, refine)


def _weigh(pair: Array, prober: Prober) -> Asking[np.ndarray]:
    """The slopes along v, which may not be negative, and along the RGF estimate."""
    while True:
        weights = np.maximum((yield from prober.slopes(pair)), [0, -np.inf])
        if weights.any():
            return weights
        if not prober.lengthen(2):
            return np.array([0.0, 1.0])


def _share_of_first(weights: np.ndarray) -> float:
    return float(weights[0] / np.abs(weights).sum())


def prgf_ga_fixed(problem: Problem) -> Asking[None]:
    prober = Prober(problem)
    mu = problem.plan.settings.fixed_const

    def refine(prior: Array) -> Asking[Estimate]:
        pair = join([prior, (yield from prober.estimate())])
        (slope,) = yield from prober.slopes(prior)
        weights = np.array([-mu if slope < 0 else mu, 1 - mu])
        return Estimate(unit_sum(weights, pair), prior, coefficient=mu)

    return guided_ascent(problem, prober, refine)
