"""Gradients of the surrogates, at the target's image size."""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batching import steady_gradients
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.memory import OutOfMemoryBackoff
from prgf_tf.core.graphs import MATRIX, Array, Columns, graph
from prgf_tf.core.shapes import Shape

_SMOOTHING_TAPS = 15


class GradientGraph:
    """Answers the requests to the surrogates, for all of `models` in one graph."""

    def __init__(
        self, models: Sequence[Classifier], shape: Shape, smooth: bool, softness: float
    ) -> None:
        self._models, self._shape, self._smooth, self._softness = models, shape, smooth, softness
        self._memory = OutOfMemoryBackoff(f"surrogate {', '.join(model.name for model in models)}")
        try:
            # Concrete, since `tf.gradients` needs a graph even where functions run eagerly.
            self._graph = graph(*[MATRIX] * 7)(self._differentiate).concrete
        except Exception:  # a graph that cannot be built again keeps its own derivatives
            self._softness = 0.0
            self._graph = graph(*[MATRIX] * 7)(self._differentiate).concrete
        self._forward = graph(MATRIX)(self._evaluate)

    def __call__(self, *request: Array) -> tuple[tf.Tensor, np.ndarray]:
        """Takes the fields of a `SurrogateGradient`, and returns those of `GradientsAndLogits`."""
        gradients, logits = self._memory.run(self._graph, *request)
        return gradients, logits.numpy()

    def logits(self, points: Array) -> Columns:
        """The fields of `LogitsAndFeatures`."""
        return tuple(map(np.asarray, self._memory.run(self._forward.concrete, points)))

    def _passes(
        self, images: tf.Tensor, softness: tf.Tensor | None = None
    ) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """Each model's logits, and its features side by side."""
        count = tf.shape(images)[0]
        # Some processors take other kernels for the convolutions' gradients in an odd batch.
        seen = tf.pad(images, [[0, count % 2], [0, 0], [0, 0], [0, 0]])
        seen = tf.ensure_shape(seen, images.shape)
        if softness is not None:
            softness = tf.pad(softness, [[0, count % 2]])[:, None]
        for model in self._models:
            with steady_gradients():
                logits, features = model.inside(
                    converted(seen, model.shape_for(self._shape)), softness
                )
            yield logits[:count], (features[0][:count] if features else tf.zeros([count, 0]))

    def _evaluate(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        passes = self._passes(tf.reshape(points, [-1, *self._shape]))
        logits, features = zip(*passes, strict=True)
        return _finite(tf.stack(logits, axis=1)), _finite(tf.concat(features, axis=1))

    def _differentiate(
        self,
        points: tf.Tensor,
        weights: tf.Tensor,
        offsets: tf.Tensor,
        pull: tf.Tensor,
        sharpness: tf.Tensor,
        views: tf.Tensor,
        weights_on_features: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        images = tf.reshape(points, [-1, *self._shape])
        gradients, all_logits = [], []
        has_view = tf.reduce_any(views != 0, axis=1)
        softness = tf.where(has_view, self._softness, 0.0) if self._softness else None
        for logits, features in self._passes(_in_views(images, views, has_view), softness):
            shifted = logits + offsets
            shifted -= tf.reduce_max(shifted, axis=1, keepdims=True)
            cotangent = weights + pull * tf.nn.softmax(sharpness * shifted)
            own, weights_on_features = tf.split(
                weights_on_features, [tf.shape(features)[1], -1], axis=1
            )
            (gradient,) = tf.gradients(
                [logits, features], images, [cotangent, own], unconnected_gradients="zero"
            )
            gradient = _blur(gradient) if self._smooth else gradient
            gradients.append(_finite(tf.reshape(gradient, tf.shape(points))))
            all_logits.append(_finite(logits))
        return tf.stack(gradients, axis=1), tf.stack(all_logits, axis=1)


def gradient_graph(
    models: Sequence[Classifier], shape: Shape, smooth: bool, softness: float = 0.0
) -> GradientGraph:
    """The same graph for the same models, so that a second run traces nothing."""
    key, revisions = (tuple(models), shape, smooth, softness), [model.revision for model in models]
    if models[0].derived.get(key, (None,))[0] != revisions:
        models[0].derived[key] = revisions, GradientGraph(models, shape, smooth, softness)
    return models[0].derived[key][1]


def _in_views(images: tf.Tensor, boxes: tf.Tensor, has_view: tf.Tensor) -> tf.Tensor:
    """Row by row, so that an image's result does not depend on what shares its batch."""

    def crop() -> tf.Tensor:
        rows = tf.range(tf.shape(images)[0])
        views = tf.image.crop_and_resize(
            images, boxes, rows, images.shape[1:3], extrapolation_value=0.5
        )
        return tf.where(has_view[:, None, None, None], views, images)

    return tf.ensure_shape(tf.cond(tf.reduce_any(has_view), crop, lambda: images), images.shape)


def _finite(values: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_finite(values), values, 0.0)


def converted(images: tf.Tensor, shape: Shape) -> tf.Tensor:
    if tuple(images.shape[1:3]) != shape[:2]:
        images = tf.image.resize(images, shape[:2])
    if images.shape[3] != shape[2]:
        images = (tf.image.rgb_to_grayscale if shape[2] == 1 else tf.image.grayscale_to_rgb)(images)
    return images


def _blur(images: tf.Tensor) -> tf.Tensor:
    """A Gaussian over ±3 standard deviations: JPEG discards what is finer."""
    taps = np.exp(-0.5 * np.linspace(-3, 3, _SMOOTHING_TAPS) ** 2)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    kernel = np.tile(kernel[..., None, None], (1, 1, images.shape[3], 1)).astype(np.float32)
    return tf.nn.depthwise_conv2d(images, kernel, [1, 1, 1, 1], "SAME")
