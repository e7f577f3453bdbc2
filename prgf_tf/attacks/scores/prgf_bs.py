"""Implements PRGF-BS, prior-guided RGF with biased sampling (Dong et al. 2021, algorithm 1).

Each step estimates the cosine α between the surrogates' gradient v and the target's, and derives
from it the optimal bias λ. It then estimates the gradient from q probes that are biased toward v by
λ, and takes a PGD step. Where λ is 1, it follows v and saves the probes.
"""

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.priors.transfer import PriorFitEstimator
from prgf_tf.attacks.scores.ascent import prior_guided_ascent
from prgf_tf.core.graphs import Array
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def prgf_bs(problem: Problem) -> Asking[None]:
    """Attacks one image, with the optimal λ at each step."""
    prober = Prober(problem)
    fit_estimator = PriorFitEstimator(problem, prober)
    q = problem.plan.settings.samples_per_draw
    dim = prober.subspace.dim

    def estimate_from_prior(prior: Array) -> Asking[Estimate]:
        fit = yield from fit_estimator.measure(prior)
        if prober.subspace.is_whole:
            lam = theory.optimal_lambda(fit.alpha, q, dim)
        else:
            lam = theory.optimal_lambda_in_subspace(fit.alpha, q, dim, fit.a_squared)
        if lam == 1:
            direction = fit.prior
        else:
            direction = yield from prober.estimate_gradient(fit.prior, lam)
        return Estimate(direction, fit.prior, fit.alpha, coefficient=lam)

    return prior_guided_ascent(problem, prober, estimate_from_prior)


def prgf_bs_fixed(problem: Problem) -> Asking[None]:
    """Attacks one image with λ fixed at `--fixed_const`, so that α need not be estimated."""
    prober = Prober(problem)
    lam = problem.plan.settings.fixed_const

    def estimate_from_prior(prior: Array) -> Asking[Estimate]:
        direction = yield from prober.estimate_gradient(prior, lam)
        return Estimate(direction, prior, coefficient=lam)

    return prior_guided_ascent(problem, prober, estimate_from_prior)
