"""From images in [0, 1] to the values that a card says its model takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.data.framing import KERAS_INTERPOLATIONS, Framing
from prgf_tf.errors import InputError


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
    keys = ("resize", "crop_fraction", "interpolation", "resize_like")
    framing = Framing(**{key: value for key in keys if (value := getattr(card, key))})
    if framing.resize_like == "keras" and framing.interpolation not in KERAS_INTERPOLATIONS:
        raise InputError(f"`interpolation`: Keras does not resize with {framing.interpolation}")
    if framing.resize == "pad" and framing.resize_like == "timm":  # it pads with the mean colour
        colour = from_model_values(np.zeros(len(card.mean or [0])), card).clip(0, 1)
        return replace(framing, padding=tuple(np.rint(colour * 255) / 255))
    return framing


def span_of(card: Card) -> float:
    """How far apart black and white are for the model."""
    low, high = card.input_range or (0, 1)
    return (high - low) / float(np.mean(card.std or 1))


def states_range(card: Card) -> bool:
    return bool(card.input_range or card.mean or card.std)
