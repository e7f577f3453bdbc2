"""The paper's two input defences, around any classifier."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.network import Network, Runtime
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import InputError
from prgf_tf.core.graphs import Array
from prgf_tf.core.shapes import is_picture

JPEG_QUALITY = 75
RANDOM_DRAWS = 10
_SMALLEST, _CANVAS = 310 / 299, 331 / 299  # the authors' sizes, relative to Inception-v3's


@dataclass(kw_only=True)
class _DefendedNetwork(Network):
    """A defence in front of a classifier."""

    inner: Classifier

    def runtime(self) -> Runtime | None:
        return self.inner.network.runtime()

    def details(self) -> dict[str, Any]:
        return self.inner.network.details()

    def repeated(self) -> int:
        return self.inner.network.repeated()

    def reseed(self, seed: Sequence[int]) -> None:
        if isinstance(self.call, _RandomResizeAndPad):
            self.call.reseed(seed)


def defend(inner: Classifier, defence: str) -> Classifier:
    """Returns a classifier that passes each image through the defence, and then to `inner`."""

    def after_jpeg(images: np.ndarray) -> Reply:
        _require_picture(images.shape[3])
        return Reply(inner.logits(compress(images)))

    if defence == "jpeg" and inner.channels:
        _require_picture(inner.channels)
    network = _DefendedNetwork(
        call=_RandomResizeAndPad(inner) if defence == "random" else after_jpeg,
        gives_logits=True,
        fingerprint=inner.network.fingerprint,
        hashes_weights=inner.network.hashes_weights,
        revision=inner.network.revision,
        inner=inner,
    )
    card = Card(
        image_size=inner.image_size,
        channels=inner.channels,
        label_offset=0,
        class_names=inner.card.class_names,
        class_ids=inner.card.class_ids,
        surrogates=inner.card.surrogates,
        defence=defence,
    )
    defended = Classifier(inner.name, network, card)
    defended.inner, defended.framing = inner, inner.framing
    return defended


def _require_picture(channels: int) -> None:
    if not is_picture(channels):
        raise InputError(f"the jpeg defence needs grey or RGB images, not {channels} bands")


@tf.function(input_signature=[tf.TensorSpec([None] * 4)], autograph=False)
def compress(images: tf.Tensor) -> tf.Tensor:
    """The images after a round trip through JPEG."""
    levels = tf.cast(tf.round(tf.clip_by_value(images, 0, 1) * 255), tf.uint8)
    decoded = tf.map_fn(
        lambda image: tf.io.decode_jpeg(tf.io.encode_jpeg(image, quality=JPEG_QUALITY)), levels
    )
    return tf.cast(decoded, tf.float32) / 255


def differentiable_defence(model: Classifier, images: tf.Tensor) -> tf.Tensor:
    """What the model behind a defence is given, with a gradient. A random defence draws once."""
    if isinstance(defence := model.network.call, _RandomResizeAndPad):
        return defence.differentiable(images)
    if model.inner:
        return images + tf.stop_gradient(tf.ensure_shape(compress(images), images.shape) - images)
    return images


class _RandomResizeAndPad:
    """The mean probability over random flips, enlargements and paddings, shared by a batch."""

    def __init__(self, inner: Classifier) -> None:
        self._inner = inner
        self._rng = np.random.default_rng(0)

    def reseed(self, seed: Sequence[int]) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, images: np.ndarray) -> Reply:
        size = images.shape[1:3]
        seen = (self._transform(images, self._draw(size)) for _ in range(RANDOM_DRAWS))
        draws = np.stack([self._inner.logits(each) for each in seen])
        draws -= np.logaddexp.reduce(draws, axis=2, keepdims=True)
        return Reply(np.logaddexp.reduce(draws, axis=0) - np.log(RANDOM_DRAWS))

    def differentiable(self, images: tf.Tensor) -> tf.Tensor:
        draw = tf.numpy_function(lambda: self._draw(images.shape[1:3]), [], tf.int32)
        return self._transform(images, tf.ensure_shape(draw, [5]))

    def _draw(self, size: Sequence[int]) -> np.ndarray:
        """The enlarged height and width, the margins at top and left, and whether to flip."""
        smallest, canvas = _sizes(size)
        enlarged = smallest + (self._rng.random() * (canvas - smallest)).astype(int)
        margins = self._rng.integers(canvas - enlarged + 1)
        return np.array([*enlarged, *margins, self._rng.integers(2)], np.int32)

    def _transform(self, images: Array, draw: Array) -> tf.Tensor:
        size = tuple(images.shape[1:3])
        canvas = _sizes(size)[1].tolist()
        flipped = tf.where(draw[4] == 1, images[:, :, ::-1], images)
        resized = tf.image.resize(flipped, draw[:2], method="nearest")
        padded = tf.image.pad_to_bounding_box(resized, draw[2], draw[3], *canvas)
        return padded if self._inner.takes_any_size else tf.image.resize(padded, size)


def _sizes(size: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The smallest enlargement, and the canvas."""
    smallest = np.rint(np.array(size) * _SMALLEST).astype(int)
    return smallest, np.maximum(np.rint(np.array(size) * _CANVAS).astype(int), smallest + 1)
