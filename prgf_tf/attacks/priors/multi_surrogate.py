"""One prior from several surrogates' gradients (paper, section 5.2)."""

import numpy as np
import tensorflow as tf

from prgf_tf.attacks.priors.probing import Prober
from prgf_tf.core.graphs import MATRIX, Array, graph, unit_rows, unit_scaled, unit_sum
from prgf_tf.core.objective import Objective
from prgf_tf.core.requests import Asking

_DEPENDENT = 1e-3  # a unit gradient with a shorter remainder adds only rounding error


@graph(MATRIX)
def gram_schmidt(gradients: tf.Tensor) -> tf.Tensor:
    """An orthonormal basis of the rows' span. Zero and dependent rows drop out."""
    rows = unit_scaled(gradients)

    def extend(index: tf.Tensor, basis: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        remainder = rows[index : index + 1]
        for _ in range(2):  # the second pass removes what float32 left after the first
            remainder -= tf.matmul(tf.matmul(remainder, basis, transpose_b=True), basis)
        keep = tf.cast(tf.norm(remainder) > _DEPENDENT, tf.int32)
        return index + 1, tf.concat([basis, unit_rows(remainder)[:keep]], axis=0)

    return tf.while_loop(
        lambda index, _: index < tf.shape(rows)[0],
        extend,
        (0, rows[:0]),
        shape_invariants=(tf.TensorShape([]), tf.TensorShape([None, None])),
    )[1]


def project(gradients: Array, prober: Prober) -> Asking[Array | None]:
    """The direction of the target's gradient within the span, at one query a basis vector."""
    basis = gram_schmidt(gradients)
    if basis.shape[0] <= 1:
        return basis if basis.shape[0] else None
    slopes = yield from prober.responsive_slopes(basis)
    return unit_sum(slopes, basis) if slopes.any() else basis[:1]


def average(gradients: Array, logits: np.ndarray, objective: Objective) -> Array | None:
    """The normalised mean of the loss gradients."""
    weights = np.ones(len(logits))
    if objective.loss_name == "ce":
        # The surrogates return the gradient of the log-odds, which cannot underflow. That of the
        # cross-entropy is it times the probability of the other classes.
        log_factors = -np.logaddexp(0, -objective.log_odds_against(logits))
        weights = np.exp(log_factors - log_factors.max())
    mean = unit_sum(weights, gradients)
    return mean if tf.reduce_any(mean != 0) else None
