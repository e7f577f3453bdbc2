"""The shape and type in which a model takes its images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.other_tasks import VOLUMES
from prgf_tf.classifiers.preprocessing import ends_of, states_range, to_model_values
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import is_picture
from prgf_tf.data.bands import ALL_BANDS, has_bands_first

_DOUBT = (
    '. Its shape does not show the channels: a card can set `layout = "channels_first"` or '
    '"channels_last", and `channels`'
)
_MOST_CLIPPED = 0.25  # of the range; a quantised input saturates a little


@dataclass(frozen=True, kw_only=True)
class InputForm:
    dtype: str
    fixed_batch: int | None
    image_size: tuple[int, int] | None
    channels: int | None
    takes_any_size: bool
    channels_first: bool
    lacks_channel_axis: bool
    doubt: str  # what to say if the model refuses its first images

    @classmethod
    def of(cls, network: Network, card: Card) -> "InputForm":
        shape = network.input_shape
        batch, *dims = _image_dims(shape)
        stated = card.channels or _bands_of_normalisation(card)
        looks_first = _looks_first(dims, stated)
        channels_first = card.layout == "channels_first" if card.layout else looks_first
        height, width, channels = (*dims[1:], dims[0]) if channels_first else dims
        own_size = (height, width) if height and width else None
        if own_size and card.image_size not in (None, own_size):
            raise InputError(f"`image_size` is {card.image_size}, but the model takes {own_size}")
        count = channels or stated
        if card.channel_order == "bgr" and count and not is_picture(count):
            raise InputError(f"`channel_order` is for RGB images, and it takes {count} bands")
        form = cls(
            dtype=network.input_dtype,
            fixed_batch=batch,
            image_size=own_size or card.image_size,
            channels=count,
            takes_any_size=own_size is None and shape is not None,
            channels_first=channels_first,
            lacks_channel_axis=shape is not None and len(shape) == 3,
            doubt=_DOUBT if shape and channels is None else "",
        )
        if form.is_bytes and len({len(card.mean or [0]), len(card.std or [0])} - {1}) <= 1:
            form._require_room(card)
        return form

    @property
    def is_bytes(self) -> bool:
        return self.dtype.startswith(("int", "uint"))

    def _whole_range(self, card: Card) -> Card:
        is_signed = self.dtype == "int8" and not (card.mean or card.std)
        return replace(
            card, input_range=card.input_range or ((-128, 127) if is_signed else (0, 255))
        )

    def _require_room(self, card: Card) -> None:
        ends = ends_of(self._whole_range(card))
        low, high, limits = ends.min(), ends.max(), np.iinfo(self.dtype)
        if max(limits.min - low, high - limits.max) > _MOST_CLIPPED * (high - low):
            raise InputError(
                f"its input is {self.dtype}, which cannot hold the values from {low:g} to {high:g} "
                "that `input_range`, `mean` and `std` give; leave them out, or fit them to it"
            )

    def takes_as_is(self, card: Card) -> bool:
        is_plain = self.dtype == "float32" and not (self.channels_first or self.lacks_channel_axis)
        return is_plain and not states_range(card) and card.channel_order != "bgr"

    def convert(self, images: tf.Tensor, card: Card) -> tf.Tensor:
        """From images in [0, 1] to what the model is called with."""
        if self.is_bytes:
            card = self._whole_range(card)
            limits = np.iinfo(self.dtype)
            images = to_model_values(tf.clip_by_value(images, 0, 1), card)
            images = tf.round(tf.clip_by_value(images, float(limits.min), float(limits.max)))
        else:
            images = to_model_values(images, card)
        if self.lacks_channel_axis:
            images = images[..., 0]
        elif self.channels_first:
            images = tf.transpose(images, [0, 3, 1, 2])
        return tf.cast(images, self.dtype)


def _bands_of_normalisation(card: Card) -> int | None:
    """Returns the number of bands that `mean` or `std` shows, if they are not for grey or RGB."""
    count = max(len(card.mean or [0]), len(card.std or [0]))
    return None if is_picture(count) else count


def _looks_first(dims: Sequence[int | None], stated: int | None) -> bool:
    """Returns whether the channels come before the height and width, by the sizes of the three."""
    first, middle, last = dims
    if last in (1, 3) or first in (1, 3):
        return last not in (1, 3)
    if first and middle and last:
        return has_bands_first((first, middle, last), stated or ALL_BANDS)
    return middle == last != first


def _image_dims(shape: tuple[int | None, ...] | None) -> tuple[int | None, ...]:
    if shape is None:
        return (None,) * 4
    if len(shape) not in (3, 4):
        volumes = f". {VOLUMES}" * (len(shape) == 5)
        raise InputError(f"its input has shape {shape}, which is not a batch of images{volumes}")
    return shape if len(shape) == 4 else (*shape, 1)
