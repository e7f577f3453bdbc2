"""Computes the target's own gradient for the white-box attacks, for a batch in a single graph.

The loss is a class's margin over other classes, or any weighted sum of the logits, as a
`TargetGradient` request describes it. `why_no_gradient` tells whether a model can be differentiated
at all.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.rewriting import trace_with_overrides
from prgf_tf.classifiers.batch_dependence import batch_invariant_gradients
from prgf_tf.classifiers.batching import OutOfMemoryBackoff, padded_to_multiple
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.defences import differentiable_defence
from prgf_tf.classifiers.gradients import convert_to_shape
from prgf_tf.classifiers.network import GradientOverrides, Obstacles, TorchNetwork, TracedOutputs
from prgf_tf.classifiers.replies.top_k import varied_images
from prgf_tf.core.errors import brief
from prgf_tf.core.graphs import FLAG, MASK, MATRIX, Columns, graph, join_columns, slice_rows
from prgf_tf.core.requests import TargetGradient
from prgf_tf.core.shapes import Shape

_MAX_CAUSE_LENGTH = 160  # characters of an error's text that a message to the user quotes


class TargetGradientGraph:
    """Answers `TargetGradient` requests for one model. Get one from `target_gradient_graph`.

    Attributes:
        concrete: The traced function. It takes the fields of a request, and the shortcut flag.
        obstacles: What stands in the gradient's way. It is complete once the graph has run.
        description: Names this graph in a message about memory.
        count_evaluations: Adds a number of images to the model's count of evaluations.
        derived: A cache for other graphs that are built on this one.
    """

    def __init__(
        self, model: Classifier, shape: Shape, is_rewritten: bool, layer: int | None
    ) -> None:
        model.prepare(model.shape_for(shape))
        self._defended_model = model
        self._model = model.undefended
        self._shape = shape
        self._is_rewritten = is_rewritten
        self._layer = layer
        self._has_checked_kernels = False
        self.description = f"the gradient of {model.name}"
        self.count_evaluations = model.count_graph_call
        self.derived: dict[Any, Any] = {}
        self.obstacles = Obstacles()
        self._memory = OutOfMemoryBackoff(self.description)
        self._call_network = _differentiable_call(self._model, model.shape_for(shape))
        signature = (MATRIX, MATRIX, MASK, MASK, MATRIX, MATRIX, FLAG)
        self.concrete = graph(*signature)(self._differentiate).concrete

    def __call__(self, *request: np.ndarray, shortcut: bool = False) -> Columns:
        """Differentiates the model at N points.

        Args:
            *request: The fields of a `TargetGradient`.
            shortcut: Whether the gradient skips all that is done to the images before the model's
                first layer.

        Returns:
            The N×D gradients, the N×classes logits that were differentiated, the model's own
            N×classes logits, and the N×layers×classes values of all tensors in the model that have
            the shape of its scores. `layer` is an index among those.
        """
        return self._memory.run(lambda *part: self._run(part, shortcut), *request)

    def answer(self, request: TargetGradient, shortcut: bool = False) -> Columns:
        """Returns what a call with the request's fields returns."""
        return self(*vars(request).values(), shortcut=shortcut)

    def check_kernels(self) -> None:
        """Runs the graph once, on a grey image, and lets any error propagate.

        Some operations lack a kernel for their gradient, which shows only when it is run.
        """
        if self._has_checked_kernels:
            return
        grey = np.full((1, math.prod(self._shape)), 0.5, np.float32)
        all_classes = np.ones((1, self._model.num_classes), bool)
        self.answer(TargetGradient.between(grey, all_classes, ~all_classes, softness=0.5))
        self._has_checked_kernels = True

    def _run(self, request: Columns, shortcut: bool) -> Columns:
        """Pads and splits a request into batches that the model takes, and joins their answers."""
        if self._model.runs_alone and not self._model.network.translate:
            return self._run_each_image_alone(request, shortcut)
        fixed_batch = self._model.form.fixed_batch
        padded = tuple(padded_to_multiple(self._smallest_batch, column) for column in request)
        padded_count = len(padded[0])
        batch_size = fixed_batch if fixed_batch else padded_count
        answers = [
            self._run_batch(slice_rows(padded, start, start + batch_size), shortcut)
            for start in range(0, padded_count, batch_size)
        ]
        return slice_rows(join_columns(answers), 0, len(request[0]))

    def _run_each_image_alone(self, request: Columns, shortcut: bool) -> Columns:
        """Answers for a model whose output depends on the other images in its batch.

        Each batch is filled with copies of one image, which leave its statistics as they are.
        """
        answers = []
        for row in range(len(request[0])):
            copies = [column[row : row + 1].repeat(self._smallest_batch, 0) for column in request]
            answers.append(slice_rows(self._run_batch(tuple(copies), shortcut), 0, 1))
        return join_columns(answers)

    @property
    def _smallest_batch(self) -> int:
        """The number of images that the size of every batch is a multiple of."""
        if self._model.form.fixed_batch:
            return self._model.form.fixed_batch
        # Some processors take other kernels for the convolutions' gradients in an odd batch.
        return 2

    def _run_batch(self, request: Columns, shortcut: bool) -> Columns:
        answer = self.concrete(*map(tf.constant, request), tf.constant(shortcut))
        self.count_evaluations(len(request[0]))
        return tuple(map(np.asarray, answer))

    def _differentiate(
        self,
        points: tf.Tensor,
        weights: tf.Tensor,
        rising: tf.Tensor,
        falling: tf.Tensor,
        sharpness: tf.Tensor,
        softness: tf.Tensor,
        shortcut: tf.Tensor,
    ) -> Columns:
        """Builds the graph, whose outputs `__call__` describes."""
        score_format = self._model.format
        batch_size = self._model.form.fixed_batch if self._model.form.fixed_batch else -1
        images = tf.reshape(points, [batch_size, *self._shape])
        images = convert_to_shape(images, self._defended_model.shape_for(self._shape))
        with batch_invariant_gradients():
            images = differentiable_defence(self._defended_model, images)
            # A negative softness asks for the model's gates to be held.
            overrides = GradientOverrides(
                tf.abs(softness), shortcut, score_format.width, self._layer, holds_gates=-softness
            )
            traced = self._trace(images, overrides)
        self.obstacles = traced.obstacles

        # An inner layer's values count as logits, even where the model ends in probabilities.
        inner_format = replace(score_format, probabilities=False)
        followed_format = score_format if self._layer is None else inner_format
        followed = followed_format.symbolic_logits(traced.followed)

        # The gradient of a soft maximum is a softmax, so these are the loss's slopes in the logits.
        rising_weights = _masked_softmax(followed, rising)
        falling_weights = _masked_softmax(sharpness * followed, falling)
        weights += rising_weights - falling_weights
        (gradients,) = tf.gradients(followed, points, weights, unconnected_gradients="zero")
        gradients = tf.where(tf.math.is_finite(gradients), gradients, 0.0)

        layers = inner_format.symbolic_logits(tf.reshape(traced.tables, [-1, score_format.width]))
        layers = tf.reshape(layers, [tf.shape(points)[0], -1, score_format.classes])
        return gradients, followed, score_format.symbolic_logits(traced.scores), layers

    def _trace(self, images: tf.Tensor, overrides: GradientOverrides) -> TracedOutputs:
        """Adds the model's pass to the graph, with the overrides if it is to be rewritten."""
        model = self._model

        def scores_of(batch: tf.Tensor) -> tf.Tensor:
            scores = self._call_network(model.form.convert(batch, model.card))
            return tf.reshape(tf.cast(scores, tf.float32), [tf.shape(batch)[0], overrides.width])

        if not self._is_rewritten:
            scores = scores_of(images)
            return TracedOutputs(scores, scores, scores[:, None], Obstacles())
        if isinstance(model.network, TorchNetwork):
            return model.network.traced(model.form.convert(images, model.card), overrides)
        return trace_with_overrides(scores_of, images, overrides)


