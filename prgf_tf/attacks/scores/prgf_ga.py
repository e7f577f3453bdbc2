"""Implements PRGF-GA, prior-guided RGF with gradient averaging (Dong et al. 2021, appendix B).

Each step estimates the cosine α between the surrogates' gradient v and the target's. If v is
clearly better than an RGF estimate would be, the PGD step follows v alone. Otherwise it follows an
average of v and an RGF estimate, each weighted by the target's slope along it.
"""

import numpy as np

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.priors.transfer import PriorFitEstimator
from prgf_tf.attacks.scores.ascent import prior_guided_ascent
from prgf_tf.core.graphs import Array, join, unit_sum
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate

# v is used alone once α is this many times E[β], the expected cosine of an RGF estimate. That is
# the rule of the authors' program, and equals the paper's μ* ≥ √2/(√2 + 1) to first order.
_PRIOR_ALONE_RATIO = 1.414


def prgf_ga(problem: Problem) -> Asking[None]:
    """Attacks one image, and measures the weight μ of v at each step."""
    prober = Prober(problem)
    fit_estimator = PriorFitEstimator(problem, prober)
    q = problem.plan.settings.samples_per_draw

    def estimate_from_prior(prior: Array) -> Asking[Estimate]:
        fit = yield from fit_estimator.measure(prior)
        beta = theory.expected_beta(q, prober.subspace.dim, fit.a_squared)
        if fit.alpha >= _PRIOR_ALONE_RATIO * beta:
            return Estimate(fit.prior, fit.prior, fit.alpha, coefficient=1.0)
        rgf_estimate = yield from prober.estimate_gradient()
        pair = join([fit.prior, rgf_estimate])
        weights = yield from _measure_weights(pair, prober)
        mu = float(weights[0] / np.abs(weights).sum())
        return Estimate(unit_sum(weights, pair), fit.prior, fit.alpha, coefficient=mu)

    return prior_guided_ascent(problem, prober, estimate_from_prior)


def _measure_weights(pair: Array, prober: Prober) -> Asking[np.ndarray]:
    """Returns the slopes along the two rows of `pair`, which are v and the RGF estimate.

    As in the authors' program, a negative slope along v counts as zero. If both are zero even with
    the longest probes, the RGF estimate gets all the weight.
    """
    while True:
        slopes = yield from prober.slopes(pair)
        weights = np.maximum(slopes, [0, -np.inf])
        if weights.any():
            return weights
        if not prober.raise_sigma():
            return np.array([0.0, 1.0])


def prgf_ga_fixed(problem: Problem) -> Asking[None]:
    """Attacks one image with μ fixed at `--fixed_const`. One query a step finds the sign of v."""
    prober = Prober(problem)
    mu = problem.plan.settings.fixed_const

    def estimate_from_prior(prior: Array) -> Asking[Estimate]:
        rgf_estimate = yield from prober.estimate_gradient()
        pair = join([prior, rgf_estimate])
        (slope,) = yield from prober.slopes(prior)
        prior_weight = -mu if slope < 0 else mu
        direction = unit_sum(np.array([prior_weight, 1 - mu]), pair)
        return Estimate(direction, prior, coefficient=mu)

    return prior_guided_ascent(problem, prober, estimate_from_prior)
