"""The transfer-based prior v, and how well it fits the target (paper, section 4.3)."""

import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors import multi_surrogate
from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.core.graphs import Array, graph, unit_scaled
from prgf_tf.core.problem import HARD_MAXIMUM_SHARPNESS, Problem
from prgf_tf.core.requests import Asking, GradientsAndLogits, SurrogateGradient

NORM_PROBES = 10


@graph(tf.TensorSpec([1, 1, None], tf.float32))
def _only_gradient(values: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    return unit_scaled(values[0]), tf.reduce_any(values != 0)


def loss_gradient(problem: Problem, points: Array) -> SurrogateGradient:
    """Asks for the direction of the gradient of the attack's own loss."""
    sharpness = 1.0 if problem.plan.loss == "ce" else HARD_MAXIMUM_SHARPNESS
    return SurrogateGradient.of_objective(
        points, problem.objective, np.zeros(problem.classes), sharpness
    )


def transfer_gradient(problem: Problem, prober: Prober) -> Asking[Array | None]:
    """v at the prober's point, or None where the surrogates have no gradient there."""
    answer: GradientsAndLogits = yield loss_gradient(problem, prober.center.point)
    if answer.logits.shape[1] == 1:
        prior, is_nonzero = _only_gradient(answer.values)
        return prior if is_nonzero else None
    if problem.plan.settings.combine == "average":
        return multi_surrogate.average(answer.values[0], answer.logits[0], problem.objective)
    return (yield from multi_surrogate.project(answer.values[0], prober))


def norm_from_slopes(slopes: np.ndarray, dim: int) -> float:
    """‖∇f‖ from slopes along uniform unit directions in `dim` dimensions (Eq. 20)."""
    return math.sqrt(dim * np.square(slopes).mean())


@dataclass(frozen=True)
class PriorFit:
    """A prior that points uphill, its cosine α with the true gradient, and A²."""

    prior: Array
    alpha: float
    a_squared: float


class FitEstimator:
    """Estimates α at each step, and ‖∇f‖ and A now and then, since they change slowly."""

    def __init__(self, problem: Problem, prober: Prober) -> None:
        self._plan = problem.plan
        self._prober = prober
        self._norm: float | None = None
        self._a_squared = 1.0

    def measure(self, prior: Array) -> Asking[PriorFit]:
        step = self._prober.step
        if self._norm is None or step == 3 or step % 10 == 0:
            _, slopes = yield from self._prober.random_slopes(NORM_PROBES, whole_space=True)
            self._norm = norm_from_slopes(slopes, self._plan.dim)
            if self._plan.settings.dataprior:
                self._a_squared = yield from self._share_in_subspace(self._norm)
        (slope,) = yield from self._prober.responsive_slopes(prior)
        alpha = min(abs(slope) / max(self._norm, 1e-300), 1e6)
        return PriorFit(-prior if slope < 0 else prior, alpha, self._a_squared)

    def _share_in_subspace(self, norm: float) -> Asking[float]:
        gamma, sub_dim = self._plan.settings.gamma, self._prober.subspace.dim
        if not isinstance(gamma, str):
            return min(1.0, gamma * sub_dim / self._plan.dim)
        _, slopes = yield from self._prober.random_slopes(NORM_PROBES)  # appendix C
        if not norm or not slopes.any():
            return sub_dim / self._plan.dim
        return min(1.0, (norm_from_slopes(slopes, sub_dim) / norm) ** 2)
