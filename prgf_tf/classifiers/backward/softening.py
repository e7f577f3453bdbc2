"""Traces a surrogate with a gradient that transfers better, and finds the features of its scores.

Which ReLUs are on at one point is peculiar to a model. The mean gradient over nearby points holds
far better for another model, and a smoothed derivative of ReLU gives it in a single pass. What runs
through skip connections holds better too (Wu et al. 2020), so residual branches count for less.
The forward pass stays exact. `rewriting.py` uses the same smoothed ReLU for the target.
"""

from collections.abc import Callable

import tensorflow as tf

from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors, call_inlined
from prgf_tf.core.plan import BRANCH_SHARE

# These are the types of operation that are ReLUs, each with the upper limit of its output.
RELU_CEILINGS = {"Relu": None, "Relu6": 6.0}
# These types multiply by a matrix or a kernel, so that each stands for a layer of a network.
LAYER_OPERATIONS = {"MatMul", "BatchMatMulV2", "BatchMatMulV3", "Conv2D"}
_ADDITIONS = {"Add", "AddV2"}


def trace_softened(
    scores_of: Callable[[tf.Tensor], tf.Tensor],
    images: tf.Tensor,
    softness: tf.Tensor | None,
    width: int,
) -> tuple[tf.Tensor, Tensors]:
    """Adds a surrogate's pass to the graph that is being traced.

    Args:
        scores_of: The surrogate, as a function from images to scores.
        images: A batch of N images.
        softness: The N×1 softness of ReLU's derivative, or None for the exact gradient.
        width: The number of scores, by which the last layer is recognised.

    Returns:
        The scores, and up to two N×channels matrices of features, as far as they can be found.
    """
    builder = _SofteningBuilder(images, softness, width)
    scores = call_inlined(scores_of, images, builder)
    return scores, builder.features()


class _SofteningBuilder:
    """Builds a surrogate's operations with softened gradients, and notes where its features are."""

    def __init__(self, images: tf.Tensor, softness: tf.Tensor | None, width: int) -> None:
        self._batch_size = tf.shape(images)[0]
        self._width = width
        self._softness = softness
        # For each float tensor that depends on the images, the most layers on any path to it.
        self._depths = {images.ref(): 0}
        self._head_input: tf.Tensor | None = None  # what the last layer reads
        self._last_maps_by_height: dict[int, tf.Tensor] = {}  # the last ReLU output of each stage

    def __call__(self, operation: GraphOperation, inputs: Tensors) -> Tensors:
        """Builds one operation, and returns its outputs."""
        depths = [self._depths[each.ref()] for each in inputs if each.ref() in self._depths]
        if not depths:
            return operation.build(inputs)

        softness = self._softness
        if softness is not None and _is_residual_sum(operation, inputs, depths):
            branch = depths.index(max(depths))
            inputs = list(inputs)
            inputs[branch] = _with_damped_gradient(inputs[branch], softness)
        if softness is not None and operation.type in RELU_CEILINGS:
            outputs = [soft_relu(inputs[0], RELU_CEILINGS[operation.type], softness)]
        else:
            outputs = operation.build(inputs)

        depth = max(depths)
        if operation.type in LAYER_OPERATIONS:
            depth += 1
        self._depths |= {each.ref(): depth for each in outputs if each.dtype.is_floating}
        self._note_features(operation, inputs, outputs)
        return outputs

    def features(self) -> Tensors:
        """Returns what the last layer reads, and the output of the stage before the last.

        The second is less specialised. Both are averaged over their positions, to N×channels.
        """
        sources = []
        if self._head_input is not None:
            sources.append(self._head_input)
        heights = sorted(self._last_maps_by_height)
        if len(heights) > 1:  # the last stage has the smallest maps
            sources.append(self._last_maps_by_height[heights[1]])

        features = []
        for source in sources:
            channels = _last_axis_size(source)
            if channels:
                values = tf.reshape(tf.cast(source, tf.float32), [self._batch_size, -1, channels])
                features.append(tf.reduce_mean(values, 1))
        return features

    def _note_features(self, operation: GraphOperation, inputs: Tensors, outputs: Tensors) -> None:
        """Remembers the latest feature map of each height, and the latest input of a head."""
        if operation.type in RELU_CEILINGS and inputs[0].shape.rank == 4:
            height = inputs[0].shape[1]
            if height is not None and height > 1:
                self._last_maps_by_height[height] = outputs[0]
        if operation.type in LAYER_OPERATIONS and _last_axis_size(outputs[0]) == self._width:
            self._head_input = inputs[0]


def _is_residual_sum(operation: GraphOperation, inputs: Tensors, depths: list[int]) -> bool:
    """Returns whether it adds two like tensors of different depths. The deeper is the branch."""
    has_two_depths = len(set(depths)) == 2
    return operation.type in _ADDITIONS and has_two_depths and inputs[0].shape == inputs[1].shape


def _last_axis_size(values: tf.Tensor) -> int | None:
    return values.shape[-1] if values.shape.rank else None


def _with_damped_gradient(values: tf.Tensor, softness: tf.Tensor) -> tf.Tensor:
    """Returns the same values, with their gradient scaled down for each image that has softness."""

    @tf.custom_gradient
    def damped(inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def backward(upstream: tf.Tensor) -> tf.Tensor:
            shares = tf.cast(tf.where(softness > 0, BRANCH_SHARE, 1.0), upstream.dtype)
            per_image = tf.reshape(upstream, [tf.shape(softness)[0], -1])
            return tf.reshape(shares * per_image, tf.shape(inputs))

        return tf.identity(inputs), backward

    return damped(values)


def soft_relu(values: tf.Tensor, ceiling: float | None, softness: tf.Tensor) -> tf.Tensor:
    """Returns the exact ReLU of the values, with a sigmoid for its derivative.

    `ceiling` is 6 for ReLU6, and otherwise None. For each of N images, the sigmoid's width is its
    entry in the N×1 `softness` times the root mean square of its values.
    """

    @tf.custom_gradient
    def relu(inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        def backward(upstream: tf.Tensor) -> tf.Tensor:
            per_image = tf.reshape(tf.cast(inputs, tf.float32), [tf.shape(softness)[0], -1])
            width = softness * tf.sqrt(tf.reduce_mean(tf.square(per_image), axis=1, keepdims=True))
            # This is the distance to the nearest kink, and is positive where the unit is linear.
            inside = per_image if ceiling is None else tf.minimum(per_image, ceiling - per_image)
            derivative = tf.sigmoid(inside * (1 / (width + 1e-30)))
            return upstream * tf.cast(tf.reshape(derivative, tf.shape(inputs)), upstream.dtype)

        outputs = tf.nn.relu(inputs) if ceiling is None else tf.nn.relu6(inputs)
        return outputs, backward

    return relu(values)
