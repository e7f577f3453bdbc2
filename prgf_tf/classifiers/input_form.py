"""Works out the shape and type in which a model takes its images, and converts images to that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.other_tasks import VOLUME_ADVICE
from prgf_tf.classifiers.preprocessing import (
    black_and_white_values,
    mean_and_std_lengths,
    states_range,
    to_model_values,
)
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_picture
from prgf_tf.data.bands import ALL_BANDS, has_bands_first

_LAYOUT_HINT = (
    '. Its shape does not show the channels: a card can set `layout = "channels_first"` or '
    '"channels_last", and `channels`'
)
# The share of the range that may lie beyond either end of an integer type. It is not zero, since a
# quantised input saturates a little.
_MAX_CLIPPED_SHARE = 0.25


@dataclass(frozen=True, kw_only=True)
class InputForm:
    """The form of a model's input, as far as the network and its card tell it.

    Attributes:
        dtype: The type of the input's values.
        fixed_batch: The only batch size that the model takes, or None if it takes any.
        image_size: The height and width, or None if neither the network nor the card fixes them.
        channels: The number of channels, or None if it is not known.
        takes_any_size: Whether the network declares a shape that leaves height or width open.
        channels_first: Whether the channels come before the height and width.
        lacks_channel_axis: Whether the model takes grey images as [batch, height, width].
        layout_hint: What to add to the error if the model refuses its first images. It is empty
            unless the network declares a shape that does not show the channels.
    """

    dtype: str
    fixed_batch: int | None
    image_size: tuple[int, int] | None
    channels: int | None
    takes_any_size: bool
    channels_first: bool
    lacks_channel_axis: bool
    layout_hint: str

    @classmethod
    def of(cls, network: Network, card: Card) -> "InputForm":
        """Returns the form of the network's input. The card fills in what its shape leaves open.

        Raises:
            InputError: If the input is no batch of images, or the card contradicts it.
        """
        shape = network.input_shape
        fixed_batch, *image_axes = _as_four_axes(shape)
        stated_channels = card.channels or _bands_of_normalisation(card)
        if card.layout:
            channels_first = card.layout == "channels_first"
        else:
            channels_first = _looks_channels_first(image_axes, stated_channels)
        if channels_first:
            own_channels, height, width = image_axes
        else:
            height, width, own_channels = image_axes

        own_size = (height, width) if height and width else None
        if own_size and card.image_size not in (None, own_size):
            raise InputError(f"`image_size` is {card.image_size}, but the model takes {own_size}")
        channels = own_channels or stated_channels
        if card.channel_order == "bgr" and channels and not is_picture(channels):
            raise InputError(f"`channel_order` is for RGB images, and it takes {channels} bands")

        form = cls(
            dtype=network.input_dtype,
            fixed_batch=fixed_batch,
            image_size=own_size or card.image_size,
            channels=channels,
            takes_any_size=own_size is None and shape is not None,
            channels_first=channels_first,
            lacks_channel_axis=shape is not None and len(shape) == 3,
            layout_hint=_LAYOUT_HINT if shape and own_channels is None else "",
        )
        # Lengths that disagree are reported later, once the number of channels is known.
        if form.is_bytes and _mean_and_std_agree_in_length(card):
            form._require_range_fits_dtype(card)
        return form

    @property
    def is_bytes(self) -> bool:
        """Whether the model takes integers, so that images are rounded on their way in."""
        return self.dtype.startswith(("int", "uint"))

    def takes_as_is(self, card: Card) -> bool:
        """Returns whether the model takes float32 images in [0, 1] without any conversion."""
        has_usual_layout = not (self.channels_first or self.lacks_channel_axis)
        has_usual_values = not states_range(card) and card.channel_order != "bgr"
        return self.dtype == "float32" and has_usual_layout and has_usual_values

    def convert(self, images: tf.Tensor, card: Card) -> tf.Tensor:
        """Converts a batch of images in [0, 1], channels last, to what the model is called with."""
        if self.is_bytes:
            limits = np.iinfo(self.dtype)
            values = to_model_values(tf.clip_by_value(images, 0, 1), self._with_integer_range(card))
            values = tf.round(tf.clip_by_value(values, float(limits.min), float(limits.max)))
        else:
            values = to_model_values(images, card)
        if self.lacks_channel_axis:
            values = values[..., 0]
        elif self.channels_first:
            values = tf.transpose(values, [0, 3, 1, 2])
        return tf.cast(values, self.dtype)

    def _with_integer_range(self, card: Card) -> Card:
        """Returns the card with the usual range of an integer input, unless it states its own."""
        is_signed = self.dtype == "int8" and not (card.mean or card.std)
        usual_range = (-128, 127) if is_signed else (0, 255)
        return replace(card, input_range=card.input_range or usual_range)

    def _require_range_fits_dtype(self, card: Card) -> None:
        """Raises `InputError` if the integer type would clip too much of the card's values."""
        extremes = black_and_white_values(self._with_integer_range(card))
        low, high = extremes.min(), extremes.max()
        limits = np.iinfo(self.dtype)
        overshoot = max(limits.min - low, high - limits.max)
        if overshoot > _MAX_CLIPPED_SHARE * (high - low):
            raise InputError(
                f"its input is {self.dtype}, which cannot hold the values from {low:g} to {high:g} "
                "that `input_range`, `mean` and `std` give; leave them out, or fit them to it"
            )


def _as_four_axes(shape: tuple[int | None, ...] | None) -> tuple[int | None, ...]:
    """Returns the batch axis and three image axes. A shape without channels gets one channel."""
    if shape is None:
        return (None, None, None, None)
    if len(shape) == 4:
        return shape
    if len(shape) == 3:
        return (*shape, 1)
    message = f"its input has shape {shape}, which is not a batch of images"
    if len(shape) == 5:
        message += f". {VOLUME_ADVICE}"
    raise InputError(message)


def _looks_channels_first(image_axes: Sequence[int | None], stated_channels: int | None) -> bool:
    """Guesses from the sizes of an image's three axes whether the first holds the channels."""
    first, middle, last = image_axes
    if last in (1, 3):
        return False
    if first in (1, 3):
        return True
    if first and middle and last:
        return has_bands_first((first, middle, last), stated_channels or ALL_BANDS)
    # Some sizes are open. Height and width are taken to be the two that are alike.
    return middle == last and first != last


def _bands_of_normalisation(card: Card) -> int | None:
    """Returns the number of bands that `mean` or `std` shows, if they are not for grey or RGB."""
    bands = max(mean_and_std_lengths(card))
    return None if is_picture(bands) else bands


def _mean_and_std_agree_in_length(card: Card) -> bool:
    mean_length, std_length = mean_and_std_lengths(card)
    return mean_length == std_length or 1 in (mean_length, std_length)
