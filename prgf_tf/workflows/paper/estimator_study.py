"""Measures the quality of PRGF's gradient estimates, for the paper's figures 2 and 3.

Each study runs a real attack, and compares what the attack estimates at each step with the target's
true gradient. The symbols are the paper's: α is the cosine between the surrogate's gradient and the
true one, and λ (PRGF-BS) and μ (PRGF-GA) are the weights that the estimate gives the surrogate's.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.transfer import norm_from_slopes
from prgf_tf.core.errors import InputError
from prgf_tf.engine.diagnostics import cosine, true_gradient
from prgf_tf.engine.executor import LocalExecutor
from prgf_tf.engine.job import Job
from prgf_tf.engine.request_handler import StepReport
from prgf_tf.workflows.attacking import run_job

# The optimal λ or μ is compared with these fixed values.
FIXED_COEFFICIENTS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
# The gradient's norm is estimated from each of these numbers of probes. All divide the largest.
PROBE_COUNTS = (1, 2, 5, 10, 20, 50, 100)
# The norm is studied only once in this many steps, since each study evaluates the target on as many
# probes as the largest of `PROBE_COUNTS`.
_NORM_STUDY_PERIOD = 5
# Those probes are evaluated in this many batches.
_NORM_STUDY_BATCHES = 10
# This keeps a vector of zeros from being divided by zero.
_SMALLEST_NORM = 1e-300

_NO_STEP = "no step was taken, so there is nothing to draw; check images and labels"


@dataclass
class CosineStudy:
    """Holds the cosines of several estimates with the true gradient.

    Each list has one entry for each step of each image's attack. *Exact slopes* are the loss's
    directional derivatives, which are computed from the true gradient and take the place of finite
    differences. The `with_...` estimates of a step share fresh random directions, which are not the
    attack's own.

    Attributes:
        steps: The number of the step within its attack.
        coefficient: The λ or μ that the attack chose.
        true_alpha: The cosine of the surrogate's gradient, which is α.
        estimated_alpha: The attack's estimate of α.
        attack_cosine: The cosine of the attack's own estimate of the gradient.
        with_exact_slopes: The cosine with the attack's coefficient and exact slopes.
        with_true_alpha: The cosine with exact slopes, and the best coefficient for the true α.
        with_fixed: The cosines with exact slopes, one for each of `fixed_coefficients`.
        fixed_coefficients: The fixed values of λ or μ. They are the same for all steps.
    """

    steps: list[int] = field(default_factory=list)
    coefficient: list[float] = field(default_factory=list)
    true_alpha: list[float] = field(default_factory=list)
    estimated_alpha: list[float] = field(default_factory=list)
    attack_cosine: list[float] = field(default_factory=list)
    with_exact_slopes: list[float] = field(default_factory=list)
    with_true_alpha: list[float] = field(default_factory=list)
    with_fixed: list[list[float]] = field(default_factory=list)
    fixed_coefficients: tuple[float, ...] = FIXED_COEFFICIENTS


def study_cosines(job: Job) -> CosineStudy:
    """Runs a PRGF-BS or PRGF-GA job, and records at each step how good other coefficients would be.

    All but the attack's own estimate get exact slopes (σ → 0), so they cost no evaluations.
    """
    study = CosineStudy()
    rng = np.random.default_rng(job.plan.settings.seed)
    probe_count = job.plan.settings.samples_per_draw
    dim = job.plan.dim
    is_biased_sampling = job.plan.attack.name == "prgf_bs"
    make_estimates = _biased_sampling_estimates if is_biased_sampling else _averaging_estimates

    def optimal_coefficient(alpha: float) -> float:
        if is_biased_sampling:
            return theory.optimal_lambda(alpha, probe_count, dim)
        return theory.optimal_mu(max(0.0, alpha), theory.expected_beta(probe_count, dim))

    def record_step(report: StepReport) -> None:
        estimate = report.estimate
        if estimate is None or estimate.prior is None:
            return
        if estimate.coefficient is None or estimate.alpha is None:
            return
        gradient = true_gradient(job.target, report)
        prior = np.asarray(estimate.prior)[0]
        true_alpha = cosine(prior, gradient)
        directions = _normalised(rng.standard_normal((probe_count, dim), np.float32))
        coefficients = (
            estimate.coefficient,
            optimal_coefficient(true_alpha),
            *study.fixed_coefficients,
        )
        alternatives = make_estimates(directions, prior, gradient, coefficients)
        cosines = [cosine(alternative, gradient) for alternative in alternatives]
        with_exact_slopes, with_true_alpha, *with_fixed = cosines

        study.steps.append(report.step)
        study.coefficient.append(estimate.coefficient)
        study.true_alpha.append(true_alpha)
        study.estimated_alpha.append(estimate.alpha)
        study.attack_cosine.append(cosine(estimate.direction, gradient))
        study.with_exact_slopes.append(with_exact_slopes)
        study.with_true_alpha.append(with_true_alpha)
        study.with_fixed.append(with_fixed)

    run_job(job, executor=LocalExecutor(listener=record_step))
    if not study.steps:
        raise InputError(_NO_STEP)
    return study


def _biased_sampling_estimates(
    directions: np.ndarray, prior: np.ndarray, gradient: np.ndarray, lambdas: Sequence[float]
) -> list[np.ndarray]:
    """Returns the estimate of PRGF-BS with exact slopes, for each λ.

    A probe is √λ · prior + √(1 - λ) · u, where u is a random direction made orthogonal to the
    prior. The estimate is the sum of the probes, each weighted by its slope.

    Args:
        directions: Random unit vectors, as [probe, D].
        prior: The surrogate's gradient, as a unit vector [D].
        gradient: The true gradient [D].
        lambdas: The values of λ.
    """
    orthogonal = _normalised(directions - np.outer(directions @ prior, prior))
    prior_slope = prior @ gradient
    orthogonal_slopes = orthogonal @ gradient
    estimates = []
    for lam in lambdas:
        prior_weight = lam**0.5
        orthogonal_weight = (1 - lam) ** 0.5
        slopes = prior_weight * prior_slope + orthogonal_weight * orthogonal_slopes
        along_prior = prior_weight * slopes.sum() * prior
        estimates.append(along_prior + orthogonal_weight * (slopes @ orthogonal))
    return estimates


def _averaging_estimates(
    directions: np.ndarray, prior: np.ndarray, gradient: np.ndarray, mus: Sequence[float]
) -> list[np.ndarray]:
    """Returns the estimate of PRGF-GA with exact slopes, for each μ.

    It is the weighted average of the prior and the normalised estimate of RGF. The arrays are as in
    `_biased_sampling_estimates`.
    """
    slopes = directions @ gradient
    rgf_estimate = _normalised(slopes @ directions)
    return [mu * prior + (1 - mu) * rgf_estimate for mu in mus]


def study_norm_error(job: Job) -> dict[int, float]:
    """Runs a job, and measures how well real finite differences estimate the gradient's norm.

    Returns:
        The relative RMS error of the estimate of ‖∇f‖, for each of `PROBE_COUNTS`.
    """
    plan = job.plan
    rng = np.random.default_rng(plan.settings.seed)
    errors_by_count: dict[int, list[float]] = defaultdict(list)

    def record_step(report: StepReport) -> None:
        if report.step % _NORM_STUDY_PERIOD != 0:
            return
        true_norm = float(np.linalg.norm(true_gradient(job.target, report)))
        if true_norm == 0:
            return
        directions = _normalised(rng.standard_normal((max(PROBE_COUNTS), plan.dim), np.float32))
        points = np.asarray(report.before.point) + plan.sigma * directions
        batches = np.split(points.reshape(-1, *plan.shape), _NORM_STUDY_BATCHES)
        logits = np.concatenate([job.target.logits(batch) for batch in batches])
        slopes = (report.problem.loss(logits) - report.before.loss) / plan.sigma
        # The same slopes are used for every count, in groups of that size.
        for count in PROBE_COUNTS:
            for group in slopes.reshape(-1, count):
                errors_by_count[count].append(norm_from_slopes(group, plan.dim) / true_norm - 1)

    run_job(job, executor=LocalExecutor(listener=record_step))
    if not errors_by_count:
        raise InputError(_NO_STEP)
    return {
        count: float(np.sqrt(np.mean(np.square(errors))))
        for count, errors in errors_by_count.items()
    }


def _normalised(vectors: np.ndarray) -> np.ndarray:
    """Scales each vector along the last axis to a length of 1."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _SMALLEST_NORM)
