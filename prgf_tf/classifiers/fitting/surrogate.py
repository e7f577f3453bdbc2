"""A backbone with a fitted head, as a model like any other."""

from collections.abc import Sequence

import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.classifiers.network import GraphNetwork, SurrogatePass
from prgf_tf.classifiers.networks.pytorch_layers import dense
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.plan import SOFTNESS


class FittedSurrogate(Classifier):
    def __init__(self, backbone: Classifier, head: Head) -> None:
        self.head, self._backbone, self._apply = head, backbone, dense(head.weights, head.bias)
        network = GraphNetwork(
            call=lambda images: Reply(self.inside(images).logits),
            gives_logits=True,
        )
        card = Card(image_size=backbone.image_size, channels=backbone.channels, label_offset=0)
        super().__init__(backbone.name, network, card)

    def inside(
        self, images: tf.Tensor, softness: tf.Tensor | None = None, with_features: bool = False
    ) -> SurrogatePass:
        """Its derivative is smoothed unless `softness` says otherwise. It always gives features."""
        if softness is None:
            softness = tf.fill([tf.shape(images)[0], 1], SOFTNESS)
        logits, others = self._backbone.inside(images, softness, with_features=True)
        features = tf.concat([logits, *others], axis=1)
        return SurrogatePass(self._apply(features), [features])


def with_heads(heads: Sequence[tuple[Classifier, Head | None]]) -> list[Classifier]:
    """The same objects for the same heads, so that a second run traces nothing."""
    for model, head in heads:
        if head and getattr(model.derived.get("fitted"), "head", None) is not head:
            model.derived["fitted"] = FittedSurrogate(model, head)
    return [model.derived["fitted"] if head else model for model, head in heads]
