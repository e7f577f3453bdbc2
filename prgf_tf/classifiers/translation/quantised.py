"""ONNX's quantised operators. Whole numbers are held as floats, so that a gradient can pass."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.translation.layers import convolve, gemm, over_maps
from prgf_tf.classifiers.translation.tensors import Operators, Tensor, dtype_of, require


def _along(axis: int, values: Any, like: Tensor) -> Tensor:
    values = tf.cast(0 if values is None else values, tf.float32)
    if values.shape.num_elements() == 1:
        return tf.reshape(values, [])
    return tf.reshape(values, [-1, *[1] * (like.shape.rank - axis % like.shape.rank - 1)])


def _quantise(
    x: Tensor,
    scale: Tensor,
    zero: Any = None,
    axis: int = 1,
    *,
    block_size: int = 0,
    output_dtype: int = 0,
    saturate: int = 1,  # it concerns only floats of 8 bits, which are refused
    precision: int = 0,  # of the division, which is float32 here
) -> Tensor:
    require("block_size", block_size, 0)
    kind = dtype_of(output_dtype) if output_dtype else tf.uint8
    if zero is not None:
        kind = zero.dtype
    if not kind.is_integer:
        raise ValueError("it quantises to floats")
    levels = tf.round(x / _along(axis, scale, x)) + _along(axis, zero, x)
    return tf.clip_by_value(levels, float(kind.min), float(kind.max))


def _dequantise(
    x: Tensor,
    scale: Any,
    zero: Any = None,
    axis: int = 1,
    *,
    block_size: int = 0,
    output_dtype: int = 0,  # some float, and so float32 here
) -> Tensor:
    require("block_size", block_size, 0)
    return (tf.cast(x, tf.float32) - _along(axis, zero, x)) * _along(axis, scale, x)


def _convolve(*inputs: Tensor, **settings: Any) -> Tensor:
    """Each of the image, the kernel and the result has a scale and a zero."""
    bias = _dequantise(inputs[8], inputs[1] * inputs[4], axis=0) if inputs[8:] else None
    x, kernel = _dequantise(*inputs[:3]), _dequantise(*inputs[3:6], axis=0)  # type: ignore[misc]
    return _quantise(convolve(x, kernel, bias, **settings), *inputs[6:8])


def _gemm(*inputs: Tensor, **settings: Any) -> Tensor:
    """The bias has the scale of the product, with its factor `alpha`."""
    bias = None if inputs[6] is None else _dequantise(inputs[6], inputs[1] * inputs[4], axis=0)
    b = _dequantise(*inputs[3:6], axis=1 - settings.get("transB", 0))  # type: ignore[misc]
    product = gemm(_dequantise(*inputs[:3]), b, bias, beta=settings.get("alpha", 1.0), **settings)
    return _quantise(product, *inputs[7:]) if inputs[7:] else product


def _of_two(combine: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    return (
        lambda *inputs: _quantise(
            combine(_dequantise(*inputs[:3]), _dequantise(*inputs[3:6], axis=-1)),  # type: ignore[misc]
            *inputs[6:],
        )
    )


def _of_one(function: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    def quantised(*inputs: Tensor, channels_last: int = 0) -> Tensor:
        require("channels_last", channels_last, 0)
        return _quantise(function(_dequantise(*inputs[:3])), *inputs[3:])

    return quantised


def _whole_product(a: Tensor, b: Tensor, a_zero: Any = None, b_zero: Any = None) -> Tensor:
    return tf.matmul(_dequantise(a, 1, a_zero), _dequantise(b, 1, b_zero, -1))


def _whole_convolution(
    x: Tensor, kernel: Tensor, x_zero: Any = None, kernel_zero: Any = None, **settings: Any
) -> Tensor:
    return convolve(_dequantise(x, 1, x_zero), _dequantise(kernel, 1, kernel_zero, 0), **settings)


OPERATORS: Operators = {
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
    "QLinearConv": _convolve,
    "QGemm": _gemm,
    "QLinearMatMul": _of_two(tf.matmul),
    "QLinearAdd": _of_two(tf.add),
    "QLinearMul": _of_two(tf.multiply),
    "QLinearSigmoid": _of_one(tf.sigmoid),
    "QLinearGlobalAveragePool": _of_one(over_maps(tf.reduce_mean)),
    # Its scale would be that of the whole batch, so the values stay as they are.
    "DynamicQuantizeLinear": lambda x: [tf.identity(x), 1.0, 0.0],
    "MatMulInteger": _whole_product,
    "ConvInteger": _whole_convolution,
}
