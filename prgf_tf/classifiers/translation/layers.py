"""Translates ONNX's operators for layers: convolutions, pooling, normalisation and activations.

`OPERATORS`, at the end, lists them. Each function takes a node's inputs by position, and its
attributes under ONNX's names and with ONNX's defaults. Feature maps have ONNX's layout, which is
[images, channels, height, width], except within a function marked `_on_channels_last`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.translation.conversions import (
    Operators,
    Tensor,
    require_supported,
    static_value,
)
from prgf_tf.classifiers.translation.resizing import resize, upsample

# These are the axes of height and width when the channels are last.
_SPATIAL_AXES = slice(1, 3)


def _on_channels_last(layer: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wraps a layer that needs its channels last, so that it takes and returns ONNX's layout."""

    def transposed(x: Tensor, *inputs: Any, **attributes: Any) -> Tensor:
        output = layer(tf.transpose(x, [0, 2, 3, 1]), *inputs, **attributes)
        return tf.transpose(output, [0, 3, 1, 2])

    return transposed


def _window_padding(
    x: Tensor, window: np.ndarray, strides: Any, pads: Sequence[int], auto_pad: str
) -> np.ndarray:
    """Returns the padding before and after each axis of `x`, as the [4, 2] array of `tf.pad`.

    `x` has its channels last, and `window` is the height and width that a kernel spans.
    """
    require_supported("auto_pad", auto_pad, "", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER")
    spatial_padding = np.reshape(pads, (2, 2)).T  # ONNX lists top, left, bottom and right.
    sizes = np.array(x.shape[_SPATIAL_AXES])
    if auto_pad.startswith("SAME"):
        output_sizes = -(-sizes // strides)  # This division rounds up.
        total = ((output_sizes - 1) * strides + window - sizes).clip(0)
        # An odd total has its extra row or column at the start for SAME_LOWER, and else at the end.
        before = (total + 1) // 2 if auto_pad == "SAME_LOWER" else total // 2
        spatial_padding = np.stack([before, total - before], axis=1)
    return np.pad(spatial_padding, [[1, 1], [0, 0]])  # The batch and the channels get none.


# Convolutions and matrix products.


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
    kernel_shape: Any = None,  # The kernel itself shows this.
) -> Tensor:
    """Translates Conv in two dimensions. The kernel is [outputs, inputs / group, height, width]."""
    kernel = _dilate_kernel(tf.transpose(kernel, [2, 3, 1, 0]), dilations)
    padding = _window_padding(x, np.array(kernel.shape[:2]), strides, pads, auto_pad)
    if padding.any():
        x = tf.pad(x, padding)
    all_strides = [1, *strides, 1]
    is_depthwise = group > 1 and group == x.shape[3]
    if is_depthwise and strides[0] == strides[1]:  # TensorFlow's operation needs equal strides.
        kernel = tf.reshape(kernel, [*kernel.shape[:2], group, -1])
        x = tf.nn.depthwise_conv2d(x, kernel, all_strides, "VALID")
    else:
        # Each group is convolved alone, since TensorFlow's own groups have no gradient on a CPU.
        groups = zip(tf.split(x, group, axis=3), tf.split(kernel, group, axis=3), strict=True)
        outputs = [tf.nn.conv2d(maps, filters, all_strides, "VALID") for maps, filters in groups]
        x = tf.concat(outputs, axis=3)
    return x if bias is None else tf.nn.bias_add(x, bias)


def _dilate_kernel(kernel: Tensor, dilations: Sequence[int]) -> Tensor:
    """Returns a [height, width, inputs, outputs] kernel with zeros between its values.

    TensorFlow's own dilations do not combine with strides, and may fold an image into the batch.
    """
    for axis, dilation in enumerate(dilations):
        if dilation > 1:
            # Each value is repeated, and a mask then turns the repetitions into zeros.
            positions = np.arange((kernel.shape[axis] - 1) * dilation + 1)
            mask_shape = [-1] + [1] * (3 - axis)
            mask = (positions % dilation == 0).reshape(mask_shape).astype(np.float32)
            kernel = tf.gather(kernel, positions // dilation, axis=axis) * mask
    return kernel


def gemm(
    a: Tensor,
    b: Tensor,
    c: Tensor | None = None,
    alpha: float = 1.0,
    beta: float = 1.0,
    transA: int = 0,
    transB: int = 0,
) -> Tensor:
    """Translates Gemm, which is `alpha * a @ b + beta * c`, with `a` or `b` perhaps transposed."""
    product = alpha * tf.matmul(a, b, transpose_a=bool(transA), transpose_b=bool(transB))
    return product if c is None else product + beta * c


# Pooling.


def _pool(
    is_average: bool,
    x: Tensor,
    *,
    kernel_shape: Sequence[int],
    strides: Sequence[int] = (1, 1),
    dilations: Sequence[int] = (1, 1),
    pads: Sequence[int] = (0, 0, 0, 0),
    auto_pad: str = "",
    ceil_mode: int = 0,
    count_include_pad: int = 0,
    storage_order: int = 0,  # It concerns only MaxPool's second output, which is refused.
) -> Tensor:
    """Translates AveragePool or MaxPool in two dimensions. `x` has its channels last."""
    window = (np.array(kernel_shape) - 1) * dilations + 1
    padding = _window_padding(x, window, strides, pads, auto_pad)
    is_dilated = max(dilations) > 1
    if auto_pad.startswith("SAME") and (is_dilated or (window < strides).any()):
        raise ValueError(f"ONNX Runtime departs from the standard for such a {auto_pad} window")
    overhang = np.zeros((4, 2), int)
    if ceil_mode:
        overhang[_SPATIAL_AXES, 1] = _last_window_overhang(x, padding, window, strides)

    def pool(padded: Tensor) -> Tensor:
        if is_dilated:
            reduce = tf.reduce_mean if is_average else tf.reduce_max
            return reduce(_stack_windows(padded, window, strides, dilations), -1)
        plain_pool = tf.nn.avg_pool2d if is_average else tf.nn.max_pool2d
        return plain_pool(padded, kernel_shape, strides, "VALID")

    if not is_average:
        return pool(tf.pad(x, padding + overhang, constant_values=x.dtype.min))
    # An average is divided by the share of its window that counts. The padding counts with
    # `count_include_pad`, and the overhang never does.
    ones = tf.ones([1, *x.shape[_SPATIAL_AXES], 1])
    counted = tf.pad(ones, padding, constant_values=count_include_pad)
    return pool(tf.pad(x, padding + overhang)) / pool(tf.pad(counted, overhang))


def _last_window_overhang(
    x: Tensor, padding: np.ndarray, window: np.ndarray, strides: Any
) -> np.ndarray:
    """Returns the rows and columns by which `ceil_mode`'s last window passes the padded input.

    There is no such window where it would begin after the input's own values.
    """
    spatial_padding = padding[_SPATIAL_AXES]
    padded_sizes = np.array(x.shape[_SPATIAL_AXES]) + spatial_padding.sum(axis=1)
    overhang = (window - padded_sizes) % strides
    last_window_start = padded_sizes + overhang - window
    input_end = padded_sizes - spatial_padding[:, 1]
    return np.where(last_window_start < input_end, overhang, 0)


def _stack_windows(
    x: Tensor, window: np.ndarray, strides: Sequence[int], dilations: Sequence[int]
) -> Tensor:
    """Returns the values in each dilated window along a new last axis, after the channels."""
    rows, columns = np.array(x.shape[_SPATIAL_AXES]) - window + 1
    shifted = []
    for top in range(0, window[0], dilations[0]):
        for left in range(0, window[1], dilations[1]):
            shifted.append(x[:, top : top + rows : strides[0], left : left + columns : strides[1]])
    return tf.stack(shifted, -1)


def global_pool(reduce: Callable[..., Tensor]) -> Callable[[Tensor], Tensor]:
    """Returns an operator that applies `reduce` to all axes after the channels."""

    def pool(x: Tensor) -> Tensor:
        return reduce(x, list(range(2, x.shape.rank)), keepdims=True)

    return pool


# Normalisation.


def _batch_normalisation(
    x: Tensor,
    scale: Tensor,
    bias: Tensor,
    mean: Tensor,
    variance: Tensor,
    *,
    epsilon: float = 1e-5,
    momentum: float = 0.9,  # It acts only in training.
    spatial: int = 1,
    training_mode: int = 0,
) -> Tensor:
    require_supported("spatial", spatial, 1)
    require_supported("training_mode", training_mode, 0)
    factor = scale * tf.math.rsqrt(variance + epsilon)
    return x * _along_channels(factor, x) + _along_channels(bias - mean * factor, x)


def _layer_normalisation(
    x: Tensor,
    scale: Tensor,
    bias: Any = None,
    axis: int = -1,
    epsilon: float = 1e-5,
    stash_type: int = 1,  # It sets the precision of the statistics, which is float32 here.
) -> Tensor:
    if bias is None:
        bias = 0.0
    return _standardise(x, axis, epsilon) * scale + bias


def _instance_normalisation(
    x: Tensor, scale: Tensor, bias: Tensor, epsilon: float = 1e-5
) -> Tensor:
    standardised = _standardise(x, first_axis=2, epsilon=epsilon)
    return standardised * _along_channels(scale, x) + _along_channels(bias, x)


@_on_channels_last
def _local_response_norm(
    x: Tensor, size: int, alpha: float = 1e-4, beta: float = 0.75, bias: float = 1.0
) -> Tensor:
    """Translates LRN. TensorFlow takes the window's radius, so its size has to be odd."""
    if size % 2 == 0:
        raise ValueError(f"size={size} is not supported")
    return tf.nn.local_response_normalization(x, size // 2, bias, alpha / size, beta)


def _standardise(x: Tensor, first_axis: int, epsilon: float) -> Tensor:
    """Gives `x` the mean 0 and the variance 1 over `first_axis` and all axes after it."""
    axes = list(range(x.shape.rank))[first_axis:]
    centred = x - tf.reduce_mean(x, axes, keepdims=True)
    variance = tf.reduce_mean(centred**2, axes, keepdims=True)
    return centred * tf.math.rsqrt(variance + epsilon)


def _along_channels(values: Tensor, x: Tensor) -> Tensor:
    """Reshapes one value for each channel so that it broadcasts against `x`."""
    return tf.reshape(values, [-1] + [1] * (x.shape.rank - 2))


# Activations and dropout.


def _hard_sigmoid(x: Tensor, alpha: float = 0.2, beta: float = 0.5) -> Tensor:
    return tf.clip_by_value(alpha * x + beta, 0.0, 1.0)


def _elu(x: Tensor, alpha: float = 1.0) -> Tensor:
    return tf.nn.relu(x) + alpha * tf.math.expm1(tf.minimum(x, 0.0))


def _selu(x: Tensor, alpha: float = 1.67326319, gamma: float = 1.05070102) -> Tensor:
    return gamma * _elu(x, alpha)


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    require_supported("approximate", approximate, "none", "tanh")
    return tf.nn.gelu(x, approximate == "tanh")


def _flattening_softmax(softmax: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    """Returns an operator that takes `softmax` over `axis` and all axes after it together."""

    def flattened(x: Tensor, axis: int = 1) -> Tensor:
        is_last_axis = axis % x.shape.rank == x.shape.rank - 1
        if is_last_axis:
            return softmax(x)
        rows = tf.reshape(x, tf.concat([tf.shape(x)[:axis], [-1]], 0))
        return tf.reshape(softmax(rows), tf.shape(x))

    return flattened


def _dropout(x: Tensor, ratio: Any = None, training_mode: Any = None, seed: int = 0) -> Tensor:
    """Translates Dropout outside training, where it does nothing."""
    require_supported("training_mode", static_value(training_mode), None, False)
    return tf.identity(x)


OPERATORS: Operators = {
    "Conv": convolve,
    "Gemm": gemm,
    "MatMul": lambda a, b: tf.matmul(a, b),
    # Pooling and resizing.
    "MaxPool": _on_channels_last(functools.partial(_pool, False)),
    "AveragePool": _on_channels_last(functools.partial(_pool, True)),
    "GlobalAveragePool": global_pool(tf.reduce_mean),
    "GlobalMaxPool": global_pool(tf.reduce_max),
    "Resize": resize,
    "Upsample": upsample,
    # Normalisation.
    "BatchNormalization": _batch_normalisation,
    "LayerNormalization": _layer_normalisation,
    "InstanceNormalization": _instance_normalisation,
    "LpNormalization": lambda x, axis=-1, p=2: x / tf.norm(x, p, axis, keepdims=True),
    "LRN": _local_response_norm,
    # Activations and dropout.
    "Relu": tf.nn.relu,
    "LeakyRelu": lambda x, alpha=0.01: tf.nn.leaky_relu(x, alpha),
    "PRelu": lambda x, slope: tf.nn.relu(x) - slope * tf.nn.relu(-x),
    "Elu": _elu,
    "Selu": _selu,
    "Gelu": _gelu,
    "Mish": lambda x: x * tf.tanh(tf.nn.softplus(x)),
    "Softplus": tf.nn.softplus,
    "Sigmoid": tf.sigmoid,
    "HardSigmoid": _hard_sigmoid,
    "HardSwish": lambda x: x * _hard_sigmoid(x, alpha=1 / 6),
    "Tanh": tf.tanh,
    "Softmax": lambda x, axis=-1: tf.nn.softmax(x, axis),
    "LogSoftmax": lambda x, axis=-1: tf.nn.log_softmax(x, axis),
    "Dropout": _dropout,
}
# These operators once meant something else. Each has the opset that changed it, and the function
# for the opsets before that.
EARLIER_OPERATORS: dict[str, tuple[int, Callable[..., Tensor]]] = {
    "Resize": (11, upsample),
    "Softmax": (13, _flattening_softmax(tf.nn.softmax)),
    "LogSoftmax": (13, _flattening_softmax(tf.nn.log_softmax)),
}
