"""The paper's two input defences, around any classifier."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply

JPEG_QUALITY = 75
RANDOM_DRAWS = 10
_SMALLEST, _CANVAS = 310 / 299, 331 / 299  # the authors' sizes, relative to Inception-v3's


def defend(inner: Classifier, defence: str) -> Classifier:
    network = Network(
        call=lambda images: Reply(inner.logits(compress(images))),
        is_graph=False,
        gives_logits=True,
        fingerprint=inner.network.fingerprint,
        hashes_weights=inner.network.hashes_weights,
        revision=inner.network.revision,
        details=inner.network.details,
        repeated=inner.network.repeated,
    )
    if defence == "random":
        randomised = _RandomResizeAndPad(inner)
        network = replace(network, call=randomised, reseed=randomised.reseed)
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


@tf.function(input_signature=[tf.TensorSpec([None] * 4)], autograph=False)
def compress(images: tf.Tensor) -> tf.Tensor:
    """The images after a round trip through JPEG."""
    levels = tf.cast(tf.round(tf.clip_by_value(images, 0, 1) * 255), tf.uint8)
    decoded = tf.map_fn(
        lambda image: tf.io.decode_jpeg(tf.io.encode_jpeg(image, quality=JPEG_QUALITY)), levels
    )
    return tf.cast(decoded, tf.float32) / 255


class _RandomResizeAndPad:
    """The mean probability over random flips, enlargements and paddings, shared by a batch."""

    def __init__(self, inner: Classifier) -> None:
        self._inner = inner
        self._rng = np.random.default_rng(0)

    def reseed(self, seed: Sequence[int]) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, images: np.ndarray) -> Reply:
        draws = np.stack([self._inner.logits(self._transform(images)) for _ in range(RANDOM_DRAWS)])
        draws -= np.logaddexp.reduce(draws, axis=2, keepdims=True)
        return Reply(np.logaddexp.reduce(draws, axis=0) - np.log(RANDOM_DRAWS))

    def _transform(self, images: np.ndarray) -> tf.Tensor:
        size = np.array(images.shape[1:3])
        smallest = np.rint(size * _SMALLEST).astype(int)
        canvas = np.maximum(np.rint(size * _CANVAS).astype(int), smallest + 1)
        enlarged = smallest + (self._rng.random() * (canvas - smallest)).astype(int)
        top, left = self._rng.integers(canvas - enlarged + 1)
        flipped = images[:, :, ::-1] if self._rng.integers(2) else images
        resized = tf.image.resize(flipped, enlarged, method="nearest")
        padded = tf.image.pad_to_bounding_box(resized, top, left, *canvas)
        return padded if self._inner.takes_any_size else tf.image.resize(padded, size)