def target_gradient_graph(
    model: Classifier, shape: Shape, is_rewritten: bool = True, layer: int | None = None
) -> TargetGradientGraph:
    """Returns the gradient graph of a model. It is cached until the model changes.

    Args:
        model: The classifier, which may be behind a defence.
        shape: The H×W×C shape of the attacked images.
        is_rewritten: Whether to bridge what cuts the gradient, and to smooth ReLU's derivative.
            Otherwise the gradient is the model's own.
        layer: Which of the inner tensors with the shape of the scores to differentiate. With None,
            it is the scores themselves.
    """
    key = ("slopes", shape, is_rewritten, layer)
    revisions = (model.revision, model.undefended.revision)
    cached_revisions, gradient_graph = model.derived.get(key, (None, None))
    if cached_revisions != revisions:
        gradient_graph = TargetGradientGraph(model, shape, is_rewritten, layer)
        model.derived[key] = (revisions, gradient_graph)
    return gradient_graph


def why_no_gradient(
    model: Classifier, shape: Shape, rewriting_choices: Sequence[bool] = (True, False)
) -> str | None:
    """Returns why the model cannot be differentiated, or None if it can.

    The reason completes a sentence that begins with the model's name, as in "has no gradient".
    `rewriting_choices` are the values of `is_rewritten` to try, of which one must work.
    """
    inner = model.undefended
    is_ruled_out = inner.network.lacks_gradient and not inner.network.translate
    if (is_ruled_out or inner.format.top_k) and inner.lacks_gradient:
        return f"has no gradient ({inner.lacks_gradient})"

    is_torch = isinstance(inner.network, TorchNetwork)
    cause = ""
    for is_rewritten in rewriting_choices:
        try:
            target_gradient_graph(model, shape, is_rewritten).check_kernels()
            return None
        except Exception as error:  # a user's function can fail in any way when it is traced
            # The error is worth quoting only for a model that is expected to be traceable.
            if inner.network.is_graph or is_torch or inner.network.translate:
                cause = f" ({brief(error, _MAX_CAUSE_LENGTH)})"
    if is_torch:
        return f"has no gradient{cause}"
    return f"has no gradient in TensorFlow{cause}"


def _differentiable_call(model: Classifier, shape: Shape) -> Callable[[tf.Tensor], tf.Tensor]:
    """Returns a function from the network's own input to its scores, in TensorFlow operations.

    A network that runs elsewhere, such as an ONNX file, is translated once for each image shape.
    """
    if not model.network.translate:
        return lambda inputs: model.network.call(inputs).scores
    key = ("translation", shape)
    if key not in model.derived:
        batch_sizes = [model.form.fixed_batch] if model.form.fixed_batch else [2, 3]
        batches = (np.resize(varied_images(shape), (size, *shape)) for size in batch_sizes)
        example_inputs = [model.form.convert(batch, model.card).numpy() for batch in batches]
        model.derived[key] = model.network.translate(example_inputs)
    return model.derived[key]


def _masked_softmax(logits: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """Returns the softmax over the classes in `mask`, and 0 for the others. It may be empty."""
    return tf.where(mask, tf.nn.softmax(tf.where(mask, logits, -1e30)), 0.0)
