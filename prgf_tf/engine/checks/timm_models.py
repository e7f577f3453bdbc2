"""Checks whether the preprocessing that a timm model declares is still the right one.

A timm model, as an object or in files, declares how its architecture's published weights were
trained. It cannot tell whether it still has those weights, or was trained anew on other values or
at another size. Its `Lineage` says how far its layers are from the published ones.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.timm_stem import TimmResNet
from prgf_tf.classifiers.network import Lineage
from prgf_tf.classifiers.preprocessing import format_range_keys, to_model_values
from prgf_tf.core.errors import InputError
from prgf_tf.core.finding import Finding, check
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe, count_correct
from prgf_tf.engine.checks.normalisation import FAR_BETTER_MISFIT_RATIO, TELLING_GAIN_IN_IMAGES
from prgf_tf.engine.checks.preprocessing_candidates import logits_and_first_layers

_PLAIN = Card(input_range=(0, 1))
_USUAL_NORMALISATIONS = (
    Card(mean=IMAGENET_MEAN, std=IMAGENET_STD),
    Card(mean=(0.5,), std=(0.5,)),
)
# Where accuracy does not decide, plain input wins if it cuts the cross-entropy below this share.
_FAR_LOWER_LOSS_RATIO = 0.5

# Images that are enlarged by at least this factor were probably not trained on at that size.
_SUSPICIOUS_ENLARGEMENT = 2
# timm publishes no weights for a shorter side than this, so the user has set such a size.
_MIN_PUBLISHED_SIDE = 100
# Above this accuracy the size cannot be far wrong, and only gets a note.
_REASSURING_ACCURACY = 0.8


def corrected_normalisation(model_probe: ModelProbe) -> Card | None:
    """Returns a card without timm's normalisation, for a network that was built with other layers.

    No published weights fit such a network, so it takes evidence to keep their normalisation. The
    result is None where the model's card is to stay as it is.
    """
    model = model_probe.model
    if model.network.declared.lineage != Lineage.REBUILT or model.has_stated_range:
        return None
    if not model.card.mean or not model_probe.has_finite_scores:
        return None
    if _prefers_plain_input(model_probe) is False:
        return None
    return replace(model.card, mean=None, std=None)


@check
def declared_normalisation(model_probe: ModelProbe) -> Finding | None:
    """Flags a timm model whose normalisation is contradicted by evidence, or is left open.

    It is only a note where the model keeps its declared normalisation and labels do not decide.
    """
    model = model_probe.model
    declared = model.network.declared
    if declared.lineage is None or model.has_stated_range or not declared.card.mean:
        return None
    prefers_plain = _prefers_plain_input(model_probe)
    gets_plain = not model.card.mean
    is_changed = declared.lineage != Lineage.AS_PUBLISHED

    if is_changed and not prefers_plain:
        better = _find_better_normalisation(model_probe)
        if better is not None:
            return Finding(
                f"{model.name} is not as timm published it, and `{format_range_keys(better)}` "
                "fits its batch normalisation or your labels far better than what it is given. "
                "Say which it takes, in a card or to load_model: "
                f"that, or `{format_range_keys(model.card)}`"
            )

    if prefers_plain == gets_plain:  # the evidence supports what the model gets
        return None
    if prefers_plain is None and not is_changed:  # nothing speaks against the declaration
        return None
    if prefers_plain:
        reason = "Plain [0, 1] fits its batch normalisation or your labels far better"
    else:
        reason = "Its layers have been changed, and nothing tells how it was trained"
    given = "plain [0, 1]" if gets_plain else "that"
    return Finding(
        f"{model.name} declares the normalisation of timm's published weights, and is given "
        f"{given}. {reason}. Say which it takes, in a card or to load_model: "
        f"`input_range = [0, 1]`, or `{format_range_keys(declared.card)}`",
        undermines=bool(prefers_plain) or gets_plain or model_probe.labels is None,
    )


@check
def declared_size(model_probe: ModelProbe) -> Finding | None:
    """Flags a changed timm model for which small images are enlarged to the published size.

    It is only a note where labels show that the model is accurate at that size.
    """
    model = model_probe.model
    declared = model.network.declared
    if declared.lineage not in (Lineage.NEW_HEAD, Lineage.REBUILT) or model.has_stated_size:
        return None
    try:
        image_side = max(model_probe.dataset.native_shape()[:2])
    except InputError:
        return None
    model_side = min(model_probe.shape[:2])
    if declared.has_own_size or model_side < _MIN_PUBLISHED_SIDE:
        return None
    if model_side < _SUSPICIOUS_ENLARGEMENT * image_side:
        return None

    labels = model_probe.labels
    is_accurate = (
        labels is not None
        and np.mean(model_probe.logits.argmax(axis=1) == labels) > _REASSURING_ACCURACY
    )
    return Finding(
        f"{model.name} is not as timm published it, yet images of {image_side} pixels are enlarged "
        f"to the {model_side} of the published weights. Give the size that it was trained on as "
        "`image_size`",
        undermines=not is_accurate,
    )


@cached_on_probe
def _prefers_plain_input(model_probe: ModelProbe) -> bool | None:
    """Returns whether plain [0, 1] suits the model better than its declared normalisation.

    The statistics of its first batch normalisation decide, or else the labels. The result is None
    where neither does.
    """
    declared_card = replace(model_probe.model.network.declared.card, class_names=None)
    plain_logits, plain_misfit = _logits_and_misfit(model_probe, _PLAIN)
    declared_logits, declared_misfit = _logits_and_misfit(model_probe, declared_card)
    if plain_logits is None or declared_logits is None:
        return None
    if plain_misfit is not None and declared_misfit is not None:
        return plain_misfit < FAR_BETTER_MISFIT_RATIO * declared_misfit

    labels = model_probe.labels
    if labels is None:
        return None
    plain_loss = _cross_entropy(plain_logits, labels)
    declared_loss = _cross_entropy(declared_logits, labels)
    gain = count_correct(plain_logits, labels) - count_correct(declared_logits, labels)
    if abs(gain) >= TELLING_GAIN_IN_IMAGES:
        return gain > 0
    # Normalised values are larger, and make a network more confident whether it is right or not.
    # So a lower loss is evidence for plain input, but never against it.
    if gain >= 0 and plain_loss < _FAR_LOWER_LOSS_RATIO * declared_loss:
        return True
    return None


def _find_better_normalisation(model_probe: ModelProbe) -> Card | None:
    """Returns a usual normalisation that fits the model far better than its present one."""
    present_card = replace(model_probe.model.card, class_names=None)
    present_logits, present_misfit = _logits_and_misfit(model_probe, present_card)
    if model_probe.shape[2] != 3:
        return None
    labels = model_probe.labels
    for card in _USUAL_NORMALISATIONS:
        logits, misfit = _logits_and_misfit(model_probe, card)
        if present_logits is None or logits is None:
            continue
        gain = 0
        if labels is not None:
            gain = count_correct(logits, labels) - count_correct(present_logits, labels)
        if present_misfit is not None and misfit is not None:
            is_better = misfit < FAR_BETTER_MISFIT_RATIO * present_misfit and gain >= 0
        else:
            is_better = gain >= TELLING_GAIN_IN_IMAGES
        if is_better:
            return card
    return None


def _logits_and_misfit(
    model_probe: ModelProbe, card: Card
) -> tuple[np.ndarray | None, float | None]:
    """Evaluates the probe's images with the card's normalisation.

    Returns:
        The logits, and how far the values at the model's first batch normalisation are from those
        of its training. Either is None where it cannot be had.
    """
    logits, first_layers = logits_and_first_layers(model_probe, card, model_probe.images)
    network = model_probe.model.network
    if isinstance(network, TimmResNet):  # it runs in TensorFlow, where layers are not observed
        return logits, network.stem.misfit(to_model_values(model_probe.images, card))
    return logits, first_layers.misfit


def _cross_entropy(logits: np.ndarray, labels: np.ndarray) -> float:
    log_probabilities = log_softmax(logits, axis=1)
    return -log_probabilities[np.arange(len(labels)), labels].mean()
