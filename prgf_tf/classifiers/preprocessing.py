"""Applies and describes the preprocessing that a card states.

Attacks work on RGB images in [0, 1]. A model's own values follow from those by reordering the
channels, scaling to `input_range`, subtracting `mean` and dividing by `std`, in that order.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.core.errors import InputError
from prgf_tf.data.framing import KERAS_INTERPOLATIONS, Framing

_UNIT_RANGE = (0, 1)
_FRAMING_KEYS = ("resize", "crop_fraction", "interpolation", "resize_like")
# The keys of a card that a model's declared preprocessing may set.
PREPROCESSING_KEYS = (
    "image_size",
    *_FRAMING_KEYS,
    "channel_order",
    "input_range",
    "mean",
    "std",
    "class_names",
)
_RESIZE_PARTICIPLES = {"stretch": "stretched", "crop": "cropped", "pad": "padded"}


def to_model_values(images: Any, card: Card) -> Any:
    """Converts images in [0, 1], channels last, to the model's values. They may be tensors."""
    low, high = card.input_range or _UNIT_RANGE
    if card.channel_order == "bgr":
        images = images[..., ::-1]
    if (low, high) != _UNIT_RANGE:
        images = images * (high - low) + low
    if card.mean:
        images = images - card.mean
    if card.std:
        images = images / card.std
    return images


def from_model_values(values: np.ndarray, card: Card) -> np.ndarray:
    """Converts the model's values back to images in [0, 1], which undoes `to_model_values`."""
    low, high = card.input_range or _UNIT_RANGE
    unnormalised = values * np.array(card.std or 1) + np.array(card.mean or 0)
    images = (unnormalised - low) / (high - low)
    if card.channel_order == "bgr":
        return images[..., ::-1]
    return images


def states_range(card: Card) -> bool:
    """Returns whether the card says anything about the values that the model takes."""
    return bool(card.input_range or card.mean or card.std)


def mean_and_std_lengths(card: Card) -> tuple[int, int]:
    """Returns how many numbers `mean` and `std` have. One that is not set counts as one number."""
    mean_length = len(card.mean) if card.mean else 1
    std_length = len(card.std) if card.std else 1
    return mean_length, std_length


def black_and_white_values(card: Card) -> np.ndarray:
    """Returns the model's values for black and for white, with the shape [2, channels].

    There are three channels, unless `mean` or `std` has another number of values above one.
    """
    stated_channels = max(mean_and_std_lengths(card))
    channels = 3 if stated_channels == 1 else stated_channels
    return to_model_values(np.array([[0.0] * channels, [1.0] * channels]), card)


def black_to_white_span(card: Card) -> float:
    """Returns how far apart black and white are in the model's values, for the mean `std`."""
    low, high = card.input_range or _UNIT_RANGE
    return (high - low) / float(np.mean(card.std or 1))


def framing_of(card: Card) -> Framing:
    """Returns how an image of another size is resized, cropped or padded for the model."""
    stated = {key: getattr(card, key) for key in _FRAMING_KEYS if getattr(card, key)}
    framing = Framing(**stated)
    if framing.resize_like == "keras" and framing.interpolation not in KERAS_INTERPOLATIONS:
        raise InputError(f"`interpolation`: Keras does not resize with {framing.interpolation}")
    if framing.resize == "pad" and framing.resize_like == "timm":
        # timm pads with the mean colour, which is the one that the model sees as zero.
        mean_length, _ = mean_and_std_lengths(card)
        mean_colour = from_model_values(np.zeros(mean_length), card).clip(0, 1)
        return replace(framing, padding=tuple(np.rint(mean_colour * 255) / 255))
    return framing


def gaussian_misfit(
    mean: np.ndarray, variance: np.ndarray, trained_mean: np.ndarray, trained_variance: np.ndarray
) -> float:
    """Returns how far a batch is from the statistics that training left in a batch normalisation.

    It is the Bhattacharyya distance of the two Gaussians, averaged over the channels, and each
    argument has one value for each channel. The checks compare preprocessings by it.
    """
    variance_sum = variance + trained_variance
    mean_term = (mean - trained_mean) ** 2 / (4 * variance_sum)
    variance_term = np.log(variance_sum / (2 * np.sqrt(variance * trained_variance))) / 2
    return float((mean_term + variance_term).mean())


def format_range_keys(card: Card) -> str:
    """Returns `input_range`, `mean` and `std` as the user would write them in a card."""
    keys = {"input_range": card.input_range or _UNIT_RANGE, "mean": card.mean, "std": card.std}
    lines = [f"{key} = [{_format_numbers(values)}]" for key, values in keys.items() if values]
    return ", ".join(lines)


def describe_preprocessing(card: Card, with_framing: bool) -> str:
    """Returns the steps that are applied to an image, in order, as a line for the user.

    Without `with_framing`, it gives the image size alone and not how an image gets to that size.
    """
    framing = framing_of(card)
    steps = []
    if card.image_size:
        size = "x".join(map(str, card.image_size))
        steps.append(_describe_framing(framing, size) if with_framing else size)
    steps.append(_describe_range(card))
    if card.mean:
        steps.append(f"mean ({_format_numbers(card.mean)})")
    if card.std:
        steps.append(f"std ({_format_numbers(card.std)})")
    if card.class_names:
        steps.append(f"{len(card.class_names)} class names")
    return ", ".join(steps)


def _describe_framing(framing: Framing, size: str) -> str:
    details = framing.interpolation
    if framing.crop_fraction != 1:
        details += f", the middle {framing.crop_fraction:.1%}"
    return f"{_RESIZE_PARTICIPLES[framing.resize]} to {size} ({details})"


def _describe_range(card: Card) -> str:
    text = f"range [{_format_numbers(card.input_range or _UNIT_RANGE)}]"
    if card.channel_order == "bgr":
        text = f"BGR {text}"
    if not states_range(card):
        text += " (assumed)"
    return text


def _format_numbers(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)
