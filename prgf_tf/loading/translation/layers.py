"""ONNX's operators for the layers of a network. Maps of features have their channels first."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
import tensorflow as tf
from onnx.reference import ReferenceEvaluator

from prgf_tf.loading.translation.tensors import Operators, Tensor


def _on_channels_last(layer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def turned(x: Tensor, *more: Any, **settings: Any) -> Tensor:
        return tf.transpose(layer(tf.transpose(x, [0, 2, 3, 1]), *more, **settings), [0, 3, 1, 2])

    return turned


def _margins(
    x: Tensor, window: Any, strides: Any, pads: Sequence[int], auto_pad: str
) -> np.ndarray:
    """Before and after each axis."""
    margins, sizes = np.reshape(pads, (2, 2)).T, np.array(x.shape[1:3])
    if auto_pad.startswith("SAME"):
        total = ((-(-sizes // strides) - 1) * strides + window - sizes).clip(0)
        before = (total + (auto_pad == "SAME_LOWER")) // 2
        margins = np.stack([before, total - before], axis=1)
    return np.pad(margins, [[1, 1], [0, 0]])


@_on_channels_last
def convolve(
    x: Tensor,
    kernel: Tensor,
    bias: Tensor | None = None,
    *,
    strides: Sequence[int] = (1, 1),
    dilations: Sequence[int] = (1, 1),
    pads: Sequence[int] = (0, 0, 0, 0),
    auto_pad: str = "",
    group: int = 1,
    kernel_shape: Any = None,
) -> Tensor:
    window = (np.array(kernel.shape[2:]) - 1) * dilations + 1
    margins, kernel = (
        _margins(x, window, strides, pads, auto_pad),
        tf.transpose(kernel, [2, 3, 1, 0]),
    )
    x, steps = tf.pad(x, margins) if margins.any() else x, [1, *strides, 1]
    if group == x.shape[3] > 1 and strides[0] == strides[1]:
        kernel = tf.reshape(kernel, [*kernel.shape[:2], group, -1])
        x = tf.nn.depthwise_conv2d(x, kernel, steps, "VALID", dilations=dilations)
    else:  # on a CPU, TensorFlow's own groups have no gradient
        pairs = zip(tf.split(x, group, 3), tf.split(kernel, group, 3), strict=True)
        x = tf.concat([tf.nn.conv2d(*p, steps, "VALID", dilations=dilations) for p in pairs], 3)
    return x if bias is None else tf.nn.bias_add(x, bias)


def _pool(
    is_mean: bool,
    x: Tensor,
    *,
    kernel_shape: Sequence[int],
    strides: Sequence[int] = (1, 1),
    pads: Sequence[int] = (0, 0, 0, 0),
    auto_pad: str = "",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    **_: Any,
) -> Tensor:
    margins, beyond = _margins(x, kernel_shape, strides, pads, auto_pad), np.zeros((4, 2), int)
    if ceil_mode:
        sizes = np.array(x.shape[1:3]) + margins[1:3].sum(axis=1)
        beyond[1:3, 1] = (kernel_shape - sizes) % strides
        last_start = sizes + beyond[1:3, 1] - kernel_shape
        beyond[1:3, 1] *= last_start < sizes - margins[1:3, 1]
    if not is_mean:
        padded = tf.pad(x, margins + beyond, constant_values=x.dtype.min)
        return tf.nn.max_pool2d(padded, kernel_shape, strides, "VALID")
    counted = tf.pad(tf.ones([1, *x.shape[1:3], 1]), margins, constant_values=count_include_pad)
    total, count = (
        tf.nn.avg_pool2d(each, kernel_shape, strides, "VALID")
        for each in (tf.pad(x, margins + beyond), tf.pad(counted, beyond))
    )
    return total / count


def over_maps(reduce: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: reduce(x, list(range(2, x.shape.rank)), keepdims=True)


def _resize(
    x: Tensor, roi: Any = None, scales: Any = None, sizes: Any = None, axes: Any = None, **how: Any
) -> Tensor:
    """Resizing is linear along each axis, so ONNX's reference gives its matrix from a unit one."""
    if scales is None and sizes is None:  # as in the first opsets
        scales, how = roi, how | {"coordinate_transformation_mode": "asymmetric"}
        how["nearest_mode"] = "floor"
    has_scales = scales is not None and len(scales) > 0
    wanted = tf.get_static_value(scales if has_scales else sizes, partial=True)
    node = onnx.helper.make_node("Resize", ["x", "", *[""] * (not has_scales), "to"], ["y"], **how)
    for axis, to in zip(axes or range(x.shape.rank), wanted, strict=True):
        if axis and to != (1 if has_scales else x.shape[axis]):
            to = np.array([1, to], "f") if has_scales else np.array([x.shape[axis], to])
            unit = np.eye(x.shape[axis], dtype=np.float32)
            (matrix,) = ReferenceEvaluator(node).run(None, {"x": unit, "to": to})  # type: ignore[str-unpack, misc]
            x = tf.experimental.numpy.moveaxis(tf.tensordot(x, matrix, [[axis], [0]]), -1, axis)
    return x


def gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
) -> Tensor:
    product = alpha * tf.matmul(a, b, bool(transA), bool(transB))
    return product if c is None else product + beta * c


def _by_channel(values: Tensor, like: Tensor) -> Tensor:
    return tf.reshape(values, [-1, *[1] * (like.shape.rank - 2)])


def _batch_normalise(
    x: Tensor, scale: Tensor, bias: Tensor, mean: Tensor, variance: Tensor, **settings: Any
) -> Tensor:
    factor = scale * tf.math.rsqrt(variance + settings.get("epsilon", 1e-5))
    return x * _by_channel(factor, x) + _by_channel(bias - mean * factor, x)


def _standardised(x: Tensor, first_axis: int, epsilon: float) -> Tensor:
    axes = list(range(x.shape.rank))[first_axis:]
    centred = x - tf.reduce_mean(x, axes, keepdims=True)
    return centred * tf.math.rsqrt(tf.reduce_mean(centred**2, axes, keepdims=True) + epsilon)


def _layer_normalise(
    x: Tensor, scale: Tensor, bias: Any = None, axis: int = -1, epsilon: float = 1e-5, **_: Any
) -> Tensor:
    return _standardised(x, axis, epsilon) * scale + (0.0 if bias is None else bias)


def _instance_normalise(x: Tensor, scale: Tensor, bias: Tensor, epsilon: float = 1e-5) -> Tensor:
    return _standardised(x, 2, epsilon) * _by_channel(scale, x) + _by_channel(bias, x)


def _local_response(
    x: Tensor, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0
) -> Tensor:
    return tf.nn.local_response_normalization(x, size // 2, bias, alpha / size, beta)


def _hard_sigmoid(x: Tensor, alpha: float = 0.2, beta: float = 0.5) -> Tensor:
    return tf.clip_by_value(alpha * x + beta, 0.0, 1.0)


OPERATORS: Operators = {
    "Conv": convolve,
    "MaxPool": _on_channels_last(functools.partial(_pool, False)),
    "AveragePool": _on_channels_last(functools.partial(_pool, True)),
    "GlobalAveragePool": over_maps(tf.reduce_mean),
    "GlobalMaxPool": over_maps(tf.reduce_max),
    "Resize": _resize,
    "Upsample": _resize,
    "Gemm": gemm,
    "MatMul": lambda a, b: tf.matmul(a, b),
    "BatchNormalization": _batch_normalise,
    "LayerNormalization": _layer_normalise,
    "InstanceNormalization": _instance_normalise,
    "LpNormalization": lambda x, axis=-1, p=2: x / tf.norm(x, p, axis, keepdims=True),
    "LRN": _on_channels_last(_local_response),
    "Dropout": lambda x, *_, **__: tf.identity(x),
    "Relu": tf.nn.relu,
    "LeakyRelu": lambda x, alpha=0.01: tf.nn.leaky_relu(x, alpha),
    "PRelu": lambda x, slope: tf.nn.relu(x) - slope * tf.nn.relu(-x),
    "Elu": lambda x, alpha=1.0: tf.nn.relu(x) + alpha * tf.math.expm1(tf.minimum(x, 0.0)),
    "Selu": lambda x, **_: tf.nn.selu(x),
    "Gelu": lambda x, approximate="none": tf.nn.gelu(x, approximate == "tanh"),
    "Mish": lambda x: x * tf.tanh(tf.nn.softplus(x)),
    "Softplus": tf.nn.softplus,
    "Sigmoid": tf.sigmoid,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, 1 / 6),
    "Tanh": tf.tanh,
    "Softmax": lambda x, axis=-1: tf.nn.softmax(x, axis),
    "LogSoftmax": lambda x, axis=-1: tf.nn.log_softmax(x, axis),
}
