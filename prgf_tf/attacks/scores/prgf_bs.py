"""PRGF with biased sampling (paper, algorithm 1)."""

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.attacks.priors.transfer import FitEstimator
from prgf_tf.attacks.scores.guided import guided_ascent
from prgf_tf.core.graphs import Array
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Estimate


def prgf_bs(problem: Problem) -> Asking[None]:
    prober = Prober(problem)
    fits = FitEstimator(problem, prober)
    q, dim = problem.plan.settings.samples_per_draw, prober.subspace.dim

    def refine(prior: Array) -> Asking[Estimate]:
        fit = yield from fits.measure(prior)
        if prober.subspace.is_whole:
            lam = theory.optimal_lambda(fit.alpha, q, dim)
        else:
            lam = theory.optimal_lambda_in_subspace(fit.alpha, q, dim, fit.a_squared)
        direction = fit.prior if lam == 1 else (yield from prober.estimate(fit.prior, lam))
        return Estimate(direction, fit.prior, fit.alpha, lam)

    return guided_ascent(problem, prober, refine)


def prgf_bs_fixed(problem: Problem) -> Asking[None]:
    prober = Prober(problem)
    lam = problem.plan.settings.fixed_const

    def refine(prior: Array) -> Asking[Estimate]:
        return Estimate((yield from prober.estimate(prior, lam)), prior, coefficient=lam)

    return guided_ascent(problem, prober, refine)
