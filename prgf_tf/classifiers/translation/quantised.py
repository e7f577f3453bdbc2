"""Translates the quantised operators of ONNX and ONNX Runtime.

A quantised tensor holds integer levels, which stand for the values (level - zero point) * scale.
The translation keeps the levels as floats, so that a gradient can pass. Most operators dequantise
their inputs, apply the float operator, and quantise its result.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.translation.conversions import (
    Operators,
    Tensor,
    dtype_from_onnx,
    require_supported,
)
from prgf_tf.classifiers.translation.layers import convolve, gemm, global_pool


def _quantise(
    x: Tensor,
    scale: Tensor,
    zero_point: Any = None,
    axis: int = 1,
    *,
    block_size: int = 0,
    output_dtype: int = 0,
    saturate: int = 1,  # It concerns only floats of 8 bits, which are refused.
    precision: int = 0,  # It sets the precision of the division, which is float32 here.
) -> Tensor:
    """Translates QuantizeLinear. It returns float32 levels, within their integer type's range."""
    require_supported("block_size", block_size, 0)
    dtype = dtype_from_onnx(output_dtype) if output_dtype else tf.uint8
    if zero_point is not None:
        dtype = zero_point.dtype
    if not dtype.is_integer:
        raise ValueError("it quantises to floats")
    levels = tf.round(x / _along_axis(scale, x, axis)) + _along_axis(zero_point, x, axis)
    return tf.clip_by_value(levels, float(dtype.min), float(dtype.max))


def _dequantise(
    x: Tensor,
    scale: Any,
    zero_point: Any = None,
    axis: int = 1,
    *,
    block_size: int = 0,
    output_dtype: int = 0,  # It names some float, and all floats are float32 here.
) -> Tensor:
    """Translates DequantizeLinear, which returns the values that the levels `x` stand for."""
    require_supported("block_size", block_size, 0)
    return (tf.cast(x, tf.float32) - _along_axis(zero_point, x, axis)) * _along_axis(scale, x, axis)


def _along_axis(parameter: Any, x: Tensor, axis: int) -> Tensor:
    """Returns a scale or zero point in float32, shaped to broadcast against `x`.

    The parameter has one value, or one for each index along `axis`. None stands for 0.
    """
    values = tf.cast(0 if parameter is None else parameter, tf.float32)
    if values.shape.num_elements() == 1:
        return tf.reshape(values, [])
    num_later_axes = x.shape.rank - axis % x.shape.rank - 1
    return tf.reshape(values, [-1] + [1] * num_later_axes)


def _qlinear_conv(
    x: Tensor,
    x_scale: Tensor,
    x_zero_point: Any,
    kernel: Tensor,
    kernel_scale: Tensor,
    kernel_zero_point: Any,
    output_scale: Tensor,
    output_zero_point: Any,
    /,
    *optional_inputs: Any,
    **attributes: Any,
) -> Tensor:
    """Translates QLinearConv. Its optional input is the bias, in the scale of the product."""
    bias = optional_inputs[0] if optional_inputs else None
    if bias is not None:
        bias = _dequantise(bias, x_scale * kernel_scale, axis=0)
    x = _dequantise(x, x_scale, x_zero_point)
    kernel = _dequantise(kernel, kernel_scale, kernel_zero_point, axis=0)
    return _quantise(convolve(x, kernel, bias, **attributes), output_scale, output_zero_point)


def _qgemm(
    a: Tensor,
    a_scale: Tensor,
    a_zero_point: Any,
    b: Tensor,
    b_scale: Tensor,
    b_zero_point: Any,
    /,
    *optional_inputs: Any,
    **attributes: Any,
) -> Tensor:
    """Translates QGemm. Its optional inputs are the bias, and the output's scale and zero point.

    Without the last two, the output is not quantised.
    """
    bias = optional_inputs[0] if optional_inputs else None
    output_quantisation = optional_inputs[1:]
    if bias is not None:
        bias = _dequantise(bias, a_scale * b_scale, axis=0)
    b_output_axis = 0 if attributes.get("transB") else 1
    b = _dequantise(b, b_scale, b_zero_point, axis=b_output_axis)
    a = _dequantise(a, a_scale, a_zero_point)
    # The bias is in the scale of the product, so the product's factor `alpha` holds for it too.
    output = gemm(a, b, bias, beta=attributes.get("alpha", 1.0), **attributes)
    return _quantise(output, *output_quantisation) if output_quantisation else output


def _qlinear_unary(function: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    """Returns the quantised operator for a function of one float tensor."""

    def quantised(
        x: Tensor,
        x_scale: Tensor,
        x_zero_point: Any,
        output_scale: Tensor,
        output_zero_point: Any = None,
        /,
        *,
        channels_last: int = 0,
    ) -> Tensor:
        require_supported("channels_last", channels_last, 0)
        output = function(_dequantise(x, x_scale, x_zero_point))
        return _quantise(output, output_scale, output_zero_point)

    return quantised


def _qlinear_binary(function: Callable[[Tensor, Tensor], Tensor]) -> Callable[..., Tensor]:
    """Returns the quantised operator for a function of two float tensors."""

    def quantised(
        a: Tensor,
        a_scale: Tensor,
        a_zero_point: Any,
        b: Tensor,
        b_scale: Tensor,
        b_zero_point: Any,
        output_scale: Tensor,
        output_zero_point: Any = None,
        /,
    ) -> Tensor:
        a = _dequantise(a, a_scale, a_zero_point)
        b = _dequantise(b, b_scale, b_zero_point, axis=-1)
        return _quantise(function(a, b), output_scale, output_zero_point)

    return quantised


def _dynamic_quantise(x: Tensor) -> list[Any]:
    """Translates DynamicQuantizeLinear as the values themselves, the scale 1 and the zero point 0.

    The true scale is that of the whole batch, and would make each image depend on the others.
    """
    return [tf.identity(x), 1.0, 0.0]


def _matmul_integer(
    a: Tensor, b: Tensor, a_zero_point: Any = None, b_zero_point: Any = None
) -> Tensor:
    """Translates MatMulInteger, which subtracts the zero points but applies no scales."""
    a = _dequantise(a, scale=1, zero_point=a_zero_point)
    b = _dequantise(b, scale=1, zero_point=b_zero_point, axis=-1)
    return tf.matmul(a, b)


def _conv_integer(
    x: Tensor,
    kernel: Tensor,
    x_zero_point: Any = None,
    kernel_zero_point: Any = None,
    **attributes: Any,
) -> Tensor:
    """Translates ConvInteger, which subtracts the zero points but applies no scales."""
    x = _dequantise(x, scale=1, zero_point=x_zero_point)
    kernel = _dequantise(kernel, scale=1, zero_point=kernel_zero_point, axis=0)
    return convolve(x, kernel, **attributes)


OPERATORS: Operators = {
    "QuantizeLinear": _quantise,
    "DequantizeLinear": _dequantise,
    # Static quantisation writes these.
    "QLinearConv": _qlinear_conv,
    "QGemm": _qgemm,
    "QLinearMatMul": _qlinear_binary(tf.matmul),
    "QLinearAdd": _qlinear_binary(tf.add),
    "QLinearMul": _qlinear_binary(tf.multiply),
    "QLinearSigmoid": _qlinear_unary(tf.sigmoid),
    "QLinearGlobalAveragePool": _qlinear_unary(global_pool(tf.reduce_mean)),
    # Dynamic quantisation writes these.
    "DynamicQuantizeLinear": _dynamic_quantise,
    "MatMulInteger": _matmul_integer,
    "ConvInteger": _conv_integer,
}
