"""ONNX's operators for the layers of a network. Maps of features have their channels first."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.translation.resizing import resize, upsample
from prgf_tf.classifiers.translation.tensors import Operators, Tensor, known, require


def _on_channels_last(layer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    def turned(x: Tensor, *more: Any, **settings: Any) -> Tensor:
        return tf.transpose(layer(tf.transpose(x, [0, 2, 3, 1]), *more, **settings), [0, 3, 1, 2])

    return turned


def _margins(
    x: Tensor, window: Any, strides: Any, pads: Sequence[int], auto_pad: str
) -> np.ndarray:
    """Returns the padding before and after each axis."""
    require("auto_pad", auto_pad, "", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    margins, sizes = np.reshape(pads, (2, 2)).T, np.array(x.shape[1:3])
    if auto_pad.startswith("SAME"):
        total = ((-(-sizes // strides) - 1) * strides + window - sizes).clip(0)
        before = (total + (auto_pad == "SAME_LOWER")) // 2
        margins = np.stack([before, total - before], axis=1)
    return np.pad(margins, [[1, 1], [0, 0]])


def _dilated(kernel: Tensor, dilations: Sequence[int]) -> Tensor:
    """Returns the kernel with zeros between its values.

    TensorFlow's own dilations do not combine with strides, and may fold an image into the batch.
    """
    for axis, dilation in enumerate(dilations):
        if dilation > 1:
            places = np.arange((kernel.shape[axis] - 1) * dilation + 1)
            is_kept = (places % dilation == 0).reshape(-1, *[1] * (3 - axis))
            kernel = tf.gather(kernel, places // dilation, axis=axis) * is_kept.astype(np.float32)
    return kernel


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
    kernel = _dilated(tf.transpose(kernel, [2, 3, 1, 0]), dilations)
    margins = _margins(x, np.array(kernel.shape[:2]), strides, pads, auto_pad)
    x, steps = tf.pad(x, margins) if margins.any() else x, [1, *strides, 1]
    if group == x.shape[3] > 1 and strides[0] == strides[1]:
        kernel = tf.reshape(kernel, [*kernel.shape[:2], group, -1])
        x = tf.nn.depthwise_conv2d(x, kernel, steps, "VALID")
    else:  # on a CPU, TensorFlow's own groups have no gradient
        pairs = zip(tf.split(x, group, 3), tf.split(kernel, group, 3), strict=True)
        x = tf.concat([tf.nn.conv2d(*pair, steps, "VALID") for pair in pairs], 3)
    return x if bias is None else tf.nn.bias_add(x, bias)


def _pool(
    is_mean: bool,
    x: Tensor,
    *,
    kernel_shape: Sequence[int],
    strides: Sequence[int] = (1, 1),
    dilations: Sequence[int] = (1, 1),
    pads: Sequence[int] = (0, 0, 0, 0),
    auto_pad: str = "",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    storage_order: int = 0,  # of the indices, which are refused
) -> Tensor:
    window = (np.array(kernel_shape) - 1) * dilations + 1
    margins, beyond = _margins(x, window, strides, pads, auto_pad), np.zeros((4, 2), int)
    is_dilated = max(dilations) > 1
    if auto_pad.startswith("SAME") and (is_dilated or (window < strides).any()):
        raise ValueError(f"ONNX Runtime departs from the standard for such a {auto_pad} window")
    if ceil_mode:
        sizes = np.array(x.shape[1:3]) + margins[1:3].sum(axis=1)
        beyond[1:3, 1] = (window - sizes) % strides
        last_start = sizes + beyond[1:3, 1] - window
        beyond[1:3, 1] *= last_start < sizes - margins[1:3, 1]

    def pool(padded: Tensor) -> Tensor:
        if not is_dilated:
            plain = tf.nn.avg_pool2d if is_mean else tf.nn.max_pool2d
            return plain(padded, kernel_shape, strides, "VALID")
        rows, columns = np.array(padded.shape[1:3]) - window + 1
        shifted = [
            padded[:, top : top + rows : strides[0], left : left + columns : strides[1]]
            for top in range(0, window[0], dilations[0])
            for left in range(0, window[1], dilations[1])
        ]
        return (tf.reduce_mean if is_mean else tf.reduce_max)(tf.stack(shifted, -1), -1)

    if not is_mean:
        return pool(tf.pad(x, margins + beyond, constant_values=x.dtype.min))
    counted = tf.pad(tf.ones([1, *x.shape[1:3], 1]), margins, constant_values=count_include_pad)
    return pool(tf.pad(x, margins + beyond)) / pool(tf.pad(counted, beyond))


def over_maps(reduce: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
    return lambda x: reduce(x, list(range(2, x.shape.rank)), keepdims=True)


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
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    *,
    epsilon: float = 1e-5,
    momentum: float = 0.9,  # it acts only in training
    spatial: int = 1,
    training_mode: int = 0,
) -> Tensor:
    require("spatial", spatial, 1)
    require("training_mode", training_mode, 0)
    factor = scale * tf.math.rsqrt(variance + epsilon)
    return x * _by_channel(factor, x) + _by_channel(bias - mean * factor, x)


def _standardised(x: Tensor, first_axis: int, epsilon: float) -> Tensor:
    axes = list(range(x.shape.rank))[first_axis:]
    centred = x - tf.reduce_mean(x, axes, keepdims=True)
    return centred * tf.math.rsqrt(tf.reduce_mean(centred**2, axes, keepdims=True) + epsilon)


def _layer_normalise(
    x: Tensor,
    scale: Tensor,
    bias: Any = None,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,
) -> Tensor:
    """`stash_type` is the precision of the statistics, which is float32 here."""
    return _standardised(x, axis, epsilon) * scale + (0.0 if bias is None else bias)


def _instance_normalise(x: Tensor, scale: Tensor, bias: Tensor, epsilon: float = 1e-5) -> Tensor:
    return _standardised(x, 2, epsilon) * _by_channel(scale, x) + _by_channel(bias, x)


def _local_response(
    x: Tensor, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0
) -> Tensor:
    if size % 2 == 0:
        raise ValueError(f"size={size} is not supported")
    return tf.nn.local_response_normalization(x, size // 2, bias, alpha / size, beta)


def _hard_sigmoid(x: Tensor, alpha: float = 0.2, beta: float = 0.5) -> Tensor:
    return tf.clip_by_value(alpha * x + beta, 0.0, 1.0)


def _dropout(x: Tensor, ratio: Any = None, training_mode: Any = None, seed: int = 0) -> Tensor:
    require("training_mode", known(training_mode), None, False)
    return tf.identity(x)


def _elu(x: Tensor, alpha: float = 1.0) -> Tensor:
    return tf.nn.relu(x) + alpha * tf.math.expm1(tf.minimum(x, 0.0))


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    require("approximate", approximate, "none", "tanh")
    return tf.nn.gelu(x, approximate == "tanh")


def _over_later_axes(softmax: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    """Returns a softmax over `axis` and all the axes after it together."""

    def flattened(x: Tensor, axis: int = 1) -> Tensor:
        if axis % x.shape.rank == x.shape.rank - 1:
            return softmax(x)
        rows = tf.reshape(x, tf.concat([tf.shape(x)[:axis], [-1]], 0))
        return tf.reshape(softmax(rows), tf.shape(x))

    return flattened


OPERATORS: Operators = {
    "Conv": convolve,
    "MaxPool": _on_channels_last(functools.partial(_pool, False)),
    "AveragePool": _on_channels_last(functools.partial(_pool, True)),
    "GlobalAveragePool": over_maps(tf.reduce_mean),
    "GlobalMaxPool": over_maps(tf.reduce_max),
    "Resize": resize,
    "Upsample": upsample,
    "Gemm": gemm,
    "MatMul": lambda a, b: tf.matmul(a, b),
    "BatchNormalization": _batch_normalise,
    "LayerNormalization": _layer_normalise,
    "InstanceNormalization": _instance_normalise,
    "LpNormalization": lambda x, axis=-1, p=2: x / tf.norm(x, p, axis, keepdims=True),
    "LRN": _on_channels_last(_local_response),
    "Dropout": _dropout,
    "Relu": tf.nn.relu,
    "LeakyRelu": lambda x, alpha=0.01: tf.nn.leaky_relu(x, alpha),
    "PRelu": lambda x, slope: tf.nn.relu(x) - slope * tf.nn.relu(-x),
    "Elu": _elu,
    "Selu": lambda x, alpha=1.67326319, gamma=1.05070102: gamma * _elu(x, alpha),
    "Gelu": _gelu,
    "Mish": lambda x: x * tf.tanh(tf.nn.softplus(x)),
    "Softplus": tf.nn.softplus,
    "Sigmoid": tf.sigmoid,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, 1 / 6),
    "Tanh": tf.tanh,
    "Softmax": lambda x, axis=-1: tf.nn.softmax(x, axis),
    "LogSoftmax": lambda x, axis=-1: tf.nn.log_softmax(x, axis),
}
# For operators that once meant something else: the opset that changed them, and what held before.
EARLIER_OPERATORS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    "Resize": (11, upsample),
    "Softmax": (13, _over_later_axes(tf.nn.softmax)),
    "LogSoftmax": (13, _over_later_axes(tf.nn.log_softmax)),
}
