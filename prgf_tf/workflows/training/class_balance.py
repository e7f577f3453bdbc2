"""Weights the classes in the training loss, so that none is given up for the sake of the others.

The functions work on *groups* of images. For an ordinary classifier the groups are the classes. A
multi-label model with T tags has 2T groups: first the images that have each tag, and then those
that lack each tag.
"""

import math

import numpy as np

_MAX_WEIGHT_RATIO = 100.0  # between two classes, or between the two groups of a tag
# A group that has lost 25 points of accuracy more than the others gets about e times its weight.
_FEEDBACK_RATE = 4.0
# A group with this many images gets half of the feedback, since its loss may be chance.
_HALF_FEEDBACK_IMAGES = 10
# A single group may lose this multiple of the accuracy that all images together may lose.
_GROUP_LOSS_FACTOR = 2


def group_membership(label_mask: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns N×groups booleans that mark each image's groups, from N×classes booleans."""
    if is_multi_label:
        return np.concatenate([label_mask, ~label_mask], axis=1)
    return label_mask


def correct_counts(
    class_margins: np.ndarray, label_mask: np.ndarray, is_multi_label: bool
) -> np.ndarray:
    """Returns how many images of each group are classified correctly.

    `class_margins` is N×classes, and is negative where a wrong class or tag is not predicted. In
    the groups of a tag, only that tag has to be correct.
    """
    if is_multi_label:
        is_correct = np.tile(class_margins < 0, 2)
    else:
        is_correct = class_margins.max(axis=1, keepdims=True) < 0
    return (group_membership(label_mask, is_multi_label) & is_correct).sum(axis=0)


def initial_weights(training_sizes: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns the weights that make groups with these numbers of training images count alike."""
    return _normalised(1 / training_sizes.clip(1), training_sizes, is_multi_label)


def adjusted_weights(
    weights: np.ndarray,
    training_sizes: np.ndarray,
    lost_counts: np.ndarray,
    monitored_sizes: np.ndarray,
    is_multi_label: bool,
) -> np.ndarray:
    """Returns the weights, shifted toward the groups that have lost the most accuracy.

    This feedback holds each group at the accuracy that the given model had for it, however that
    model's own training was weighted. Each array has one value a group.

    Args:
        weights: The current weights.
        training_sizes: The numbers of training images.
        lost_counts: How many fewer monitored images are correct than with the given model.
        monitored_sizes: The numbers of monitored images.
        is_multi_label: Whether the groups are those of tags.
    """
    factors = np.exp(_FEEDBACK_RATE * lost_counts / (monitored_sizes + _HALF_FEEDBACK_IMAGES))
    return _normalised(weights * factors, training_sizes, is_multi_label)


def loss_weights(weights: np.ndarray, label_mask: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns the loss weights of a batch: N×1 by each image's class, or N×tags if multi-label."""
    if is_multi_label:
        if_present, if_absent = np.split(weights, 2)
        return np.where(label_mask, if_present, if_absent).astype(np.float32)
    return (label_mask @ weights)[:, None].astype(np.float32)


def group_with_excess_loss(
    lost_counts: np.ndarray, monitored_sizes: np.ndarray, max_clean_loss: float
) -> int | None:
    """Returns the group that has most exceeded its allowed loss of accuracy, or None if none has.

    A group may lose twice `max_clean_loss`, plus what chance would take from the unluckiest of all
    the groups. The arrays are as for `adjusted_weights`.
    """
    sizes = monitored_sizes.clip(1)
    loss_by_chance = np.sqrt(math.log(1 + len(sizes)) / (2 * sizes))
    excess = lost_counts / sizes - _GROUP_LOSS_FACTOR * max_clean_loss - loss_by_chance
    return int(excess.argmax()) if excess.max() > 0 else None


def _normalised(weights: np.ndarray, sizes: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Limits the ratio of the weights, and scales them to a mean of 1 over the images.

    The two groups of each tag are normalised apart from those of the other tags.
    """
    # Each column holds groups that are normalised together.
    shape = (2, -1) if is_multi_label else (-1, 1)
    weights = weights.reshape(shape)
    sizes = sizes.reshape(shape)
    weights = np.minimum(weights, _MAX_WEIGHT_RATIO * weights.min(axis=0))
    return (weights * sizes.sum(axis=0) / (weights * sizes).sum(axis=0)).ravel()
