"""Translates ONNX's operators for constants, arithmetic, reductions, indexing and shapes.

`OPERATORS`, at the end, lists them. Each function takes a node's inputs by position, and its
attributes under ONNX's names and with ONNX's defaults. That is why some parameters hide a built-in
name, such as `min`.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.translation.conversions import (
    Operators,
    Tensor,
    dtype_from_onnx,
    require_supported,
    static_value,
    tensor_from_proto,
    to_tensor,
)

# Exporters write "to the end" as the largest int64. A slice's bounds are clipped to this instead,
# which is still beyond the end of any axis.
_MAX_SLICE_BOUND = 2**30


def _static_int(setting: Any) -> int:
    """Returns a setting that is a number, or a constant tensor with one value, as an int."""
    return int(np.ravel(static_value(setting))[0])


# Constants and types.


def _constant(value: Any = None, **plain_values: Any) -> Tensor:
    """Translates Constant, whose one attribute is a `TensorProto`, a number or a list."""
    for name in plain_values:
        require_supported(
            "attribute", name, "value_float", "value_floats", "value_int", "value_ints"
        )
    if plain_values:
        return to_tensor(np.array(*plain_values.values()))
    return tensor_from_proto(value)


def _constant_of_shape(shape: Tensor, value: Any = None) -> Tensor:
    fill_value = 0.0 if value is None else tensor_from_proto(value)[0]
    return tf.fill(shape, fill_value)


def _cast(x: Tensor, to: int, saturate: int = 1, round_mode: str = "up") -> Tensor:
    """Translates Cast. The last two attributes concern only tiny floats, which are refused."""
    return tf.cast(x, dtype_from_onnx(to))


def _cast_like(x: Tensor, like: Tensor, saturate: int = 1, round_mode: str = "up") -> Tensor:
    return tf.cast(x, like.dtype)


# Arithmetic.


def _divide(a: Tensor, b: Tensor) -> Tensor:
    """Translates Div, which rounds a quotient of integers toward zero."""
    return a / b if a.dtype.is_floating else tf.truncatediv(a, b)


def _modulo(a: Tensor, b: Tensor, fmod: int = 0) -> Tensor:
    """Translates Mod. The remainder has the sign of `b`, or with `fmod` that of `a`."""
    return tf.truncatemod(a, b) if fmod else a % b


def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    # ReLU6 is exported as a Clip. It is restored, so that its derivative can be smoothed.
    if x.dtype.is_floating and (static_value(min), static_value(max)) == (0, 6):
        return tf.nn.relu6(x)
    if min is not None:
        x = tf.maximum(x, min)
    if max is not None:
        x = tf.minimum(x, max)
    return x


def _variadic(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    """Returns an operator that combines any number of inputs, from left to right."""
    return lambda *inputs: functools.reduce(combine, inputs)


def _mean(*inputs: Tensor) -> Tensor:
    return functools.reduce(operator.add, inputs) / len(inputs)


# Reductions and rankings.


def _reduction(reduce: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Returns the operator, such as ReduceSum, that corresponds to a TensorFlow reduction."""

    def reduced(
        x: Tensor, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Tensor:
        static_axes = static_value(axes)
        if static_axes:
            return reduce(x, static_axes, keepdims=bool(keepdims))
        if noop_with_empty_axes:
            # Each value is reduced by itself, which for ReduceL2 still gives its magnitude.
            return reduce(x[..., None], -1)
        return reduce(x, None, keepdims=bool(keepdims))

    return reduced


def _arg_reduction(find_index: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Returns the operator that corresponds to `tf.argmax` or `tf.argmin`."""

    def index_of(x: Tensor, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Tensor:
        require_supported("select_last_index", select_last_index, 0)
        indices = find_index(x, axis)
        return tf.expand_dims(indices, axis) if keepdims else indices

    return index_of


def _top_k(x: Tensor, k: Any, axis: int = -1, largest: int = 1, sorted: int = 1) -> list[Tensor]:
    """Translates TopK, which returns values and indices. They are sorted whatever `sorted` says."""
    # TensorFlow finds only the largest values, and only along the last axis.
    sign = 1 if largest else -1
    swapaxes = tf.experimental.numpy.swapaxes
    values, indices = tf.math.top_k(sign * swapaxes(x, axis, -1), _static_int(k))
    return [sign * swapaxes(values, axis, -1), tf.cast(swapaxes(indices, axis, -1), tf.int64)]


def _one_hot(indices: Tensor, depth: Tensor, values: Tensor, axis: int = -1) -> Tensor:
    """Translates OneHot. `values` is [off, on], and a negative index counts from the end."""
    size = _static_int(depth)
    indices = tf.cast(indices, tf.int64)
    indices = tf.where(indices < 0, indices + size, indices)
    return tf.one_hot(indices, size, on_value=values[1], off_value=values[0], axis=axis)


# Shapes and indexing.


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    """Translates Reshape. A size of 0 keeps the input's size on that axis, unless `allowzero`."""
    static_shape = tf.get_static_value(shape)
    if static_shape is not None and (static_shape != 0).all():
        return tf.reshape(x, shape)
    # The input's shape is padded or cut to the new rank, so that the two can be merged.
    new_rank = shape.shape[0]
    input_shape = tf.pad(tf.shape(x, tf.int64), [[0, new_rank]])[:new_rank]
    if not allowzero:
        shape = tf.where(shape == 0, input_shape, shape)
    return tf.reshape(x, shape)


def _flatten(x: Tensor, axis: int = 1) -> Tensor:
    """Translates Flatten, which makes a matrix whose rows are the axes before `axis`."""
    num_rows = tf.reduce_prod(tf.shape(x)[:axis])
    return tf.reshape(x, [num_rows, -1])


def _unsqueeze(x: Tensor, axes: Any) -> Tensor:
    """Translates Unsqueeze. The `axes` are positions in the output, so they are added in order."""
    new_axes = np.ravel(static_value(axes)).tolist()
    output_rank = x.shape.rank + len(new_axes)
    for axis in sorted(axis % output_rank for axis in new_axes):
        x = tf.expand_dims(x, axis)
    return x


def _slice(x: Tensor, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Tensor:
    """Translates Slice. The bounds may be computed, but the axes and steps must be constant."""
    slices = [slice(None)] * x.shape.rank
    num_sliced_axes = len(starts)
    starts = _clip_slice_bounds(starts)
    ends = _clip_slice_bounds(ends)
    axes = static_value(axes) or range(num_sliced_axes)
    steps = static_value(steps) or [1] * num_sliced_axes
    for index, axis in enumerate(axes):
        step = tf.constant(steps[index], tf.int64)
        slices[axis] = slice(starts[index], ends[index], step)
    return x[tuple(slices)]


def _clip_slice_bounds(bounds: Any) -> Tensor:
    return tf.clip_by_value(tf.cast(bounds, tf.int64), -_MAX_SLICE_BOUND, _MAX_SLICE_BOUND)


def _gather(x: Tensor, indices: Tensor, axis: int = 0) -> Tensor:
    """Translates Gather. Negative indices count from the end, provided that they are constant."""
    static_indices = tf.get_static_value(indices)
    if static_indices is not None and (static_indices < 0).any():
        indices %= tf.shape(x, indices.dtype)[axis]
    return tf.gather(x, indices, axis=axis)


def _split(x: Tensor, split: Any = None, *, axis: int = 0, num_outputs: int) -> list[Tensor]:
    """Translates Split into parts of the sizes in `split`, or else into equal parts."""
    sizes = static_value(split)
    if sizes:
        return list(tf.split(x, sizes, axis))
    return list(tf.split(x, num_outputs, axis))


def _pad(
    x: Tensor, pads: Any, value: Any = None, axes: Any = None, mode: str = "constant"
) -> Tensor:
    """Translates Pad. `pads` lists the padding before each axis, and then that after each."""
    padding = np.zeros((x.shape.rank, 2), int)
    before_and_after = np.reshape(static_value(pads), (2, -1)).T
    padded_axes = static_value(axes)
    if padded_axes:
        padding[padded_axes] = before_and_after
    else:
        padding[:] = before_and_after
    if mode == "constant":
        fill_value = np.ravel(static_value(value) or 0)[0].item()
        return tf.pad(x, padding, constant_values=fill_value)
    # NumPy has ONNX's other modes under the same names, so it pads the indices of a gather.
    for axis in np.flatnonzero(padding.any(axis=1)):
        indices = np.pad(np.arange(x.shape[axis]), padding[axis], mode)  # type: ignore[call-overload]
        x = tf.gather(x, indices, axis=axis)
    return x


def _expand(x: Tensor, shape: Tensor) -> Tensor:
    """Translates Expand, which broadcasts the input and the shape against each other."""
    return tf.broadcast_to(x, tf.broadcast_dynamic_shape(tf.shape(x, shape.dtype), shape))


OPERATORS: Operators = {
    # Constants and types.
    "Constant": _constant,
    "ConstantOfShape": _constant_of_shape,
    "Range": tf.range,
    "Identity": tf.identity,
    "Cast": _cast,
    "CastLike": _cast_like,
    # Arithmetic.
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": _divide,
    "Mod": _modulo,
    "Pow": lambda a, b: a ** tf.cast(b, a.dtype),
    "Neg": operator.neg,
    "Abs": tf.abs,
    "Sqrt": tf.sqrt,
    "Reciprocal": tf.math.reciprocal,
    "Exp": tf.exp,
    "Log": tf.math.log,
    "Erf": tf.math.erf,
    "Sin": tf.sin,
    "Cos": tf.cos,
    "Floor": tf.floor,
    "Ceil": tf.math.ceil,
    "Round": tf.round,
    "Sign": tf.sign,
    "Clip": _clip,
    "Sum": _variadic(operator.add),
    "Min": _variadic(tf.minimum),
    "Max": _variadic(tf.maximum),
    "Mean": _mean,
    "Einsum": lambda *inputs, equation: tf.einsum(equation, *inputs),
    # Comparisons and logic.
    "Equal": tf.equal,
    "Greater": tf.greater,
    "GreaterOrEqual": tf.greater_equal,
    "Less": tf.less,
    "LessOrEqual": tf.less_equal,
    "IsNaN": tf.math.is_nan,
    "And": tf.logical_and,
    "Or": tf.logical_or,
    "Not": tf.logical_not,
    "Where": tf.where,
    # Reductions and rankings.
    "ReduceMean": _reduction(tf.reduce_mean),
    "ReduceSum": _reduction(tf.reduce_sum),
    "ReduceProd": _reduction(tf.reduce_prod),
    "ReduceMax": _reduction(tf.reduce_max),
    "ReduceMin": _reduction(tf.reduce_min),
    "ReduceL2": _reduction(tf.math.reduce_euclidean_norm),
    "ReduceLogSumExp": _reduction(tf.reduce_logsumexp),
    "ArgMax": _arg_reduction(tf.argmax),
    "ArgMin": _arg_reduction(tf.argmin),
    "TopK": _top_k,
    "OneHot": _one_hot,
    # Shapes and indexing.
    "Shape": lambda x, start=0, end=None: tf.shape(x, tf.int64)[start:end],
    "Size": lambda x: tf.size(x, tf.int64),
    "Reshape": _reshape,
    "Flatten": _flatten,
    "Squeeze": lambda x, axes=None: tf.squeeze(x, static_value(axes)),
    "Unsqueeze": _unsqueeze,
    "Transpose": lambda x, perm=None: tf.transpose(x, perm),
    "Concat": lambda *inputs, axis: tf.concat(inputs, axis),
    "Split": _split,
    "Slice": _slice,
    "Gather": _gather,
    "Expand": _expand,
    "Tile": tf.tile,
    "Pad": _pad,
}
