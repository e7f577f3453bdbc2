"""Adapts TensorFlow's operations and tensors to `SoftDecisions`, which follows a model's decisions.

`describe_operation` says which rules may apply to an operation of a graph, and `GraphArrays`
supplies the functions on tensors that those rules use.
"""

import math
from collections.abc import Callable, Container
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.backward.decision_operations import DecisionOperation, DecisionRule
from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors

# These tables go by the type of an operation.
_GREATER = {"Greater", "GreaterEqual"}
_LESS = {"Less", "LessEqual"}
_CHOICES = {"ArgMax", "ArgMin", "TopKV2"}
_SELECTIONS = {"Select", "SelectV2", "GatherV2", "ResourceGather"}
_ELEMENTWISE = {"OneHot", "Equal", "NotEqual", "FloorMod", "FloorDiv", "Minimum", "Maximum"}
_REARRANGEMENTS = {
    "BroadcastTo",
    "ConcatV2",
    "EnsureShape",
    "ExpandDims",
    "Identity",
    "Pack",
    "Reshape",
    "Slice",
    "Squeeze",
    "StopGradient",
    "StridedSlice",
    "Tile",
    "Transpose",
    "Unpack",
}
# These two give the counterpart on probabilities of an operation on booleans or counts.
_SOFT_REDUCTIONS = {
    "Sum": tf.reduce_sum,
    "Mean": tf.reduce_mean,
    "Any": tf.reduce_max,
    "All": tf.reduce_min,
}
_SOFT_ARITHMETIC: dict[str, Callable[..., tf.Tensor]] = {
    "Cast": tf.identity,
    "LogicalNot": lambda a: 1 - a,
    "LogicalAnd": tf.multiply,
    "LogicalOr": lambda a, b: a + b - a * b,
    "Mul": tf.multiply,
    "AddV2": tf.add,
    "AddN": lambda *parts: tf.add_n(parts),
    "Sub": tf.subtract,
}
# An operation's rules are tried in this order.
_TYPES_BY_RULE: dict[DecisionRule, Container[str]] = {
    DecisionRule.MOVES: _REARRANGEMENTS,
    DecisionRule.MAPS: {*_ELEMENTWISE, *_SELECTIONS, *_SOFT_ARITHMETIC, *_GREATER, *_LESS},
    DecisionRule.CHOOSES: _CHOICES,
    DecisionRule.COMPARES: _GREATER | _LESS,
    DecisionRule.COUNTS: {*_SOFT_ARITHMETIC, *_SOFT_REDUCTIONS},
    DecisionRule.SELECTS: {*_SELECTIONS, "Equal", "NotEqual"},
    DecisionRule.MATCHES: {"Equal"},
}


def describe_operation(operation: GraphOperation, inputs: Tensors) -> DecisionOperation:
    """Returns the operation as `SoftDecisions` takes it. Most operations have no rule."""
    name = operation.type
    takes_axis = name in _SOFT_REDUCTIONS or name in ("ArgMax", "ArgMin")
    axis = tf.get_static_value(inputs[1]) if takes_axis else -1

    def run(new_inputs: Tensors) -> Tensors:
        # A rearrangement is run on soft versions, whose type differs from that of the decisions.
        dtype = new_inputs[0].dtype if name in _REARRANGEMENTS else None
        return operation.build_without_shapes(new_inputs, dtype)

    def on_floats(values: Tensors) -> tf.Tensor:
        if name in _SOFT_ARITHMETIC:
            return _SOFT_ARITHMETIC[name](*values)
        if name in _SOFT_REDUCTIONS:
            return _SOFT_REDUCTIONS[name](values[0], axis, operation.node.attr["keep_dims"].b)
        if name in _CHOICES:
            scores = tf.experimental.numpy.moveaxis(values[0], int(axis), -1)
            return -scores if name == "ArgMin" else scores
        if name in _LESS:
            return values[1] - values[0]
        return values[0] - values[1]

    rules = [rule for rule, types in _TYPES_BY_RULE.items() if name in types]
    return DecisionOperation(name, rules, run, on_floats)


class GraphArrays:
    """Implements the `Arrays` protocol, which documents the methods, for the tensors of a graph."""

    numpy = tf.experimental.numpy

    def __init__(self, images: tf.Tensor, connected: Container[Any]) -> None:
        """Takes the batch of images, and the keys of the tensors whose gradient reaches them.

        The caller goes on adding to `connected` as it builds the graph.
        """
        self._images = images
        self._connected = connected

    def key(self, values: tf.Tensor) -> Any:
        return values.ref()

    def has_gradient(self, values: tf.Tensor) -> bool:
        return values.ref() in self._connected

    def is_float(self, values: tf.Tensor) -> bool:
        return values.dtype.is_floating

    def is_boolean(self, values: tf.Tensor) -> bool:
        return values.dtype == tf.bool

    def size(self, values: tf.Tensor) -> int:
        if not values.shape.rank:
            return 1
        known_lengths = [length for length in values.shape if length]
        return math.prod(known_lengths)

    def length(self, values: tf.Tensor) -> tf.Tensor:
        return tf.shape(values)[0]

    def size_per_image(self, values: tf.Tensor) -> float:
        if values.shape.rank is None or values.shape.as_list().count(None) > 1:
            return math.inf
        # `size` has left out a batch axis of unknown length, but it includes a fixed one.
        fixed_batch_size = self._images.shape[0]
        if fixed_batch_size:
            return self.size(values) / fixed_batch_size
        return float(self.size(values))

    def to_float32(self, values: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, tf.float32)

    def cast_like(self, values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, like.dtype)

    def detached(self, values: tf.Tensor) -> tf.Tensor:
        return tf.stop_gradient(values)

    def reshape_like(self, values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(tf.reshape(values, tf.shape(like)), like.shape)

    def broadcast_like(self, values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(tf.broadcast_to(values, tf.shape(like)), like.shape)

    def arange_like(self, like: tf.Tensor) -> tf.Tensor:
        return self.reshape_like(tf.range(tf.size(like)), like)

    def rows_by_image(self, values: tf.Tensor) -> tf.Tensor:
        batch_size = tf.shape(self._images)[0]
        row_count = tf.where(tf.size(values) % batch_size == 0, batch_size, 1)
        return tf.reshape(values, [row_count, -1])

    def gather_rows(self, table: tf.Tensor, indices: tf.Tensor) -> tf.Tensor:
        return tf.gather(table, indices)

    def with_gradient_signs(self, values: tf.Tensor, signs: tf.Tensor) -> tf.Tensor:
        @tf.custom_gradient
        def identity(inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            wanted_signs = tf.cast(signs, inputs.dtype)

            def backward(upstream: tf.Tensor) -> tf.Tensor:
                return tf.where(wanted_signs == 0, upstream, wanted_signs * tf.abs(upstream))

            return tf.identity(inputs), backward

        return identity(values)

    def softmax(self, scores: tf.Tensor) -> tf.Tensor:
        return tf.nn.softmax(scores)

    def top_values(self, scores: tf.Tensor, count: int) -> tf.Tensor:
        return tf.math.top_k(scores, count).values
