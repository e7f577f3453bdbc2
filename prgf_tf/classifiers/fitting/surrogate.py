"""Joins a backbone and its fitted head into a classifier, which attacks use like any other.

The backbone is a pretrained network. The head is a linear map from its outputs and inner features
to the target's logits, which `head.py` fits.
"""

from collections.abc import Sequence

import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.classifiers.network import GraphNetwork, SurrogatePass
from prgf_tf.classifiers.networks.pytorch_layers import dense
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.plan import SOFTNESS

# A backbone keeps its latest `FittedSurrogate` under this key in `derived`, which is its cache.
_CACHE_KEY = "fitted"


class FittedSurrogate(Classifier):
    """A backbone with a linear head, whose logits are for the target's classes."""

    def __init__(self, backbone: Classifier, head: Head) -> None:
        self.head = head
        self._backbone = backbone
        self._apply_head = dense(head.weights, head.bias)
        network = GraphNetwork(
            call=lambda images: Reply(self.surrogate_pass(images).logits),
            gives_logits=True,
        )
        card = Card(image_size=backbone.image_size, channels=backbone.channels, label_offset=0)
        super().__init__(backbone.name, network, card)

    def surrogate_pass(
        self, images: tf.Tensor, softness: tf.Tensor | None = None, with_features: bool = False
    ) -> SurrogatePass:
        """Returns the head's logits, and a list with one matrix of the features that it reads.

        Those are the backbone's logits followed by its inner features. They are returned whatever
        `with_features` says.

        Unlike in other classifiers, ReLU's derivative is smoothed where no `softness` is given.
        """
        if softness is None:
            softness = tf.fill([tf.shape(images)[0], 1], SOFTNESS)
        backbone_pass = self._backbone.surrogate_pass(images, softness, with_features=True)
        features = tf.concat([backbone_pass.logits, *backbone_pass.features], axis=1)
        return SurrogatePass(self._apply_head(features), [features])


def with_heads(heads: Sequence[tuple[Classifier, Head | None]]) -> list[Classifier]:
    """Returns a surrogate for each pair of a model and its head. Without a head, it is the model.

    The same head gives the same object again, so that a second run reuses its TensorFlow graphs.
    """
    for model, head in heads:
        if head is None:
            continue
        cached = model.derived.get(_CACHE_KEY)
        if cached is None or cached.head is not head:
            model.derived[_CACHE_KEY] = FittedSurrogate(model, head)
    return [model if head is None else model.derived[_CACHE_KEY] for model, head in heads]
