"""Deals with results that depend on which other images share a batch.

Some models' scores do, for example after dynamic quantisation. An example that fools such a model
in one batch may not fool it alone, so this module measures the effect, and the classifier then runs
each image alone. It also keeps the last bits of a gradient independent of the batch.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.shapes import Shape

# A batch effect up to this size is only the rounding of float32.
MAX_ROUNDING_EFFECT = 1e-5
# Beyond this effect, a function or server is more likely miswired than quantised. A check says so.
MAX_QUANTISATION_EFFECT = 0.05

_BATCH_INVARIANT_MATMUL = "PrgfSteadyMatMul"  # the name under which the gradient is registered


def measure_batch_effect(evaluate: Callable[[np.ndarray], Reply], shape: Shape) -> float:
    """Returns how far another image in the batch moves an image's scores.

    A low-contrast image is evaluated once beside itself and once beside a high-contrast one. Both
    batches have the same size, so the model uses the same kernels for them.

    Returns:
        The largest change of a score, as a share of the largest score. It is 0 for a random model,
        whose scores change without any change of the batch.
    """
    noise = np.random.default_rng(0).integers(256, size=(2, *shape))
    low_contrast = (96 + noise[0] // 4) / 255  # the middle quarter of the grey levels
    high_contrast = noise[1] / 255

    def scores_beside(neighbour: np.ndarray) -> np.ndarray:
        reply = evaluate(np.array([low_contrast, neighbour], np.float32))
        return np.nan_to_num(reply.scores, nan=0, posinf=0, neginf=0)

    beside_itself = scores_beside(low_contrast)
    beside_other = scores_beside(high_contrast)
    if beside_itself.shape != beside_other.shape:
        return 0.0
    largest_score = max(np.abs(beside_itself).max(), np.abs(beside_other).max(), 1e-30)
    effect = float(np.abs(beside_itself[0] - beside_other[0]).max() / largest_score)
    if effect > MAX_ROUNDING_EFFECT:
        is_repeatable = np.array_equal(scores_beside(low_contrast), beside_itself)
        if not is_repeatable:
            return 0.0
    return effect


@contextlib.contextmanager
def batch_invariant_gradients() -> Iterator[None]:
    """Makes a model that is traced in this block give an image the same gradient in any row.

    On some processors, the plain matrix product rounds its last rows differently from the others.
    The block replaces its gradient by one that does not.
    """
    overrides = {"MatMul": _BATCH_INVARIANT_MATMUL}
    with tf.compat.v1.get_default_graph().gradient_override_map(overrides):
        yield


@tf.RegisterGradient(_BATCH_INVARIANT_MATMUL)
def _matmul_gradient(operation: tf.Operation, upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the usual gradients of `MatMul`, computed as batched products of one matrix each."""
    left = tf.expand_dims(operation.inputs[0], 0)
    right = tf.expand_dims(operation.inputs[1], 0)
    upstream = tf.expand_dims(upstream, 0)
    is_left_transposed = operation.get_attr("transpose_a")
    is_right_transposed = operation.get_attr("transpose_b")
    left_gradient = tf.matmul(upstream, right, transpose_b=not is_right_transposed)[0]
    right_gradient = tf.matmul(left, upstream, transpose_a=not is_left_transposed)[0]
    if is_left_transposed:
        left_gradient = tf.transpose(left_gradient)
    if is_right_transposed:
        right_gradient = tf.transpose(right_gradient)
    return left_gradient, right_gradient
