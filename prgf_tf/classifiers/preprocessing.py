"""From images in [0, 1] to the values that a card says its model takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.core.errors import InputError
from prgf_tf.data.framing import KERAS_INTERPOLATIONS, Framing

_FRAMING_KEYS = ("resize", "crop_fraction", "interpolation", "resize_like")
PREPROCESSING_KEYS = (
    "image_size",
    *_FRAMING_KEYS,
    "channel_order",
    "input_range",
    "mean",
    "std",
    "class_names",
)


def to_model_values(images: Any, card: Card) -> Any:
    """For arrays and tensors alike."""
    low, high = card.input_range or (0, 1)
    if card.channel_order == "bgr":
        images = images[..., ::-1]
    if (low, high) != (0, 1):
        images = images * (high - low) + low
    if card.mean:
        images = images - card.mean
    return images / card.std if card.std else images


def from_model_values(values: np.ndarray, card: Card) -> np.ndarray:
    """The inverse of `to_model_values`."""
    low, high = card.input_range or (0, 1)
    images = (values * np.array(card.std or 1) + np.array(card.mean or 0) - low) / (high - low)
    return images[..., ::-1] if card.channel_order == "bgr" else images


def framing_of(card: Card) -> Framing:
    framing = Framing(**{key: value for key in _FRAMING_KEYS if (value := getattr(card, key))})
    if framing.resize_like == "keras" and framing.interpolation not in KERAS_INTERPOLATIONS:
        raise InputError(f"`interpolation`: Keras does not resize with {framing.interpolation}")
    if framing.resize == "pad" and framing.resize_like == "timm":  # it pads with the mean colour
        colour = from_model_values(np.zeros(len(card.mean or [0])), card).clip(0, 1)
        return replace(framing, padding=tuple(np.rint(colour * 255) / 255))
    return framing


def ends_of(card: Card) -> np.ndarray:
    """Black and white as the model gets them, by channel."""
    count = max(len(card.mean or [0]), len(card.std or [0]))
    channels = 3 if count == 1 else count
    return to_model_values(np.array([[0.0] * channels, [1.0] * channels]), card)


def span_of(card: Card) -> float:
    """How far apart black and white are for the model."""
    low, high = card.input_range or (0, 1)
    return (high - low) / float(np.mean(card.std or 1))


def states_range(card: Card) -> bool:
    return bool(card.input_range or card.mean or card.std)


def range_keys(card: Card) -> str:
    """As a card has them."""
    keys = {"input_range": card.input_range or (0, 1), "mean": card.mean, "std": card.std}
    return ", ".join(f"{key} = [{_numbers(values)}]" for key, values in keys.items() if values)


def _numbers(values: tuple[float, ...]) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def describe(card: Card, with_framing: bool) -> str:
    """What is done to an image, in order, for a reader."""
    steps, framing = [], framing_of(card)
    if card.image_size:
        how = {"stretch": "stretched", "crop": "cropped", "pad": "padded"}[framing.resize]
        middle = f", the middle {framing.crop_fraction:.1%}" if framing.crop_fraction != 1 else ""
        size = "x".join(map(str, card.image_size))
        steps.append(f"{how} to {size} ({framing.interpolation}{middle})" if with_framing else size)
    order = "BGR " if card.channel_order == "bgr" else ""
    doubt = "" if states_range(card) else " (assumed)"
    steps.append(f"{order}range [{_numbers(card.input_range or (0, 1))}]{doubt}")
    steps += [
        f"{key} ({_numbers(each)})" for key in ("mean", "std") if (each := getattr(card, key))
    ]
    if card.class_names:
        steps.append(f"{len(card.class_names)} class names")
    return ", ".join(steps)
