"""A timm model, as an object or in files, declares how its published weights were trained.

It cannot tell whether it still has them, or was trained anew with other values or another size.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.timm_stem import TimmResNet
from prgf_tf.classifiers.network import FirstLayers, Lineage
from prgf_tf.classifiers.preprocessing import range_keys, to_model_values
from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check
from prgf_tf.data.normalised import IMAGENET_MEAN, IMAGENET_STD
from prgf_tf.engine.checks.model_probe import ModelProbe, remembered
from prgf_tf.engine.checks.normalisation import BETTER_FIT, try_reading
from prgf_tf.engine.checks.readings import LabelReading

_PLAIN = Card(input_range=(0, 1))
_USUAL = Card(mean=IMAGENET_MEAN, std=IMAGENET_STD), Card(mean=(0.5,), std=(0.5,))
_MORE_RIGHT, _LOWER_LOSS = 2, 0.5  # images, and a share of the other reading's loss
_ENLARGED = 2  # times the images' own side
_SMALLEST_PUBLISHED = 100  # pixels a side; timm has no weights for less, so a user has set that


def corrected_normalisation(model_probe: ModelProbe) -> Card | None:
    """Returns a card without timm's normalisation, for a network that was built with other layers.

    No published weights fit such a network, so it takes evidence to keep their normalisation.
    """
    model = model_probe.model
    is_open = model.network.declared.lineage == Lineage.REBUILT and not model.has_stated_range
    if not (is_open and model.card.mean and model_probe.has_answers):
        return None
    return None if _wants_plain(model_probe) is False else replace(model.card, mean=None, std=None)


@check
def declared_normalisation(model_probe: ModelProbe) -> Finding | None:
    model, lineage = model_probe.model, model_probe.model.network.declared.lineage
    if not lineage or model.has_stated_range or not model.network.declared.card.mean:
        return None
    wants_plain, is_plain = _wants_plain(model_probe), not model.card.mean
    may_want_other = lineage != Lineage.AS_PUBLISHED and not wants_plain
    if may_want_other and (better := _better_normalisation(model_probe)):
        return Finding(
            f"{model.name} is not as timm published it, and `{range_keys(better)}` fits its batch "
            "normalisation or your labels far better than what it is given. Say which it takes, "
            f"in a card or to load_model: that, or `{range_keys(model.card)}`"
        )
    if wants_plain == is_plain or (wants_plain is None and lineage == Lineage.AS_PUBLISHED):
        return None
    declared = range_keys(model.network.declared.card)
    reason = (
        "Plain [0, 1] fits its batch normalisation or your labels far better"
        if wants_plain
        else "Its layers have been changed, and nothing tells how it was trained"
    )
    return Finding(
        f"{model.name} declares the normalisation of timm's published weights, and is given "
        f"{'plain [0, 1]' if is_plain else 'that'}. {reason}. Say which it takes, in a card or to "
        f"load_model: `input_range = [0, 1]`, or `{declared}`",
        undermines=bool(wants_plain) or is_plain or model_probe.labels is None,
    )


@check
def declared_size(model_probe: ModelProbe) -> Finding | None:
    model, side = model_probe.model, min(model_probe.shape[:2])
    if (
        model.network.declared.lineage not in (Lineage.NEW_HEAD, Lineage.REBUILT)
        or model.has_stated_size
    ):
        return None
    try:
        own = max(model_probe.dataset.native_shape()[:2])
    except InputError:
        return None
    if model.network.declared.has_own_size or side < max(_ENLARGED * own, _SMALLEST_PUBLISHED):
        return None
    labels = model_probe.labels
    is_accurate = labels is not None and np.mean(model_probe.logits.argmax(axis=1) == labels) > 0.8
    return Finding(
        f"{model.name} is not as timm published it, yet images of {own} pixels are enlarged "
        f"to the {side} of the published weights. Give the size that it was trained on as "
        "`image_size`",
        undermines=not is_accurate,
    )


def _try_card(model_probe: ModelProbe, card: Card) -> tuple[np.ndarray | None, FirstLayers]:
    """Returns the logits with this card's normalisation, and what the first layers met."""
    logits, layers = try_reading(model_probe, LabelReading("", card), model_probe.images)
    if isinstance(network := model_probe.model.network, TimmResNet):
        layers.misfit = network.stem.misfit(to_model_values(model_probe.images, card))
    return logits, layers


def _better_normalisation(model_probe: ModelProbe) -> Card | None:
    """Returns a usual normalisation that fits the model far better than its present one."""
    logits, layers = _try_card(model_probe, replace(model_probe.model.card, class_names=None))
    for card in _USUAL if model_probe.shape[2] == 3 else ():
        other_logits, other_layers = _try_card(model_probe, card)
        if logits is None or other_logits is None:
            continue
        gain = 0
        if (labels := model_probe.labels) is not None:
            gain = _right(other_logits, labels) - _right(logits, labels)
        if layers.misfit is not None and other_layers.misfit is not None:
            if other_layers.misfit < BETTER_FIT * layers.misfit and gain >= 0:
                return card
        elif gain >= _MORE_RIGHT:
            return card
    return None


def _right(logits: np.ndarray, labels: np.ndarray) -> int:
    return int((logits.argmax(axis=1) == labels).sum())


@remembered
def _wants_plain(model_probe: ModelProbe) -> bool | None:
    """None where nothing tells."""
    declared = replace(model_probe.model.network.declared.card, class_names=None)
    (plain, plain_layers), (normal, normal_layers) = (
        _try_card(model_probe, card) for card in (_PLAIN, declared)
    )
    if plain is None or normal is None:
        return None
    if plain_layers.misfit is not None and normal_layers.misfit is not None:
        return plain_layers.misfit < BETTER_FIT * normal_layers.misfit
    if (labels := model_probe.labels) is None:
        return None
    loss = [
        -log_softmax(each, 1)[np.arange(len(labels)), labels].mean() for each in (plain, normal)
    ]
    gain = _right(plain, labels) - _right(normal, labels)
    if abs(gain) >= _MORE_RIGHT:
        return gain > 0
    # Larger values make a network surer, rightly or not, so a lower loss tells only for plain ones.
    return True if gain >= 0 and loss[0] < _LOWER_LOSS * loss[1] else None
