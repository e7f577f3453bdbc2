"""ONNX's operators for arithmetic and shapes. Parameters are named as its attributes are."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import onnx
import tensorflow as tf

Operators = dict[str, Callable[..., Any]]
Tensor: TypeAlias = tf.Tensor
_USUAL_FLOATS = tf.float16, tf.bfloat16, tf.float32, tf.float64


def require(name: str, value: Any, *understood: Any) -> None:
    """Refuses any other value of an attribute than those that the translation understands."""
    if value not in understood:
        raise ValueError(f"{name}={value!r} is not supported")


def widened(values: Any) -> Tensor:
    """All floats are computed as float32."""
    values = tf.convert_to_tensor(values)
    return tf.cast(values, tf.float32) if values.dtype.is_floating else values


def constant(proto: Any) -> Tensor:
    return widened(onnx.numpy_helper.to_array(proto))


def known(values: Any) -> Any:
    """A tensor that stands for a setting, as Python's numbers."""
    return tf.get_static_value(values).tolist() if tf.is_tensor(values) else values


def _constant(value: Any = None, **plain: Any) -> Tensor:
    for name in plain:
        require("attribute", name, "value_float", "value_floats", "value_int", "value_ints")
    return widened(np.array(*plain.values())) if plain else constant(value)


def _filled(shape: Tensor, value: Any = None) -> Tensor:
    return tf.fill(shape, 0.0 if value is None else constant(value)[0])


def dtype_of(number: int) -> tf.DType:
    """Returns the type that ONNX's number stands for, and float32 for any of the usual floats."""
    dtype = tf.as_dtype(onnx.helper.tensor_dtype_to_np_dtype(number))
    if dtype in _USUAL_FLOATS:
        return tf.float32
    if not (dtype.is_integer or dtype.is_bool):
        raise ValueError(f"the type {dtype.name} is not supported")
    return dtype


def _cast(x: Tensor, to: int, saturate: int = 1, round_mode: str = "up") -> Tensor:
    """The last two attributes concern only floats of 8 bits or fewer, which are refused."""
    return tf.cast(x, dtype_of(to))


