"""TensorFlow's operations and tensors as `decisions.py` takes them."""

import math
from collections.abc import Callable, Container
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.backward import decisions
from prgf_tf.classifiers.backward.decisions import Kind
from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors

_ABOVE, _BELOW = {"Greater", "GreaterEqual"}, {"Less", "LessEqual"}
_REDUCTIONS = {
    "Sum": tf.reduce_sum,
    "Mean": tf.reduce_mean,
    "Any": tf.reduce_max,
    "All": tf.reduce_min,
}
_ON_SHARES: dict[str, Callable[..., tf.Tensor]] = {
    "Cast": tf.identity,
    "LogicalNot": lambda a: 1 - a,
    "LogicalAnd": tf.multiply,
    "LogicalOr": lambda a, b: a + b - a * b,
    "Mul": tf.multiply,
    "AddV2": tf.add,
    "AddN": lambda *parts: tf.add_n(parts),
    "Sub": tf.subtract,
}
_SELECTIONS = {"Select", "SelectV2", "GatherV2", "ResourceGather"}
_ELEMENTWISE = {"OneHot", "Equal", "NotEqual", "FloorMod", "FloorDiv", "Minimum", "Maximum"}
_NAMES: dict[Kind, Container[str]] = {
    Kind.MOVES: {
        *("Identity", "Reshape", "ExpandDims", "Squeeze", "Transpose", "StridedSlice", "Slice"),
        *("Pack", "Unpack", "ConcatV2", "Tile", "BroadcastTo", "EnsureShape", "StopGradient"),
    },
    Kind.MAPS: {*_ELEMENTWISE, *_SELECTIONS, *_ON_SHARES, *_ABOVE, *_BELOW},
    Kind.CHOOSES: {"ArgMax", "ArgMin", "TopKV2"},
    Kind.COMPARES: _ABOVE | _BELOW,
    Kind.COUNTS: {*_ON_SHARES, *_REDUCTIONS},
    Kind.SELECTS: {*_SELECTIONS, "Equal", "NotEqual"},
    Kind.MATCHES: {"Equal"},
}


def described(operation: GraphOperation, inputs: Tensors) -> decisions.DecisionOperation:
    name, attributes = operation.type, operation.node.attr
    axis = tf.get_static_value(inputs[1]) if name in (*_REDUCTIONS, "ArgMax", "ArgMin") else -1

    def run(given: Tensors) -> Tensors:
        has_other_type = name in _NAMES[Kind.MOVES]
        return operation.build_anew(given, given[0].dtype if has_other_type else None)

    def on_floats(given: Tensors) -> tf.Tensor:
        if name in _ON_SHARES:
            return _ON_SHARES[name](*given)
        if name in _REDUCTIONS:
            return _REDUCTIONS[name](given[0], axis, attributes["keep_dims"].b)
        if name in _NAMES[Kind.CHOOSES]:
            scores = tf.experimental.numpy.moveaxis(given[0], int(axis), -1)
            return -scores if name == "ArgMin" else scores
        return given[1] - given[0] if name in _BELOW else given[0] - given[1]

    kinds = [kind for kind, names in _NAMES.items() if name in names]
    return decisions.DecisionOperation(name, kinds, run, on_floats)


class GraphArrays:
    numpy = tf.experimental.numpy
    detached, softmax = staticmethod(tf.stop_gradient), staticmethod(tf.nn.softmax)
    rows = staticmethod(tf.gather)

    def __init__(self, images: tf.Tensor, connected: Container[Any]) -> None:
        self._images, self._connected = images, connected

    def key(self, values: tf.Tensor) -> Any:
        return values.ref()

    def has_gradient(self, values: tf.Tensor) -> bool:
        return values.ref() in self._connected

    def is_float(self, values: tf.Tensor) -> bool:
        return values.dtype.is_floating

    def is_flag(self, values: tf.Tensor) -> bool:
        return values.dtype == tf.bool

    def size(self, values: tf.Tensor) -> int:
        return math.prod(filter(None, values.shape)) if values.shape.rank else 1

    def length(self, values: tf.Tensor) -> tf.Tensor:
        return tf.shape(values)[0]

    def size_an_image(self, values: tf.Tensor) -> float:
        if values.shape.rank is None or values.shape.as_list().count(None) > 1:
            return math.inf
        return self.size(values) / (self._images.shape[0] or 1)

    def floats(self, values: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, tf.float32)

    def cast_like(self, values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, like.dtype)

    def shaped_like(self, values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(tf.reshape(values, tf.shape(like)), like.shape)

    def spread_like(self, values: tf.Tensor, like: tf.Tensor) -> tf.Tensor:
        return tf.ensure_shape(tf.broadcast_to(values, tf.shape(like)), like.shape)

    def numbered(self, like: tf.Tensor) -> tf.Tensor:
        return self.shaped_like(tf.range(tf.size(like)), like)

    def by_image(self, values: tf.Tensor) -> tf.Tensor:
        count = tf.shape(self._images)[0]
        return tf.reshape(values, [tf.where(tf.size(values) % count == 0, count, 1), -1])

    def redirected(self, values: tf.Tensor, signs: tf.Tensor) -> tf.Tensor:
        @tf.custom_gradient
        def same(inputs: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
            sides = tf.cast(signs, inputs.dtype)
            return tf.identity(inputs), lambda back: tf.where(
                sides == 0, back, sides * tf.abs(back)
            )

        return same(values)

    def highest(self, scores: tf.Tensor, count: int) -> tf.Tensor:
        return tf.math.top_k(scores, count).values
