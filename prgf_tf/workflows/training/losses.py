"""Defines the margins that a training's attacks raise, and the losses that the training lowers.

`logits` is N×classes, and `label_mask` has booleans of the same shape that mark each image's class
or tags. PyTorch models use these TensorFlow functions too, for their gradient at the logits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

MAX_DRIFT = 0.05  # the share of its variance by which an auxiliary output may change
_DRIFT_WEIGHT = 0.5  # more holds the auxiliary outputs closer, and slows the gain in robustness
_DISTILLATION_TEMPERATURE = 4.0  # it brings out how the given model ranks the wrong classes


def class_margins(logits: tf.Tensor, label_mask: tf.Tensor, is_multi_label: bool) -> tf.Tensor:
    """Returns the N×classes margins. An image is classified correctly if all of its are negative.

    The margin of a wrong class is its logit minus that of the correct class, and the correct class
    has minus infinity. The margin of a tag is how far its logit lies on the wrong side of zero.
    """
    if is_multi_label:
        return tf.where(label_mask, -logits, logits)
    correct_logits = tf.reduce_sum(tf.where(label_mask, logits, 0.0), axis=1, keepdims=True)
    return tf.where(label_mask, float("-inf"), logits - correct_logits)


def soft_margins(
    logits: tf.Tensor, label_mask: tf.Tensor, candidate_mask: tf.Tensor, is_multi_label: bool
) -> tf.Tensor:
    """Returns for each image the soft maximum of the margins that `candidate_mask` marks.

    The attacks raise this. It rises and falls with the cross-entropy, but its gradient does not
    vanish where the model is confident.
    """
    margins = class_margins(logits, label_mask, is_multi_label)
    return tf.reduce_logsumexp(tf.where(candidate_mask, margins, float("-inf")), axis=1)


def are_correct(logits: tf.Tensor, label_mask: tf.Tensor, is_multi_label: bool) -> tf.Tensor:
    """Returns for each image whether its class, or every one of its tags, is predicted right."""
    return tf.reduce_all(class_margins(logits, label_mask, is_multi_label) < 0, axis=1)


def cross_entropies(
    logits: tf.Tensor, label_mask: tf.Tensor, weights: tf.Tensor | float, is_multi_label: bool
) -> tf.Tensor:
    """Returns each image's weighted cross-entropy, summed over the tags of a multi-label model.

    `weights` is a number, N×1 or N×tags.
    """
    margins = class_margins(logits, label_mask, is_multi_label)
    if not is_multi_label:
        # The softmax cross-entropy is the softplus of the margins' soft maximum.
        margins = tf.reduce_logsumexp(margins, axis=1, keepdims=True)
    return tf.reduce_sum(weights * tf.nn.softplus(margins), axis=1)


def distillation_loss(
    logits: tf.Tensor, given_logits: tf.Tensor, is_multi_label: bool
) -> tf.Tensor:
    """Returns the batch's mean loss of distillation from the given model (Hinton et al. 2015).

    That is the KL divergence between the two models' softened probabilities.
    """
    student = logits / _DISTILLATION_TEMPERATURE
    teacher = given_logits / _DISTILLATION_TEMPERATURE
    if is_multi_label:
        # Each tag is a choice between two classes, of which the second has a logit of zero.
        student = tf.stack([student, 0 * student], axis=2)
        teacher = tf.stack([teacher, 0 * teacher], axis=2)
    log_ratios = tf.nn.log_softmax(teacher) - tf.nn.log_softmax(student)
    divergence = tf.reduce_sum(tf.nn.softmax(teacher) * log_ratios)
    batch_size = tf.cast(tf.shape(student)[0], tf.float32)
    return _DISTILLATION_TEMPERATURE**2 * divergence / batch_size


def drift(
    output: tf.Tensor,
    given_output: tf.Tensor,
    variance: float,
    mean: Callable[[tf.Tensor], Any] = tf.reduce_mean,
) -> Any:
    """Returns how far an auxiliary output, such as an embedding, has moved from the given model's.

    The drift is the mean squared change, as a share of the output's variance between images. It is
    a scalar tensor, or a NumPy number if `mean` is NumPy's.
    """
    change = tf.cast(output, tf.float32) - tf.cast(given_output, tf.float32)
    return mean(tf.square(change)) / variance


def drift_loss(
    outputs: Sequence[tf.Tensor], given_outputs: Sequence[tf.Tensor], variances: Sequence[float]
) -> tf.Tensor:
    """Returns the loss that holds a model's auxiliary outputs to those of the given model.

    It grows only as a logarithm of the drift, so that an early jump does not drown the gradient of
    the classes.
    """
    drifts = [
        drift(output, given_output, variance)
        for output, given_output, variance in zip(outputs, given_outputs, variances, strict=True)
    ]
    return _DRIFT_WEIGHT * tf.reduce_sum(tf.math.log1p(tf.stack(drifts) / MAX_DRIFT))
