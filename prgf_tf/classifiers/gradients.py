"""Computes the surrogates' gradients and logits for the attacks.

The attacks send flattened images of the target's size. Each surrogate gets them resized to its own
size, and the gradient is taken through that resizing.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.batch_dependence import batch_invariant_gradients
from prgf_tf.classifiers.batching import OutOfMemoryBackoff
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.core.graphs import MATRIX, Array, Columns, graph
from prgf_tf.core.shapes import Shape

_REQUEST_SIGNATURE = (MATRIX,) * 7  # the fields of a `SurrogateGradient`
_BLUR_KERNEL_SIDE = 15  # in pixels; a wider kernel keeps less of a gradient's detail
_BLUR_DEVIATIONS = 3  # the standard deviations from the kernel's centre to its edge
_OUTSIDE_GREY = 0.5  # fills the part of a view that lies outside the image


def gradient_graph(
    models: Sequence[Classifier], shape: Shape, smooth: bool, softness: float = 0.0
) -> "GradientGraph":
    """Returns the `GradientGraph` for these arguments.

    It is kept on the first model until any of them changes, so that a second run traces nothing.
    """
    key = (tuple(models), shape, smooth, softness)
    revisions = [model.revision for model in models]
    cached_revisions, gradients = models[0].derived.get(key, (None, None))
    if cached_revisions != revisions:
        gradients = GradientGraph(models, shape, smooth, softness)
        models[0].derived[key] = (revisions, gradients)
    return gradients


class GradientGraph:
    """Answers the attacks' requests to the surrogates, with one graph for all of them."""

    def __init__(
        self, models: Sequence[Classifier], shape: Shape, smooth: bool, softness: float
    ) -> None:
        """Traces the graph.

        Args:
            models: The surrogates.
            shape: The shape of the target's images.
            smooth: Whether gradients are blurred, since a JPEG defence discards finer detail.
            softness: How far ReLU's derivative is smoothed in the rows that have a view. With 0,
                the models keep their own derivatives.
        """
        self._models = models
        self._shape = shape
        self._smooth = smooth
        self._softness = softness
        names = ", ".join(model.name for model in models)
        self._backoff = OutOfMemoryBackoff(f"surrogate {names}")
        try:
            # It is concrete, since `tf.gradients` needs a graph even where functions run eagerly.
            self._gradient_graph = graph(*_REQUEST_SIGNATURE)(self._differentiate).concrete
        except Exception:  # a model whose graph cannot be rebuilt keeps its own derivatives
            self._softness = 0.0
            self._gradient_graph = graph(*_REQUEST_SIGNATURE)(self._differentiate).concrete
        self._forward_graph = graph(MATRIX)(self._evaluate)

    def __call__(self, *request: Array) -> tuple[tf.Tensor, np.ndarray]:
        """Answers a `SurrogateGradient`, which is given as its fields.

        Returns:
            The gradients, [point, surrogate, pixel], and the logits, [point, surrogate, class].
        """
        gradients, logits = self._backoff.run(self._gradient_graph, *request)
        return gradients, logits.numpy()

    def logits(self, points: Array) -> Columns:
        """Answers a `SurrogateLogits`.

        Returns:
            The logits, [point, surrogate, class], and the features of all fitted surrogates side
            by side, [point, feature].
        """
        outputs = self._backoff.run(self._forward_graph.concrete, points)
        return tuple(np.asarray(output) for output in outputs)

    def _evaluate(self, points: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        images = tf.reshape(points, [-1, *self._shape])
        logits, features = zip(*self._forward_passes(images), strict=True)
        return _finite_or_zero(tf.stack(logits, axis=1)), _finite_or_zero(tf.concat(features, 1))

    def _differentiate(
        self,
        points: tf.Tensor,
        weights: tf.Tensor,
        offsets: tf.Tensor,
        pull: tf.Tensor,
        sharpness: tf.Tensor,
        views: tf.Tensor,
        feature_weights: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Builds the graph of `__call__`. The arguments are the fields of a `SurrogateGradient`.

        For each row and each model, with logits z and features f, it differentiates
        `weights · z + pull * logsumexp(sharpness * (z + offsets)) / sharpness`
        plus `feature_weights · f`.
        """
        images = tf.reshape(points, [-1, *self._shape])
        has_view = tf.reduce_any(views != 0, axis=1)
        softness = tf.where(has_view, self._softness, 0.0) if self._softness else None
        viewed = _apply_views(images, views, has_view)

        gradients_by_model = []
        logits_by_model = []
        for logits, features in self._forward_passes(viewed, softness):
            shifted = logits + offsets
            shifted -= tf.reduce_max(shifted, axis=1, keepdims=True)
            logit_weights = weights + pull * tf.nn.softmax(sharpness * shifted)
            # This model's features come first in what is left of the weights.
            own_feature_weights, feature_weights = tf.split(
                feature_weights, [tf.shape(features)[1], -1], axis=1
            )
            (gradient,) = tf.gradients(
                [logits, features],
                images,
                [logit_weights, own_feature_weights],
                unconnected_gradients="zero",
            )
            if self._smooth:
                gradient = _gaussian_blur(gradient)
            gradients_by_model.append(_finite_or_zero(tf.reshape(gradient, tf.shape(points))))
            logits_by_model.append(_finite_or_zero(logits))
        return tf.stack(gradients_by_model, axis=1), tf.stack(logits_by_model, axis=1)

    def _forward_passes(
        self, images: tf.Tensor, softness: tf.Tensor | None = None
    ) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """Yields each model's logits and features. Only a fitted surrogate has any features."""
        count = tf.shape(images)[0]
        # Some processors take other kernels for the convolutions' gradients in an odd batch, so
        # the batch is padded to an even size.
        padded = tf.pad(images, [[0, count % 2], [0, 0], [0, 0], [0, 0]])
        padded = tf.ensure_shape(padded, images.shape)
        if softness is not None:
            softness = tf.pad(softness, [[0, count % 2]])[:, None]
        for model in self._models:
            with batch_invariant_gradients():
                resized = convert_to_shape(padded, model.shape_for(self._shape))
                logits, feature_blocks = model.surrogate_pass(resized, softness)
            logits = logits[:count]
            features = feature_blocks[0][:count] if feature_blocks else tf.zeros([count, 0])
            yield logits, features


def convert_to_shape(images: tf.Tensor, shape: Shape) -> tf.Tensor:
    """Resizes a batch of images to `shape`, and converts between grey and RGB where needed."""
    if tuple(images.shape[1:3]) != shape[:2]:
        images = tf.image.resize(images, shape[:2])
    if images.shape[3] == shape[2]:
        return images
    if shape[2] == 1:
        return tf.image.rgb_to_grayscale(images)
    return tf.image.grayscale_to_rgb(images)


def _apply_views(images: tf.Tensor, boxes: tf.Tensor, has_view: tf.Tensor) -> tf.Tensor:
    """Replaces each image that has a view by the contents of its box, resized to the full size.

    The other images are passed on untouched, so that their results do not depend on their batch.
    """

    def crop() -> tf.Tensor:
        rows = tf.range(tf.shape(images)[0])
        cropped = tf.image.crop_and_resize(
            images, boxes, rows, images.shape[1:3], extrapolation_value=_OUTSIDE_GREY
        )
        return tf.where(has_view[:, None, None, None], cropped, images)

    viewed = tf.cond(tf.reduce_any(has_view), crop, lambda: images)
    return tf.ensure_shape(viewed, images.shape)


def _gaussian_blur(images: tf.Tensor) -> tf.Tensor:
    positions = np.linspace(-_BLUR_DEVIATIONS, _BLUR_DEVIATIONS, _BLUR_KERNEL_SIDE)
    taps = np.exp(-0.5 * positions**2)
    kernel = np.outer(taps, taps) / taps.sum() ** 2
    kernel_by_channel = np.tile(kernel[..., None, None], (1, 1, images.shape[3], 1))
    return tf.nn.depthwise_conv2d(
        images, kernel_by_channel.astype(np.float32), strides=[1, 1, 1, 1], padding="SAME"
    )


def _finite_or_zero(values: tf.Tensor) -> tf.Tensor:
    return tf.where(tf.math.is_finite(values), values, 0.0)
