"""Reads from the loss that a Keras model was compiled with what its outputs mean.

A squared error shows a regression, which is refused as a target. A binary cross-entropy on several
outputs shows a multi-label model. A card can overrule both.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import GraphNetwork, Network
from prgf_tf.classifiers.other_tasks import TrainedFor, TrainingLoss, regression_refusal

# The names are in lower case and without underscores, so that a class and its function share one.
_TAG_LOSSES = {
    "bce",
    "binarycrossentropy",
    "binaryfocalcrossentropy",
    "sigmoidfocalcrossentropy",
    "sigmoidcrossentropywithlogits",
}
_REGRESSION_LOSSES = {
    "mse",
    "meansquarederror",
    "mae",
    "meanabsoluteerror",
    "mape",
    "meanabsolutepercentageerror",
    "msle",
    "meansquaredlogarithmicerror",
    "huber",
    "huberloss",
    "logcosh",
    "poisson",
}
_SOFTMAX_SUM_TOLERANCE = 1e-3  # rounding may move the sum of a softmax this far from 1


def loss_of_output(losses: Any, names: Sequence[str], position: int | None) -> TrainingLoss | None:
    """Returns the loss of one of a model's outputs.

    Args:
        losses: What `compile` was given, or that as a file records it: one loss, a list with one
            for each output, or a dict by the outputs' names.
        names: The names that the output may have in such a dict.
        position: The output's index in such a list, if it is known.

    Returns:
        None for a loss that shows nothing new, such as a cross-entropy over classes, or one of the
        user's own.
    """
    loss = _select_loss(losses, names, position)
    name = _name_of(loss).rpartition(">")[2]  # Keras saves a registered loss as "package>name"
    plain_name = name.lower().replace("_", "")
    if plain_name in _TAG_LOSSES:
        return TrainingLoss(name, TrainedFor.TAGS, _takes_logits(loss))
    if plain_name in _REGRESSION_LOSSES:
        return TrainingLoss(name, TrainedFor.REGRESSION, _takes_logits(loss))
    return None


def card_implied_by_loss(
    card: Card, network: Network, scores: np.ndarray, is_surrogate: bool
) -> Card:
    """Returns the card with what the model's loss shows, for the keys that the card leaves open.

    A model that ends in a softmax picks one class, whichever loss it was trained with.

    Args:
        card: The card so far.
        network: The model, which has been traced.
        scores: Its scores for a few images, [image, score].
        is_surrogate: Whether the model is a surrogate, which may be a regression.

    Raises:
        InputError: If the model is a regression, and the card does not call it a classifier.
    """
    loss = network.loss if isinstance(network, GraphNetwork) else None
    if loss is None or _ends_in_softmax(network, scores):
        return card

    # Logits that happen to lie in [0, 1] would otherwise be taken for probabilities.
    has_activation = network.ends_in_sigmoids or network.gives_logits
    look_like_probabilities = scores.min() >= 0 and scores.max() <= 1
    if loss.takes_logits and look_like_probabilities and not (has_activation or card.outputs):
        card = replace(card, outputs="logits")

    if card.multi_label is not None:
        return card
    if loss.trained_for is TrainedFor.REGRESSION:
        if not (card.outputs or is_surrogate):
            raise regression_refusal(loss)
        return card
    # A card that calls sigmoids "logits" thereby states that the highest of them decides.
    highest_decides = network.ends_in_sigmoids and card.outputs == "logits"
    if scores.shape[1] > 1 and not highest_decides:
        return replace(card, multi_label=True)
    return card


def _ends_in_softmax(network: Network, scores: np.ndarray) -> bool:
    """Returns whether the model ends in a softmax, which the network may apply or skip."""
    if scores.shape[1] == 1 or network.ends_in_sigmoids:
        return False
    adds_up_to_one = scores.min() >= 0 and np.allclose(
        scores.sum(axis=1), 1, atol=_SOFTMAX_SUM_TOLERANCE
    )
    return network.gives_logits or bool(adds_up_to_one)


def _select_loss(losses: Any, names: Sequence[str], position: int | None) -> Any:
    """Returns the output's own loss among `losses`, or None if it has none."""
    if _is_serialised(losses) and losses["class_name"] == "__tuple__":
        # Keras has written a tuple in both of these forms.
        losses = losses["config"]["value"] if "config" in losses else losses["items"]
    if isinstance(losses, Mapping) and not _is_serialised(losses):
        return next((losses[name] for name in names if name in losses), None)
    if isinstance(losses, list | tuple):
        if position is None or position >= len(losses):
            return None
        return losses[position]
    return losses


def _name_of(loss: Any) -> str:
    """Returns the name of a loss that is a string, a function, an object, or a saved record."""
    if _is_serialised(loss):
        is_function = loss["class_name"] == "function"
        return str(loss.get("config") if is_function else loss["class_name"])
    if isinstance(loss, str):
        return loss
    if inspect.isfunction(loss):
        return loss.__name__
    return type(loss).__name__


def _takes_logits(loss: Any) -> bool:
    if _is_serialised(loss):
        config = loss.get("config")
        return isinstance(config, Mapping) and bool(config.get("from_logits"))
    return bool(getattr(loss, "from_logits", False))


def _is_serialised(value: Any) -> bool:
    """Returns whether the value is the record that Keras saves for an object."""
    return isinstance(value, Mapping) and "class_name" in value
