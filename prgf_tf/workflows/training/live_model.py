"""A model on its present weights, as the attacks of a training see it.

This file has the base class and the one for Keras. `live_module.py` has the one for PyTorch.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.formats.keras_models import keras_network, layers_within
from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.core.threat import Threat
from prgf_tf.workflows.training import losses
from prgf_tf.workflows.training.adversaries import TrainingTask, adversary_for

_FLOAT16_LOSS_SCALE = 128.0  # lest a float16 gradient round to zero


class Outputs(NamedTuple):
    """A model's answer to a batch."""

    logits: tf.Tensor
    every: list[tf.Tensor]  # all its outputs of a floating type, the scores among them


class LiveModel(ABC):
    """It takes N×H×W×C images in [0, 1], and calls the model as in inference unless told not to."""

    classifier: Classifier

    def prepare(self, shape: Shape) -> None:
        """Learns the form of the scores. Call it first, and outside any graph."""
        self.classifier.prepare(shape)
        if reason := self.classifier.lacks_gradient:
            raise InputError(f"{self.classifier.name}: {reason}, so it has no gradient")

    @abstractmethod
    def outputs(self, images: tf.Tensor) -> Outputs:
        """Returns the logits and all the outputs."""

    @abstractmethod
    def gradients(self, images: tf.Tensor, truths: tf.Tensor, aims: tf.Tensor) -> tf.Tensor | None:
        """Returns the gradient of each image's margin, or None if the model cuts it."""

    def margins(self, images: tf.Tensor, truths: tf.Tensor, aims: tf.Tensor) -> tf.Tensor:
        logits = self.outputs(images).logits
        return losses.margins(logits, truths, aims, self.classifier.is_multi_label)

    def attacked(
        self,
        images: tf.Tensor,
        truths: tf.Tensor,
        aims: tf.Tensor,
        epsilon: Any,
        seed: Any,
        *,
        threat: Threat,
        steps: int,
        offsets: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """Returns the images attacked toward the classes that `aims` marks.

        The model sees each image plus its `offsets`, which are what lay outside [0, 1].
        """

        def as_seen(points: tf.Tensor) -> tf.Tensor:
            return points if offsets is None else points + offsets

        def gradients(points: tf.Tensor) -> tf.Tensor:
            if (found := self.gradients(as_seen(points), truths, aims)) is None:
                raise InputError(
                    f"{self.classifier.name} has no gradient from its scores to its input. Take "
                    "out the layer that cuts it, such as a rounding, for as long as it is trained"
                )
            return tf.where(tf.math.is_finite(found), found, 0.0)

        def margins(points: tf.Tensor) -> tf.Tensor:
            return self.margins(as_seen(points), truths, aims)

        task = TrainingTask(margins, gradients, images, tf.cast(epsilon, tf.float32), steps, seed)
        return tf.stop_gradient(adversary_for(threat)(task))


class LiveKerasModel(LiveModel):
    """A Keras model. It is always called in a graph, since only there can a softmax be skipped."""

    def __init__(self, model: Any, card: Card) -> None:
        self.model, self._is_training = model, False
        self._last_outputs: Any = None  # of the call that was traced last
        self.classifier = Classifier(model.name, keras_network(model, card, call=self._call), card)
        if self.classifier.takes_bytes:
            raise InputError(
                f"{model.name} takes 8-bit input, which has no gradient; give it a float Input"
            )
        self.uses_float16 = any(each.compute_dtype == "float16" for each in layers_within(model))
        self._traced_outputs = tf.function(self.outputs, autograph=False)
        self._graphs: dict[Any, Any] = {}  # by the shape of an image

    def _call(self, inputs: Any) -> Any:
        self._last_outputs = self.model(inputs, training=self._is_training)
        return self._last_outputs

    def outputs(self, images: tf.Tensor) -> Outputs:
        if tf.executing_eagerly():
            if (shape := tuple(images.shape[1:])) not in self._graphs:
                spec = tf.TensorSpec([None, *shape])
                self._graphs[shape] = self._traced_outputs.get_concrete_function(spec)
            return self._graphs[shape](tf.convert_to_tensor(images))
        logits = self.classifier.symbolic_logits(images)
        # A model with a fixed size of batch is called in a loop, whose tensors stay within it.
        every = [] if self.classifier.form.fixed_batch else tf.nest.flatten(self._last_outputs)
        return Outputs(
            tf.ensure_shape(logits, [None, self.classifier.num_classes]),
            [each for each in every if tf.is_tensor(each) and each.dtype.is_floating],
        )

    def gradients(self, images: tf.Tensor, truths: tf.Tensor, aims: tf.Tensor) -> tf.Tensor | None:
        scale = _FLOAT16_LOSS_SCALE if self.uses_float16 else 1.0
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(images)
            total = scale * tf.reduce_sum(self.margins(images, truths, aims))
        return tape.gradient(total, images)

    @contextlib.contextmanager
    def as_in_training(self) -> Iterator[None]:
        """Has graphs that are traced within it call the model as `fit` does.

        Batch normalisation alone keeps its statistics, which a few images could not estimate.
        """
        layers = layers_within(self.model)
        norms = [each for each in layers if isinstance(each, keras.layers.BatchNormalization)]
        flags = [each.trainable for each in norms]
        self._is_training = True
        for each in norms:
            each._trainable = False  # `trainable` would freeze its weights too
        try:
            yield
        finally:
            self._is_training = False
            for each, flag in zip(norms, flags, strict=True):
                each._trainable = flag
