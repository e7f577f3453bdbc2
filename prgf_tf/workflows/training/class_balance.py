"""Keeps every class's weight in a training, so that none is given up for the others.

The *groups* are the classes. For a multi-label model they are each tag where it is present, and
then each tag where it is absent.
"""

import math

import numpy as np

_WIDEST_RATIO = 100.0  # of two groups' weights
_FEEDBACK = 4.0  # a group that has lost 25 points more than the others gets e times its weight
_FEW_IMAGES = 10  # a group of so many gets half of the feedback, since its loss may be chance


def members(truths: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns a row of booleans for each image, with a column for each group."""
    return np.concatenate([truths, ~truths], axis=1) if is_multi_label else truths


def hits(class_margins: np.ndarray, truths: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns for each group how many of its images get it right."""
    are_right = (
        np.tile(class_margins < 0, 2)
        if is_multi_label
        else (class_margins < 0).all(axis=1, keepdims=True)
    )
    return (members(truths, is_multi_label) & are_right).sum(axis=0)


def first_weights(counts: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns the weights that make groups with these numbers of images count alike."""
    return _normalised(1 / counts.clip(1), counts, is_multi_label)


def adjusted(
    weights: np.ndarray,
    counts: np.ndarray,
    lost: np.ndarray,
    watched: np.ndarray,
    is_multi_label: bool,
) -> np.ndarray:
    """Returns the weights shifted toward the groups that have lost most of their `watched` images.

    So each group keeps the accuracy that the given model had, however that one was weighted.
    """
    return _normalised(
        weights * np.exp(_FEEDBACK * lost / (watched + _FEW_IMAGES)), counts, is_multi_label
    )


def _normalised(weights: np.ndarray, counts: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns the weights with a mean of 1 over the images, for each tag by itself."""
    shape = (2, -1) if is_multi_label else (-1, 1)
    weights, counts = weights.reshape(shape), counts.reshape(shape)
    weights = np.minimum(weights, _WIDEST_RATIO * weights.min(axis=0))
    return (weights * counts.sum(axis=0) / (weights * counts).sum(axis=0)).ravel()


def loss_weights(weights: np.ndarray, truths: np.ndarray, is_multi_label: bool) -> np.ndarray:
    """Returns a row for each image, with its class's weight or with one for each tag."""
    if is_multi_label:
        return np.where(truths, *weights.reshape(2, -1)).astype(np.float32)
    return (truths @ weights)[:, None].astype(np.float32)


def lost_group(lost: np.ndarray, watched: np.ndarray, max_clean_loss: float) -> int | None:
    """Returns a group that has lost far more than its share of the price, if there is one.

    It may lose twice the price, and what chance would take from the unluckiest of the groups.
    """
    sizes = watched.clip(1)
    by_chance = np.sqrt(math.log(1 + len(sizes)) / (2 * sizes))
    excess = lost / sizes - 2 * max_clean_loss - by_chance
    return int(excess.argmax()) if excess.max() > 0 else None