def _clip(x: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if x.dtype.is_floating and (known(min), known(max)) == (0, 6):
        return tf.nn.relu6(x)  # its derivative gets smoothed
    x = x if min is None else tf.maximum(x, min)
    return x if max is None else tf.minimum(x, max)


def _reduction(reduce: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def reduced(
        x: Tensor, axes: Any = None, keepdims: int = 1, noop_with_empty_axes: int = 0
    ) -> Tensor:
        if not known(axes) and noop_with_empty_axes:  # each value is reduced by itself
            return reduce(x[..., None], -1)
        return reduce(x, known(axes) or None, keepdims=bool(keepdims))

    return reduced


def _place_of(best: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def place(x: Tensor, axis: int = 0, keepdims: int = 1, select_last_index: int = 0) -> Tensor:
        require("select_last_index", select_last_index, 0)
        return tf.expand_dims(best(x, axis), axis) if keepdims else best(x, axis)

    return place


def _top_k(x: Tensor, k: Any, axis: int = -1, largest: int = 1, sorted: int = 1) -> list[Tensor]:
    sign, swap = 1 if largest else -1, tf.experimental.numpy.swapaxes
    values, places = tf.math.top_k(sign * swap(x, axis, -1), int(np.ravel(known(k))[0]))
    return [sign * swap(values, axis, -1), tf.cast(swap(places, axis, -1), tf.int64)]


def _one_hot(places: Tensor, depth: Tensor, values: Tensor, axis: int = -1) -> Tensor:
    count = int(np.ravel(known(depth))[0])
    places = tf.cast(places, tf.int64)
    return tf.one_hot(
        tf.where(places < 0, places + count, places), count, values[1], values[0], axis
    )


def _reshape(x: Tensor, shape: Tensor, allowzero: int = 0) -> Tensor:
    """A size of 0 keeps that of the input."""
    if (sizes := tf.get_static_value(shape)) is not None and sizes.all():
        return tf.reshape(x, shape)
    before = tf.pad(tf.shape(x, tf.int64), [[0, shape.shape[0]]])[: shape.shape[0]]
    return tf.reshape(x, shape if allowzero else tf.where(shape == 0, before, shape))


def _flatten(x: Tensor, axis: int = 1) -> Tensor:
    return tf.reshape(x, [tf.reduce_prod(tf.shape(x)[:axis]), -1])


def _unsqueeze(x: Tensor, axes: Any) -> Tensor:
    axes = np.ravel(known(axes)).tolist()
    return functools.reduce(tf.expand_dims, sorted(a % (x.shape.rank + len(axes)) for a in axes), x)


def _slice(x: Tensor, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Tensor:
    cuts, count, far = [slice(None)] * x.shape.rank, len(starts), 2**30
    starts, ends = (tf.clip_by_value(tf.cast(each, tf.int64), -far, far) for each in (starts, ends))
    for index, axis in enumerate(known(axes) or range(count)):
        step = tf.constant((known(steps) or [1] * count)[index], tf.int64)
        cuts[axis] = slice(starts[index], ends[index], step)
    return x[tuple(cuts)]


def _gather(x: Tensor, places: Tensor, axis: int = 0) -> Tensor:
    if (fixed := tf.get_static_value(places)) is not None and (fixed < 0).any():
        places %= tf.shape(x, places.dtype)[axis]
    return tf.gather(x, places, axis=axis)


def _split(x: Tensor, split: Any = None, *, axis: int = 0, num_outputs: int) -> list[Tensor]:
    return list(tf.split(x, known(split) or num_outputs, axis))


def _pad(
    x: Tensor, pads: Any, value: Any = None, axes: Any = None, mode: str = "constant"
) -> Tensor:
    margins = np.zeros((x.shape.rank, 2), int)
    margins[known(axes) or slice(None)] = np.reshape(known(pads), (2, -1)).T
    if mode == "constant":
        return tf.pad(x, margins, constant_values=np.ravel(known(value) or 0)[0].item())
    for axis in np.flatnonzero(margins.any(axis=1)):
        x = tf.gather(x, np.pad(np.arange(x.shape[axis]), margins[axis], mode), axis=axis)  # type: ignore[call-overload]
    return x


def _expand(x: Tensor, shape: Tensor) -> Tensor:
    return tf.broadcast_to(x, tf.broadcast_dynamic_shape(tf.shape(x, shape.dtype), shape))


def _of_several(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    return lambda *parts: functools.reduce(combine, parts)


OPERATORS: Operators = {
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "Range": tf.range,
    "Identity": tf.identity,
    "Cast": _cast,
    "CastLike": lambda x, like, saturate=1, round_mode="up": tf.cast(x, like.dtype),
    "Add": operator.add,
    "Sub": operator.sub,
    "Mul": operator.mul,
    "Div": lambda a, b: a / b if a.dtype.is_floating else tf.truncatediv(a, b),
    "Mod": lambda a, b, fmod=0: tf.truncatemod(a, b) if fmod else a % b,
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
    "Sum": _of_several(operator.add),
    "Min": _of_several(tf.minimum),
    "Max": _of_several(tf.maximum),
    "Mean": lambda *parts: functools.reduce(operator.add, parts) / len(parts),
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
    "ReduceMean": _reduction(tf.reduce_mean),
    "ReduceSum": _reduction(tf.reduce_sum),
    "ReduceProd": _reduction(tf.reduce_prod),
    "ReduceMax": _reduction(tf.reduce_max),
    "ReduceMin": _reduction(tf.reduce_min),
    "ReduceL2": _reduction(tf.math.reduce_euclidean_norm),
    "ReduceLogSumExp": _reduction(tf.reduce_logsumexp),
    "ArgMax": _place_of(tf.argmax),
    "ArgMin": _place_of(tf.argmin),
    "TopK": _top_k,
    "OneHot": _one_hot,
    "Einsum": lambda *parts, equation: tf.einsum(equation, *parts),
    "Shape": lambda x, start=0, end=None: tf.shape(x, tf.int64)[start:end],
    "Size": lambda x: tf.size(x, tf.int64),
    "Reshape": _reshape,
    "Flatten": _flatten,
    "Squeeze": lambda x, axes=None: tf.squeeze(x, known(axes)),
    "Unsqueeze": _unsqueeze,
    "Transpose": lambda x, perm=None: tf.transpose(x, perm),
    "Concat": lambda *parts, axis: tf.concat(parts, axis),
    "Split": _split,
    "Slice": _slice,
    "Gather": _gather,
    "Expand": _expand,
    "Tile": tf.tile,
    "Pad": _pad,
}
