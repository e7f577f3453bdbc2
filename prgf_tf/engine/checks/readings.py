"""Other ways in which a model may want its input, and its answers under them."""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.preprocessing import from_model_values, span_of, to_model_values
from prgf_tf.data.normalised import IMAGENET_MEAN, IMAGENET_STD
from prgf_tf.engine.checks.model_probe import ModelProbe

_CAFFE_MEAN = (103.939, 116.779, 123.68)


@dataclass(frozen=True)
class LabelReading:
    cause: str
    card: Card

    def logits(self, model_probe: ModelProbe, images: np.ndarray) -> np.ndarray | None:
        """As if the model had this card. None where it refuses such values."""
        values = to_model_values(images.astype(np.float64), self.card)
        return model_probe.try_asking(from_model_values(values, model_probe.model.card))


def in_range(low: float, high: float, order: str | None) -> LabelReading:
    cause = f"the input range is wrong (input_range = [{low:g}, {high:g}], no `mean` or `std`)"
    return LabelReading(cause, Card(input_range=(low, high), channel_order=order))


def magnified(card: Card) -> LabelReading:
    if (span := span_of(card)) < 20:
        return in_range(0, 255 if span > 0.1 else 1, card.channel_order)
    return in_range(0, 255 * 255, card.channel_order)  # it divides by 255 twice


def shrunk(card: Card) -> LabelReading:
    return in_range(0, 1 if span_of(card) > 20 else 1 / 255, card.channel_order)


def normalised(model_probe: ModelProbe) -> list[LabelReading]:
    """The usual preprocessings that centre the values."""
    order = model_probe.model.card.channel_order
    mean, std = (
        (IMAGENET_MEAN, IMAGENET_STD) if model_probe.shape[2] == 3 else ((0.1307,), (0.3081,))
    )
    cause = (
        f"it expects standardised input (input_range = [0, 1], mean = {[*mean]}, std = {[*std]})"
    )
    return [
        in_range(-1, 1, order),
        LabelReading(cause, Card(mean=mean, std=std, channel_order=order)),
    ]


def other_readings(model_probe: ModelProbe) -> list[LabelReading]:
    card, readings = model_probe.model.card, []
    if not model_probe.model.takes_bytes:
        readings += [magnified(card), shrunk(card), in_range(0, 1, card.channel_order)]
        readings += normalised(model_probe)
    if model_probe.shape[2] == 3:
        order = "rgb" if card.channel_order == "bgr" else "bgr"
        cause = f'the channel order is wrong (channel_order = "{order}")'
        readings.append(LabelReading(cause, replace(card, channel_order=order)))
    if model_probe.shape[2] == 3 and not model_probe.model.takes_bytes:
        cause = (
            'it expects Caffe\'s input (input_range = [0, 255], channel_order = "bgr", '
            f"mean = {[*_CAFFE_MEAN]})"
        )
        caffe = Card(input_range=(0, 255), channel_order="bgr", mean=_CAFFE_MEAN)
        readings.append(LabelReading(cause, caffe))
    pixels = np.random.default_rng(0).random((4, model_probe.shape[2]))
    given = to_model_values(pixels, card)
    distinct = {reading.cause: reading for reading in readings}.values()
    return [r for r in distinct if not np.allclose(to_model_values(pixels, r.card), given)]
