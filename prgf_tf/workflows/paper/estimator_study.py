"""Follows real attacks with the true gradient in hand, for the paper's figures 2 and 3."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from prgf_tf.attacks.priors import theory
from prgf_tf.attacks.priors.transfer import norm_from_slopes
from prgf_tf.core.errors import InputError
from prgf_tf.engine.diagnostics import cosine, true_gradient
from prgf_tf.engine.job import Job
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.request_handler import StepReport
from prgf_tf.workflows.attacking import run_job

COEFFICIENTS = (0.0, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
PROBE_COUNTS = (1, 2, 5, 10, 20, 50, 100)
_NORM_EVERY = 5  # steps; each measurement costs 100 evaluations


@dataclass
class CosineStudy:
    """One row a step, over all images."""

    steps: list[int] = field(default_factory=list)
    coefficient: list[float] = field(default_factory=list)
    transfer: list[float] = field(default_factory=list)
    estimated_alpha: list[float] = field(default_factory=list)
    optimal: list[float] = field(default_factory=list)
    with_exact_slopes: list[float] = field(default_factory=list)  # at the attack's coefficient
    with_true_alpha: list[float] = field(default_factory=list)  # and with exact slopes
    fixed: list[list[float]] = field(default_factory=list)  # for each that is `tried`
    tried: tuple[float, ...] = COEFFICIENTS


def study_cosines(job: Job) -> CosineStudy:
    """All but the attack's own estimate get exact slopes (σ → 0), so they cost no evaluations."""
    study, rng = CosineStudy(), np.random.default_rng(job.plan.settings.seed)
    q, dim = job.plan.settings.samples_per_draw, job.plan.dim
    is_biased = job.plan.attack.name == "prgf_bs"
    estimates = _biased if is_biased else _averaged

    def best_coefficient(alpha: float) -> float:
        if is_biased:
            return theory.optimal_lambda(alpha, q, dim)
        return theory.optimal_mu(max(0.0, alpha), theory.expected_beta(q, dim))

    def observe(report: StepReport) -> None:
        estimate = report.estimate
        if estimate is None or estimate.prior is None:
            return
        if estimate.coefficient is None or estimate.alpha is None:
            return
        truth, prior = true_gradient(job.target, report), np.asarray(estimate.prior)[0]
        noise, alpha = _unit(rng.standard_normal((q, dim), "f")), cosine(prior, truth)
        coefficients = (estimate.coefficient, best_coefficient(alpha), *study.tried)
        with_exact_slopes, with_true_alpha, *fixed = (
            cosine(each, truth) for each in estimates(noise, prior, truth, coefficients)
        )
        study.steps.append(report.step)
        study.coefficient.append(estimate.coefficient)
        study.transfer.append(alpha)
        study.estimated_alpha.append(estimate.alpha)
        study.optimal.append(cosine(estimate.direction, truth))
        study.with_exact_slopes.append(with_exact_slopes)
        study.with_true_alpha.append(with_true_alpha)
        study.fixed.append(fixed)

    run_job(job, executor=LocalExecutor(listener=observe))
    if not study.steps:
        raise InputError("no step was taken, so there is nothing to draw; check images and labels")
    return study


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


def _biased(
    noise: np.ndarray, prior: np.ndarray, truth: np.ndarray, lambdas: Sequence[float]
) -> list[np.ndarray]:
    others = _unit(noise - np.outer(noise @ prior, prior))
    along_prior, along_others = prior @ truth, others @ truth
    estimates = []
    for lam in lambdas:
        slopes = lam**0.5 * along_prior + (1 - lam) ** 0.5 * along_others
        estimates.append(lam**0.5 * slopes.sum() * prior + (1 - lam) ** 0.5 * (slopes @ others))
    return estimates


def _averaged(
    noise: np.ndarray, prior: np.ndarray, truth: np.ndarray, mus: Sequence[float]
) -> list[np.ndarray]:
    uniform = _unit((noise @ truth) @ noise)
    return [mu * prior + (1 - mu) * uniform for mu in mus]


def study_norm_error(job: Job) -> dict[int, float]:
    """The relative RMS error of ‖∇f‖ by the number of probes S, from real finite differences."""
    errors: dict[int, list[float]] = defaultdict(list)
    plan, rng = job.plan, np.random.default_rng(job.plan.settings.seed)

    def observe(report: StepReport) -> None:
        if report.step % _NORM_EVERY:
            return
        if not (norm := np.linalg.norm(true_gradient(job.target, report))):
            return
        directions = _unit(rng.standard_normal((max(PROBE_COUNTS), plan.dim), "f"))
        points = (np.asarray(report.before.point) + plan.sigma * directions).reshape(
            -1, *plan.shape
        )
        logits = np.concatenate([job.target.logits(part) for part in np.split(points, 10)])
        slopes = (report.problem.loss(logits) - report.before.loss) / plan.sigma
        for count in PROBE_COUNTS:
            for group in slopes.reshape(-1, count):
                errors[count].append(norm_from_slopes(group, plan.dim) / float(norm) - 1)

    run_job(job, executor=LocalExecutor(listener=observe))
    if not errors:
        raise InputError("no step was taken, so there is nothing to draw; check images and labels")
    return {count: float(np.sqrt(np.mean(np.square(each)))) for count, each in errors.items()}
