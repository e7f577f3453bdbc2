"""Puts one of the PRGF paper's two input defences in front of any classifier.

"jpeg" compresses each image. "random" averages the model's probabilities over random flips,
enlargements and paddings of the image.
"""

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

JPEG_QUALITY = 75  # on libjpeg's scale up to 100; a lower one discards more
RANDOM_DRAWS = 10  # the transformations whose probabilities one reply averages

# The authors enlarge Inception-v3's 299 pixels to between 310 and 330, and pad the result to 331.
# Images of other sizes keep these proportions.
_MIN_ENLARGEMENT = 310 / 299
_CANVAS_ENLARGEMENT = 331 / 299


def defend(inner: Classifier, defence: str) -> Classifier:
    """Returns a classifier that passes each image through the defence, and then to `inner`."""

    def reply_after_jpeg(images: np.ndarray) -> Reply:
        _require_jpeg_channels(images.shape[3])
        return Reply(inner.logits(jpeg_round_trip(images)))

    if defence == "jpeg" and inner.channels:
        _require_jpeg_channels(inner.channels)
    network = _DefendedNetwork(
        call=_RandomResizeAndPad(inner) if defence == "random" else reply_after_jpeg,
        gives_logits=True,
        fingerprint=inner.network.fingerprint,
        hashes_weights=inner.network.hashes_weights,
        revision=inner.network.revision,
        inner=inner,
    )
    # `inner` does its own preprocessing and drops its own offset, so this card has neither.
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
    defended.inner = inner
    defended.framing = inner.framing
    return defended


def differentiable_defence(model: Classifier, images: tf.Tensor) -> tf.Tensor:
    """Returns the images as the model behind the defence gets them, with a gradient.

    The random defence draws one transformation. JPEG has the gradient of the identity. A model
    without a defence gets the images as they are.
    """
    call = model.network.call
    if isinstance(call, _RandomResizeAndPad):
        return call.transform_in_graph(images)
    if model.inner:
        compressed = tf.ensure_shape(jpeg_round_trip(images), images.shape)
        return images + tf.stop_gradient(compressed - images)
    return images


@tf.function(input_signature=[tf.TensorSpec([None] * 4)], autograph=False)
def jpeg_round_trip(images: tf.Tensor) -> tf.Tensor:
    """Returns a batch of images in [0, 1] after each has been encoded as JPEG and decoded again."""
    levels = tf.cast(tf.round(tf.clip_by_value(images, 0, 1) * 255), tf.uint8)
    decoded = tf.map_fn(
        lambda image: tf.io.decode_jpeg(tf.io.encode_jpeg(image, quality=JPEG_QUALITY)), levels
    )
    return tf.cast(decoded, tf.float32) / 255


def _require_jpeg_channels(channels: int) -> None:
    if not is_picture(channels):
        raise InputError(f"the jpeg defence needs grey or RGB images, not {channels} bands")


@dataclass(kw_only=True)
class _DefendedNetwork(Network):
    """A defence in front of the classifier `inner`, whose runtime and details it reports."""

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


class _RandomResizeAndPad:
    """The random defence. All images of a batch share the same draws."""

    def __init__(self, inner: Classifier) -> None:
        self._inner = inner
        self._rng = np.random.default_rng(0)

    def reseed(self, seed: Sequence[int]) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, images: np.ndarray) -> Reply:
        """Returns the logarithm of each class's mean probability over the draws."""
        size = images.shape[1:3]
        logits_by_draw = []
        for _ in range(RANDOM_DRAWS):
            transformed = self._transform(images, self._draw(size))
            logits_by_draw.append(self._inner.logits(transformed))
        logits = np.stack(logits_by_draw)  # [draw, image, class]
        log_probabilities = logits - np.logaddexp.reduce(logits, axis=2, keepdims=True)
        return Reply(np.logaddexp.reduce(log_probabilities, axis=0) - np.log(RANDOM_DRAWS))

    def transform_in_graph(self, images: tf.Tensor) -> tf.Tensor:
        """Applies one transformation, which is drawn anew each time that the graph runs."""
        draw = tf.numpy_function(lambda: self._draw(images.shape[1:3]), [], tf.int32)
        return self._transform(images, tf.ensure_shape(draw, [5]))

    def _draw(self, size: Sequence[int]) -> np.ndarray:
        """Draws a transformation: [height, width, top padding, left padding, 1 for a flip]."""
        smallest, canvas = _smallest_and_canvas_sizes(size)
        enlarged = smallest + (self._rng.random() * (canvas - smallest)).astype(int)
        paddings = self._rng.integers(canvas - enlarged + 1)
        flip = self._rng.integers(2)
        return np.array([*enlarged, *paddings, flip], np.int32)

    def _transform(self, images: Array, draw: Array) -> tf.Tensor:
        """Flips, enlarges and pads the images. For a model of fixed size, it shrinks them back."""
        size = tuple(images.shape[1:3])
        _, canvas = _smallest_and_canvas_sizes(size)
        flipped = tf.where(draw[4] == 1, images[:, :, ::-1], images)
        enlarged = tf.image.resize(flipped, draw[:2], method="nearest")
        padded = tf.image.pad_to_bounding_box(enlarged, draw[2], draw[3], *canvas.tolist())
        if self._inner.takes_any_size:
            return padded
        return tf.image.resize(padded, size)


def _smallest_and_canvas_sizes(size: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the height and width of the smallest enlargement, and those that it is padded to."""
    smallest = np.rint(np.array(size) * _MIN_ENLARGEMENT).astype(int)
    canvas = np.rint(np.array(size) * _CANVAS_ENLARGEMENT).astype(int)
    return smallest, np.maximum(canvas, smallest + 1)
