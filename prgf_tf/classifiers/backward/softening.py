"""A surrogate's pass with ReLU's derivative smoothed, and the features behind its scores.

Which units are on at one point is a model's own affair. The mean over nearby points holds far
better for another model, and the smoothed derivative gives it in a single pass. What runs through
skip connections holds better too (Wu et al. 2020), so residual branches count for less.
"""

from collections.abc import Callable

import tensorflow as tf

from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors, inlined
from prgf_tf.core.plan import BRANCH_SHARE

CEILINGS = {"Relu": None, "Relu6": 6.0}
PRODUCTS = {"MatMul", "BatchMatMulV2", "BatchMatMulV3", "Conv2D"}
_SUMS = {"Add", "AddV2"}


def softened(
    scores_of: Callable[[tf.Tensor], tf.Tensor],
    images: tf.Tensor,
    softness: tf.Tensor | None,
    width: int,
) -> tuple[tf.Tensor, Tensors]:
    """The `width` scores, and such features as can be seen: a row for each image."""
    builder = _Builder(images, softness, width)
    return inlined(scores_of, images, builder), builder.features()


class _Builder:
    def __init__(self, images: tf.Tensor, softness: tf.Tensor | None, width: int) -> None:
        self._rows, self._width, self._softness = tf.shape(images)[0], width, softness
        self._depths = {images.ref(): 0}  # the most products on a way from the images
        self._before_head: Tensors = []
        self._last_maps: dict[int, tf.Tensor] = {}  # by their height

    def __call__(self, operation: GraphOperation, inputs: Tensors) -> Tensors:
        depths = [self._depths[each.ref()] for each in inputs if each.ref() in self._depths]
        if not depths:
            return operation.build(inputs)
        is_residual = operation.type in _SUMS and len(set(depths)) == 2
        if is_residual and self._softness is not None and inputs[0].shape == inputs[1].shape:
            inputs, branch = list(inputs), depths.index(max(depths))
            inputs[branch] = _damped(inputs[branch], self._softness)
        is_relu = operation.type in CEILINGS
        if is_relu and self._softness is not None:
            outputs = [soft_relu(inputs[0], CEILINGS[operation.type], self._softness)]
        else:
            outputs = operation.build(inputs)
        depth = max(depths) + (operation.type in PRODUCTS)
        self._depths |= {each.ref(): depth for each in outputs if each.dtype.is_floating}
        if is_relu and inputs[0].shape.rank == 4 and (inputs[0].shape[1] or 0) > 1:
            self._last_maps[inputs[0].shape[1]] = outputs[0]
        if operation.type in PRODUCTS and _last_size(outputs[0]) == self._width:
            self._before_head = inputs[:1]
        return outputs

    def features(self) -> Tensors:
        """What the last layer reads, and the stage before the last, which is less specialised."""
        earlier = [self._last_maps[height] for height in sorted(self._last_maps)[1:2]]
        return [
            tf.reduce_mean(tf.reshape(tf.cast(each, tf.float32), [self._rows, -1, channels]), 1)
            for each in self._before_head + earlier
            if (channels := _last_size(each))
        ]


def _last_size(values: tf.Tensor) -> int | None:
    return values.shape[-1] if values.shape.rank else None


def _damped(values: tf.Tensor, softness: tf.Tensor) -> tf.Tensor:
    """In the rows that have any softness."""

    @tf.custom_gradient
    def branch(inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def pull_back(upstream: tf.Tensor) -> tf.Tensor:
            shares = tf.cast(tf.where(softness > 0, BRANCH_SHARE, 1.0), upstream.dtype)
            rows = tf.reshape(upstream, [tf.shape(softness)[0], -1])
            return tf.reshape(shares * rows, tf.shape(inputs))

        return tf.identity(inputs), pull_back

    return branch(values)


def soft_relu(values: tf.Tensor, ceiling: float | None, softness: tf.Tensor) -> tf.Tensor:
    """The derivative rises from 0 to 1 over `softness` times the root mean square of an image."""

    @tf.custom_gradient
    def relu(inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def pull_back(upstream: tf.Tensor) -> tf.Tensor:
            rows = tf.reshape(tf.cast(inputs, tf.float32), [tf.shape(softness)[0], -1])
            width = softness * tf.sqrt(tf.reduce_mean(tf.square(rows), axis=1, keepdims=True))
            inside = rows if ceiling is None else tf.minimum(rows, ceiling - rows)
            gate = tf.sigmoid(inside * (1 / (width + 1e-30)))
            return upstream * tf.cast(tf.reshape(gate, tf.shape(inputs)), upstream.dtype)

        return (tf.nn.relu if ceiling is None else tf.nn.relu6)(inputs), pull_back

    return relu(values)
