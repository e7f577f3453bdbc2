"""What the attacks of a training raise, and what the training lowers, as functions of the logits.

`logits` is N×classes. `truths` has a row of booleans for each image, by class or by tag. PyTorch's
trainer takes its gradients at the logits from here too.
"""

from collections.abc import Sequence

import tensorflow as tf

MOST_DRIFT = 0.05  # the share of its variance by which another output may change
_DRIFT_WEIGHT = 0.5  # more holds the other outputs closer, and slows the gain in robustness
_TEMPERATURE = 4.0  # it brings out how the given model ranks the wrong classes


def class_margins(logits: tf.Tensor, truths: tf.Tensor, is_multi_label: bool) -> tf.Tensor:
    """Returns by how much each wrong class or tag is ahead. The right class has minus infinity."""
    if is_multi_label:
        return tf.where(truths, -logits, logits)
    own = tf.reduce_sum(tf.where(truths, logits, 0.0), axis=1, keepdims=True)
    return tf.where(truths, float("-inf"), logits - own)


def margins(
    logits: tf.Tensor, truths: tf.Tensor, aims: tf.Tensor, is_multi_label: bool
) -> tf.Tensor:
    """Returns the soft maximum of each image's leads, over those that `aims` marks.

    It rises and falls with the cross-entropy, but its gradient never fades.
    """
    aimed_at = tf.where(aims, class_margins(logits, truths, is_multi_label), float("-inf"))
    return tf.reduce_logsumexp(aimed_at, axis=1)


def are_right(logits: tf.Tensor, truths: tf.Tensor, is_multi_label: bool) -> tf.Tensor:
    return tf.reduce_all(class_margins(logits, truths, is_multi_label) < 0, axis=1)


def cross_entropies(
    logits: tf.Tensor, truths: tf.Tensor, weights: tf.Tensor | float, is_multi_label: bool
) -> tf.Tensor:
    """Returns each image's loss. `weights` has one column, or else one for each tag."""
    wrong = class_margins(logits, truths, is_multi_label)
    if not is_multi_label:
        wrong = tf.reduce_logsumexp(wrong, axis=1, keepdims=True)
    return tf.reduce_sum(weights * tf.nn.softplus(wrong), axis=1)


def disagreement(logits: tf.Tensor, given: tf.Tensor, is_multi_label: bool) -> tf.Tensor:
    """Returns the loss of distillation (Hinton et al. 2015) from the `given` logits."""
    logits, given = logits / _TEMPERATURE, given / _TEMPERATURE
    if is_multi_label:  # each tag is a choice between two classes
        logits, given = (tf.stack([each, 0 * each], axis=2) for each in (logits, given))
    excess = tf.nn.log_softmax(given) - tf.nn.log_softmax(logits)
    total = tf.reduce_sum(tf.nn.softmax(given) * excess)
    return _TEMPERATURE**2 * total / tf.cast(tf.shape(logits)[0], tf.float32)


def drift(
    outputs: Sequence[tf.Tensor], given: Sequence[tf.Tensor], variances: Sequence[float]
) -> tf.Tensor:
    """Returns the loss that holds a model's other outputs to those of the given model.

    It grows only as a logarithm, so that an early jump does not drown the classes' gradient.
    """
    shares = [
        tf.reduce_mean(tf.square(tf.cast(now, "float32") - tf.cast(before, "float32"))) / variance
        for now, before, variance in zip(outputs, given, variances, strict=True)
    ]
    return _DRIFT_WEIGHT * tf.reduce_sum(tf.math.log1p(tf.stack(shares) / MOST_DRIFT))
