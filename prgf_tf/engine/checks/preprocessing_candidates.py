"""Lists other preprocessing that a model may expect, and evaluates the model as if it had that.

The model itself is never changed. To try another card, the images are converted so that the
model's present preprocessing turns them into the values that the other card would give.
"""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import FirstLayers, TorchNetwork
from prgf_tf.classifiers.preprocessing import (
    black_to_white_span,
    from_model_values,
    to_model_values,
)
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD
from prgf_tf.engine.checks.model_probe import ModelProbe

# A card's span is the distance from black to white in the model's values. One above this is taken
# to be on the scale of 0 to 255. That of [0, 1], or of standardised values, is well below.
BYTE_SCALE_SPAN = 20
# A span up to this is taken to be on the scale of 0 to 1/255.
_SHRUNKEN_SCALE_SPAN = 0.1

# Caffe's models subtract these means from BGR values of 0 to 255.
_CAFFE_MEAN = (103.939, 116.779, 123.68)
# MNIST's statistics are the usual standardisation for images that are not in colour.
_MNIST_MEAN = (0.1307,)
_MNIST_STD = (0.3081,)

# Two cards count as the same preprocessing if they agree on this many random pixels.
_TEST_PIXELS = 4


@dataclass(frozen=True)
class PreprocessingCandidate:
    """Describes a preprocessing that the model may expect in place of its present one.

    Attributes:
        cause: What to tell the user if it does, with the keys to put in a card.
        card: The preprocessing.
    """

    cause: str
    card: Card


def logits_with_card(model_probe: ModelProbe, card: Card, images: np.ndarray) -> np.ndarray | None:
    """Returns the logits that the model would give with the card's preprocessing.

    The result is None where the model refuses such values, or may not be sent them.
    """
    wanted_values = to_model_values(images.astype(np.float64), card)
    return model_probe.try_logits(from_model_values(wanted_values, model_probe.model.card))


def logits_and_first_layers(
    model_probe: ModelProbe, card: Card, images: np.ndarray
) -> tuple[np.ndarray | None, FirstLayers]:
    """Returns `logits_with_card`, and what the model's first layers received meanwhile.

    Only a PyTorch model's layers can be observed. For any other, the second value is empty.
    """
    network = model_probe.model.network
    if not isinstance(network, TorchNetwork):
        return logits_with_card(model_probe, card, images), FirstLayers()
    with network.watch() as first_layers:
        return logits_with_card(model_probe, card, images), first_layers


def all_candidates(model_probe: ModelProbe) -> list[PreprocessingCandidate]:
    """Returns each usual preprocessing that the model can take and does not have already."""
    card = model_probe.model.card
    channels = model_probe.shape[2]
    takes_floats = not model_probe.model.takes_bytes
    candidates = []
    if takes_floats:
        candidates += [larger_range(card), smaller_range(card)]
        candidates.append(plain_range(0, 1, card.channel_order))
        candidates += centred_candidates(model_probe)
    if channels == 3:
        candidates.append(_reversed_channels(card))
    if channels == 3 and takes_floats:
        candidates.append(_caffe_preprocessing())

    distinct = {candidate.cause: candidate for candidate in candidates}
    pixels = np.random.default_rng(0).random((_TEST_PIXELS, channels))
    present_values = to_model_values(pixels, card)
    return [
        candidate
        for candidate in distinct.values()
        if not np.allclose(to_model_values(pixels, candidate.card), present_values)
    ]


def plain_range(low: float, high: float, channel_order: str | None) -> PreprocessingCandidate:
    """Returns the candidate that maps black to `low` and white to `high`, with no mean or std."""
    cause = f"it expects another range (input_range = [{low:g}, {high:g}], no `mean` or `std`)"
    return PreprocessingCandidate(cause, Card(input_range=(low, high), channel_order=channel_order))


def larger_range(card: Card) -> PreprocessingCandidate:
    """Returns the plain range that is about 255 times as wide as the card's."""
    span = black_to_white_span(card)
    if span <= _SHRUNKEN_SCALE_SPAN:
        white = 1
    elif span < BYTE_SCALE_SPAN:
        white = 255
    else:
        white = 255 * 255  # for a model that divides by 255 twice
    return plain_range(0, white, card.channel_order)


def smaller_range(card: Card) -> PreprocessingCandidate:
    """Returns the plain range that is about 255 times narrower than the card's."""
    white = 1 if black_to_white_span(card) > BYTE_SCALE_SPAN else 1 / 255
    return plain_range(0, white, card.channel_order)


def centred_candidates(model_probe: ModelProbe) -> list[PreprocessingCandidate]:
    """Returns the two usual ways to centre the values: first [-1, 1], then standardisation."""
    channel_order = model_probe.model.card.channel_order
    is_colour = model_probe.shape[2] == 3
    mean = IMAGENET_MEAN if is_colour else _MNIST_MEAN
    std = IMAGENET_STD if is_colour else _MNIST_STD
    cause = (
        "it expects standardised input "
        f"(input_range = [0, 1], mean = {list(mean)}, std = {list(std)})"
    )
    return [
        plain_range(-1, 1, channel_order),
        PreprocessingCandidate(cause, Card(mean=mean, std=std, channel_order=channel_order)),
    ]


def _reversed_channels(card: Card) -> PreprocessingCandidate:
    channel_order = "rgb" if card.channel_order == "bgr" else "bgr"
    cause = f'it expects another channel order (channel_order = "{channel_order}")'
    return PreprocessingCandidate(cause, replace(card, channel_order=channel_order))


def _caffe_preprocessing() -> PreprocessingCandidate:
    cause = (
        'it expects Caffe\'s input (input_range = [0, 255], channel_order = "bgr", '
        f"mean = {list(_CAFFE_MEAN)})"
    )
    card = Card(input_range=(0, 255), channel_order="bgr", mean=_CAFFE_MEAN)
    return PreprocessingCandidate(cause, card)
