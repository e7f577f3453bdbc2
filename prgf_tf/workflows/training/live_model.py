"""A Keras model on its present weights, with what training needs of it. All of it is for graphs."""

from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.keras_models import keras_network, layers_within
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.workflows.training.adversaries import ADVERSARIES, NoGradient, Task

_FLOAT16_LOSS_SCALE = 128.0


class LiveModel:
    """It takes images in [0, 1], and always calls the model as in inference."""

    def __init__(self, model: Any, card: Card) -> None:
        self.model = model
        self.classifier = Classifier(model.name, keras_network(model, card, is_live=True), card)
        if self.classifier.takes_bytes:
            raise InputError(
                f"{model.name} takes 8-bit input, which has no gradient; give it a float Input"
            )
        self.uses_float16 = any(each.compute_dtype == "float16" for each in layers_within(model))

    def prepare(self, shape: Shape) -> None:
        """Outside any graph, and before all else."""
        self.classifier.prepare(shape)
        if self.classifier.lacks_gradient:
            raise InputError(f"{self.model.name}: {self.classifier.lacks_gradient}, and no scores")

    def logits(self, images: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(
            self.classifier.symbolic_logits(images), [None, self.classifier.num_classes]
        )

    def margins(self, images: tf.Tensor, truths: tf.Tensor) -> tf.Tensor:
        """They rise and fall with the cross-entropy, but their gradient never fades.

        `truths` has a row of booleans for each image, by class or tag.
        """
        return tf.reduce_logsumexp(self._leads(self.logits(images), truths), axis=1)

    def are_right(self, logits: tf.Tensor, truths: tf.Tensor) -> tf.Tensor:
        return tf.reduce_all(self._leads(logits, truths) < 0, axis=1)

    def losses(self, logits: tf.Tensor, truths: tf.Tensor) -> tf.Tensor:
        """The cross-entropy of each image."""
        leads = self._leads(logits, truths)
        if self.classifier.is_multi_label:
            return tf.reduce_sum(tf.nn.softplus(leads), axis=1)
        return tf.nn.softplus(tf.reduce_logsumexp(leads, axis=1))

    def _leads(self, logits: tf.Tensor, truths: tf.Tensor) -> tf.Tensor:
        """Of each wrong answer over the right one."""
        if self.classifier.is_multi_label:
            return tf.where(truths, -logits, logits)
        own = tf.reduce_sum(tf.where(truths, logits, 0.0), axis=1, keepdims=True)
        return tf.where(truths, float("-inf"), logits - own)

    def attacked(
        self, images: tf.Tensor, truths: tf.Tensor, threat: str, epsilon: Any, steps: int, seed: Any
    ) -> tf.Tensor:
        task = Task(
            lambda points: self.margins(points, truths),
            images,
            tf.cast(epsilon, tf.float32),
            steps,
            seed,
            _FLOAT16_LOSS_SCALE if self.uses_float16 else 1.0,
        )
        try:
            return tf.stop_gradient(ADVERSARIES[threat](task))
        except NoGradient:
            raise InputError(
                f"{self.model.name} has no gradient from its scores to its input. Take out the "
                "layer that cuts it, such as a rounding, for as long as it is trained"
            ) from None
