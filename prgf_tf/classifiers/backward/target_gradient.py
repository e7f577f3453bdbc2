"""The gradient of one class's lead over others, for a batch of images, as a single graph."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.rewriting import rewritten
from prgf_tf.classifiers.batching import padded_to, steady_gradients
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.defences import differentiable_defence
from prgf_tf.classifiers.gradients import converted
from prgf_tf.classifiers.memory import OutOfMemoryBackoff
from prgf_tf.classifiers.network import GradientOverrides, Obstacles, TorchNetwork, TracedOutputs
from prgf_tf.classifiers.replies.top_k import varied_images
from prgf_tf.core.errors import brief
from prgf_tf.core.graphs import FLAG, MASK, MATRIX, Columns, graph, join_columns, slice_rows
from prgf_tf.core.requests import TargetGradient
from prgf_tf.core.shapes import Shape


class TargetGradientGraph:
    def __init__(
        self, model: Classifier, shape: Shape, is_rewritten: bool, layer: int | None
    ) -> None:
        model.prepare(model.shape_for(shape))
        self._outer, self._model = model, model.undefended
        self._shape, self._is_rewritten, self._layer = shape, is_rewritten, layer
        self.subject, self.count = f"the gradient of {model.name}", model.count_graph_call
        self._memory, self._has_run = OutOfMemoryBackoff(self.subject), False
        self.derived: dict[Any, Any] = {}  # other graphs that are built on this one
        self.obstacles = Obstacles()
        self._scores_of = _operations(self._model, model.shape_for(shape))
        self.concrete = graph(MATRIX, MATRIX, MASK, MASK, MATRIX, MATRIX, FLAG)(
            self._differentiate
        ).concrete

    def __call__(self, *request: np.ndarray, shortcut: bool = False) -> Columns:
        """From a request's fields: gradients, the logits followed, the model's own, tables."""
        return self._memory.run(lambda *part: self._run(part, shortcut), *request)

    def answer(self, request: TargetGradient, shortcut: bool = False) -> Columns:
        return self(*vars(request).values(), shortcut=shortcut)

    def try_out(self) -> None:
        """Some operations lack a kernel for their gradient, which shows only when it is run."""
        if not self._has_run:
            grey = np.full((1, math.prod(self._shape)), 0.5, np.float32)
            classes = np.ones((1, self._model.num_classes), bool)
            self.answer(TargetGradient.between(grey, classes, ~classes, softness=0.5))
        self._has_run = True

    def _run(self, request: Columns, shortcut: bool) -> Columns:
        rows, fixed = len(request[0]), self._model.form.fixed_batch
        if self._model.runs_alone and not self._model.network.translate:
            size = fixed or 2  # copies of itself leave a batch's statistics as they are
            answers = (
                self._run_part(tuple(c[i : i + 1].repeat(size, 0) for c in request), shortcut)
                for i in range(rows)
            )
            return join_columns([slice_rows(each, 0, 1) for each in answers])
        # Some processors take other kernels for the convolutions' gradients in an odd batch.
        padded = tuple(padded_to(fixed or 2, column) for column in request)
        size = fixed or len(padded[0])
        parts = (slice_rows(padded, at, at + size) for at in range(0, len(padded[0]), size))
        return slice_rows(join_columns([self._run_part(part, shortcut) for part in parts]), 0, rows)

    def _run_part(self, request: Columns, shortcut: bool) -> Columns:
        answer = self.concrete(*map(tf.constant, (*request, shortcut)))
        self.count(len(request[0]))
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
        model, scores = self._model, self._model.format
        images = tf.reshape(points, [model.form.fixed_batch or -1, *self._shape])
        images = converted(images, self._outer.shape_for(self._shape))
        with steady_gradients():
            opened = self._open(
                differentiable_defence(self._outer, images),
                GradientOverrides(
                    tf.abs(softness), shortcut, scores.width, self._layer, holds_gates=-softness
                ),
            )
        self.obstacles = opened.obstacles
        plain = replace(scores, probabilities=False)
        followed = (scores if self._layer is None else plain).symbolic_logits(opened.followed)
        weights += _soft_choice(followed, rising) - _soft_choice(sharpness * followed, falling)
        (gradient,) = tf.gradients(followed, points, weights, unconnected_gradients="zero")
        gradient = tf.where(tf.math.is_finite(gradient), gradient, 0.0)
        tables = plain.symbolic_logits(tf.reshape(opened.tables, [-1, scores.width]))
        tables = tf.reshape(tables, [tf.shape(points)[0], -1, scores.classes])
        return gradient, followed, scores.symbolic_logits(opened.scores), tables

    def _open(self, images: tf.Tensor, wanted: GradientOverrides) -> TracedOutputs:
        model = self._model

        def scores_of(batch: tf.Tensor) -> tf.Tensor:
            scores = self._scores_of(model.form.convert(batch, model.card))
            return tf.reshape(tf.cast(scores, tf.float32), [tf.shape(batch)[0], wanted.width])

        if not self._is_rewritten:
            scores = scores_of(images)
            return TracedOutputs(scores, scores, scores[:, None], Obstacles())
        if isinstance(model.network, TorchNetwork):
            return model.network.traced(model.form.convert(images, model.card), wanted)
        return rewritten(scores_of, images, wanted)


def _operations(model: Classifier, shape: Shape) -> Callable[[tf.Tensor], tf.Tensor]:
    """From the model's own input to its scores."""
    if not (translate := model.network.translate):
        return lambda inputs: model.network.call(inputs).scores
    if (key := ("translation", shape)) not in model.derived:
        sizes = [model.form.fixed_batch] if model.form.fixed_batch else [2, 3]
        images = (np.resize(varied_images(shape), (size, *shape)) for size in sizes)
        model.derived[key] = translate(
            [model.form.convert(each, model.card).numpy() for each in images]
        )
    return model.derived[key]


def _soft_choice(logits: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """The softmax over the classes in `mask`, which may be none."""
    return tf.where(mask, tf.nn.softmax(tf.where(mask, logits, -1e30)), 0.0)


def target_gradient_graph(
    model: Classifier, shape: Shape, is_rewritten: bool = True, layer: int | None = None
) -> TargetGradientGraph:
    """The same graph for the same model, so that a second run traces nothing."""
    key = "slopes", shape, is_rewritten, layer
    revisions = model.revision, model.undefended.revision
    if model.derived.get(key, (None,))[0] != revisions:
        model.derived[key] = revisions, TargetGradientGraph(model, shape, is_rewritten, layer)
    return model.derived[key][1]


def why_no_gradient(
    model: Classifier, shape: Shape, ways: Sequence[bool] = (True, False)
) -> str | None:
    """The rest of a sentence about the model. `ways` are the values of `is_rewritten` to try."""
    inner = model.undefended
    is_torch = isinstance(inner.network, TorchNetwork)
    is_ruled_out = inner.network.lacks_gradient and not inner.network.translate
    if reason := (is_ruled_out or inner.format.top_k) and inner.lacks_gradient:
        return f"has no gradient ({reason})"
    cause = ""
    for is_rewritten in ways:
        try:
            target_gradient_graph(model, shape, is_rewritten).try_out()
            return None
        except Exception as error:  # a user's function can fail in any way when it is traced
            is_traced = inner.network.is_graph or is_torch or inner.network.translate
            cause = f" ({brief(error, 160)})" if is_traced else ""
    return f"has no gradient{'' if is_torch else ' in TensorFlow'}{cause}"
