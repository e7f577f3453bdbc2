"""Computes the transfer-based prior v, and estimates how well it fits the target's gradient.

v is a surrogate's unit gradient, or a combination of several surrogates' gradients. Sections 4.3
and 5.2 of the PRGF paper (Dong et al. 2021) describe the estimates and the combinations.
"""

import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.core.graphs import MATRIX, Array, graph, unit_rows, unit_scaled, unit_sum
from prgf_tf.core.objective import Objective
from prgf_tf.core.problem import HARD_MAXIMUM_SHARPNESS, Problem
from prgf_tf.core.requests import Asking, GradientsAndLogits, SurrogateGradient

_NORM_PROBES = 10  # the queries that one estimate of the gradient's norm costs
_NORM_INTERVAL = 10  # steps between those estimates, as in the paper; the norm changes slowly
_EXTRA_NORM_STEP = 3  # the authors' program also estimates the norm at this step
_MAX_ALPHA = 1e6  # keeps the powers of α finite where the norm was measured as zero
_MIN_REMAINDER = 1e-3  # a unit gradient with less than this outside the span adds only rounding


def loss_gradient_request(problem: Problem, points: Array) -> SurrogateGradient:
    """Builds the request for gradients that point along those of the attack's own loss."""
    sharpness = 1.0 if problem.plan.loss == "ce" else HARD_MAXIMUM_SHARPNESS
    offsets = np.zeros(problem.classes)
    return SurrogateGradient.of_objective(points, problem.objective, offsets, sharpness)


def transfer_gradient(problem: Problem, prober: Prober) -> Asking[Array | None]:
    """Returns v at the prober's point as a 1×D unit vector, or None if all gradients are zero."""
    reply: GradientsAndLogits = yield loss_gradient_request(problem, prober.center.point)
    surrogate_count = reply.logits.shape[1]
    if surrogate_count == 1:
        prior, is_nonzero = _normalise_single_gradient(reply.values)
        return prior if is_nonzero else None
    if problem.plan.settings.combine == "average":
        return _average_gradients(reply.values[0], reply.logits[0], problem.objective)
    return (yield from _project_onto_span(reply.values[0], prober))


@graph(tf.TensorSpec([1, 1, None], tf.float32))
def _normalise_single_gradient(gradients: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the only gradient as a 1×D unit vector, and whether it is nonzero."""
    return unit_scaled(gradients[0]), tf.reduce_any(gradients != 0)


def _average_gradients(gradients: Array, logits: np.ndarray, objective: Objective) -> Array | None:
    """Returns the direction of the surrogates' mean loss gradient, or None if that is zero.

    `gradients` is surrogates×D, and `logits` is surrogates×classes.
    """
    if objective.loss_name == "ce":
        # The surrogates return the gradient of the log-odds, which cannot underflow. The gradient
        # of the cross-entropy is that times the probability of the other classes.
        log_probabilities = -np.logaddexp(0, -objective.log_odds_against(logits))
        weights = np.exp(log_probabilities - log_probabilities.max())
    else:
        weights = np.ones(len(logits))
    mean = unit_sum(weights, gradients)
    return mean if tf.reduce_any(mean != 0) else None


def _project_onto_span(gradients: Array, prober: Prober) -> Asking[Array | None]:
    """Returns the direction of the target's gradient within the span of the surrogates' gradients.

    That costs one query for each dimension of the span, unless there is only one.
    """
    basis = gram_schmidt(gradients)
    rank = basis.shape[0]
    if rank == 0:
        return None
    if rank == 1:
        return basis
    slopes = yield from prober.slopes_until_nonzero(basis)
    return unit_sum(slopes, basis) if slopes.any() else basis[:1]


@graph(MATRIX)
def gram_schmidt(gradients: tf.Tensor) -> tf.Tensor:
    """Returns an orthonormal basis of the rows' span. Zero and dependent rows drop out."""
    rows = unit_scaled(gradients)

    def has_more_rows(index: tf.Tensor, basis: tf.Tensor) -> tf.Tensor:
        return index < tf.shape(rows)[0]

    def add_row(index: tf.Tensor, basis: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        remainder = rows[index : index + 1]
        for _ in range(2):  # the second pass removes what float32 left after the first
            remainder -= tf.matmul(tf.matmul(remainder, basis, transpose_b=True), basis)
        # Slicing to one row or to none takes the place of a `tf.cond`.
        new_row_count = tf.cast(tf.norm(remainder) > _MIN_REMAINDER, tf.int32)
        return index + 1, tf.concat([basis, unit_rows(remainder)[:new_row_count]], axis=0)

    empty_basis = rows[:0]
    _, basis = tf.while_loop(
        has_more_rows,
        add_row,
        (0, empty_basis),
        shape_invariants=(tf.TensorShape([]), tf.TensorShape([None, None])),
    )
    return basis


@dataclass(frozen=True)
class PriorFit:
    """Describes how well the transfer gradient fits the target at one point.

    Attributes:
        prior: The transfer gradient v, negated if it pointed downhill on the target.
        alpha: The estimate of its cosine α with the true gradient. Noise can take it above 1.
        a_squared: The share A² of the true gradient's squared norm in the probes' subspace.
    """

    prior: Array
    alpha: float
    a_squared: float


class PriorFitEstimator:
    """Estimates α at each step, and ‖∇f‖ and A² only now and then, since those change slowly."""

    def __init__(self, problem: Problem, prober: Prober) -> None:
        self._plan = problem.plan
        self._prober = prober
        self._gradient_norm: float | None = None
        self._a_squared = 1.0

    def measure(self, prior: Array) -> Asking[PriorFit]:
        """Probes the target along `prior`, and divides that slope by the gradient's norm."""
        step = self._prober.step
        if self._gradient_norm is None or step == _EXTRA_NORM_STEP or step % _NORM_INTERVAL == 0:
            _, slopes = yield from self._prober.random_slopes(_NORM_PROBES, whole_space=True)
            self._gradient_norm = norm_from_slopes(slopes, self._plan.dim)
            if self._plan.settings.dataprior:
                self._a_squared = yield from self._share_in_subspace(self._gradient_norm)
        (slope,) = yield from self._prober.slopes_until_nonzero(prior)
        alpha = min(abs(slope) / max(self._gradient_norm, 1e-300), _MAX_ALPHA)
        uphill_prior = -prior if slope < 0 else prior
        return PriorFit(uphill_prior, alpha, self._a_squared)

    def _share_in_subspace(self, gradient_norm: float) -> Asking[float]:
        """Returns A² as γ·d/D, or measures it as in appendix C if `--gamma` is "estimate"."""
        gamma = self._plan.settings.gamma
        sub_dim = self._prober.subspace.dim
        if not isinstance(gamma, str):
            return min(1.0, gamma * sub_dim / self._plan.dim)
        _, slopes = yield from self._prober.random_slopes(_NORM_PROBES)
        if gradient_norm == 0 or not slopes.any():
            return sub_dim / self._plan.dim
        return min(1.0, (norm_from_slopes(slopes, sub_dim) / gradient_norm) ** 2)


def norm_from_slopes(slopes: np.ndarray, dim: int) -> float:
    """Estimates ‖∇f‖ from slopes along uniform unit directions in `dim` dimensions (Eq. 20)."""
    return math.sqrt(dim * np.square(slopes).mean())
