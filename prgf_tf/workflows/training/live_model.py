"""Lets a training's attacks call a model whose weights keep changing.

An audit's `Classifier` may freeze a model's weights into a graph, whereas a *live* model reads the
current weights at every call. This module has the base class and the one for Keras, and
`live_torch_model.py` has the one for PyTorch.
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
from prgf_tf.workflows.training.adversaries import BatchAttackTask, adversary_for

_FLOAT16_LOSS_SCALE = 128.0  # it keeps small float16 gradients from rounding to zero


class LiveOutputs(NamedTuple):
    """Holds what a live model returns for a batch."""

    logits: tf.Tensor  # N×classes
    all_outputs: list[tf.Tensor]  # every floating-point output, including the scores themselves


class LiveModel(ABC):
    """Evaluates and attacks a model on its current weights.

    The methods take N×H×W×C images in [0, 1], and call the model as in inference. `label_mask`
    marks each image's class or tags, and `candidate_mask` the classes that an attack aims at. Both
    are N×classes booleans.
    """

    classifier: Classifier  # it says how the model is fed, and how its scores are read

    def prepare(self, shape: Shape) -> None:
        """Learns the form of the model's scores. Call it first, and outside any graph."""
        self.classifier.prepare(shape)
        reason = self.classifier.lacks_gradient
        if reason:
            raise InputError(f"{self.classifier.name}: {reason}, so it has no gradient")

    @abstractmethod
    def outputs(self, images: tf.Tensor) -> LiveOutputs:
        """Runs the model on the images."""

    @abstractmethod
    def gradients(
        self, images: tf.Tensor, label_mask: tf.Tensor, candidate_mask: tf.Tensor
    ) -> tf.Tensor | None:
        """Returns the gradients of `margins` with respect to the images, up to a positive factor.

        Returns None if the model has no differentiable path from its input to its scores.
        """

    def margins(
        self, images: tf.Tensor, label_mask: tf.Tensor, candidate_mask: tf.Tensor
    ) -> tf.Tensor:
        """Returns for each image the soft maximum of the margins of its candidate classes."""
        logits = self.outputs(images).logits
        is_multi_label = self.classifier.is_multi_label
        return losses.soft_margins(logits, label_mask, candidate_mask, is_multi_label)

    def attack(
        self,
        images: tf.Tensor,
        label_mask: tf.Tensor,
        candidate_mask: tf.Tensor,
        epsilon: Any,
        seed: Any,
        *,
        threat: Threat,
        steps: int,
        overshoot: tf.Tensor | None = None,
    ) -> tf.Tensor:
        """Returns the images after an attack toward their candidate classes.

        `seed` has two int32 values. `overshoot` is the part of the original images that lay outside
        [0, 1]. It is added to every input of the model, but not to the result.
        """

        def model_input(points: tf.Tensor) -> tf.Tensor:
            return points if overshoot is None else points + overshoot

        def margins(points: tf.Tensor) -> tf.Tensor:
            return self.margins(model_input(points), label_mask, candidate_mask)

        def finite_gradients(points: tf.Tensor) -> tf.Tensor:
            gradients = self.gradients(model_input(points), label_mask, candidate_mask)
            if gradients is None:
                raise InputError(
                    f"{self.classifier.name} has no gradient from its scores to its input. Take "
                    "out the layer that cuts it, such as a rounding, for as long as it is trained"
                )
            return tf.where(tf.math.is_finite(gradients), gradients, 0.0)

        epsilon = tf.cast(epsilon, tf.float32)
        task = BatchAttackTask(margins, finite_gradients, images, epsilon, steps, seed)
        return tf.stop_gradient(adversary_for(threat)(task))


class LiveKerasModel(LiveModel):
    """Wraps a Keras model. It always runs in a graph, since only there can a softmax be skipped."""

    def __init__(self, model: Any, card: Card) -> None:
        self.model = model
        self._is_training = False
        self._last_outputs: Any = None  # of the call that was traced last
        network = keras_network(model, card, call=self._call_model)
        self.classifier = Classifier(model.name, network, card)
        if self.classifier.takes_bytes:
            raise InputError(
                f"{model.name} takes 8-bit input, which has no gradient; give it a float Input"
            )
        self.uses_float16 = any(layer.compute_dtype == "float16" for layer in layers_within(model))
        self._traced_outputs = tf.function(self.outputs, autograph=False)
        self._graph_by_shape: dict[Any, Any] = {}

    def _call_model(self, inputs: Any) -> Any:
        """Calls the model for the classifier, and keeps the outputs that the classifier drops."""
        self._last_outputs = self.model(inputs, training=self._is_training)
        return self._last_outputs

    def outputs(self, images: tf.Tensor) -> LiveOutputs:
        if tf.executing_eagerly():
            return self._graph(tuple(images.shape[1:]))(tf.convert_to_tensor(images))
        logits = self.classifier.symbolic_logits(images)
        logits = tf.ensure_shape(logits, [None, self.classifier.num_classes])
        if self.classifier.form.fixed_batch:
            # A model with a fixed batch size is called in a loop, whose tensors cannot leave it.
            return LiveOutputs(logits, [])
        tensors = [output for output in tf.nest.flatten(self._last_outputs) if tf.is_tensor(output)]
        return LiveOutputs(logits, [tensor for tensor in tensors if tensor.dtype.is_floating])

    def _graph(self, shape: tuple[int, ...]) -> Any:
        """Returns `outputs` as a graph, which is traced once for each shape of image."""
        if shape not in self._graph_by_shape:
            spec = tf.TensorSpec([None, *shape])
            self._graph_by_shape[shape] = self._traced_outputs.get_concrete_function(spec)
        return self._graph_by_shape[shape]

    def gradients(
        self, images: tf.Tensor, label_mask: tf.Tensor, candidate_mask: tf.Tensor
    ) -> tf.Tensor | None:
        scale = _FLOAT16_LOSS_SCALE if self.uses_float16 else 1.0
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(images)
            total = scale * tf.reduce_sum(self.margins(images, label_mask, candidate_mask))
        return tape.gradient(total, images)

    @contextlib.contextmanager
    def training_mode(self) -> Iterator[None]:
        """Makes the graphs that are traced in this context call the model as `fit` does.

        Only batch normalisation stays as in inference, because a few images could not estimate its
        statistics.
        """
        norms = [
            layer
            for layer in layers_within(self.model)
            if isinstance(layer, keras.layers.BatchNormalization)
        ]
        were_trainable = [layer.trainable for layer in norms]
        self._is_training = True
        for layer in norms:
            layer._trainable = False  # the public setter would freeze the layer's weights too
        try:
            yield
        finally:
            self._is_training = False
            for layer, was_trainable in zip(norms, were_trainable, strict=True):
                layer._trainable = was_trainable
