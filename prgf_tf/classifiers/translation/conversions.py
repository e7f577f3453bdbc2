"""Converts ONNX's tensors, types and attributes for the functions that translate its operators.

Such a function takes a node's inputs by position, with None for one that is left out, and its
attributes by keyword. So its parameters are named as ONNX names the attributes, and an attribute
that it does not name is refused. Later opsets turned some attributes into inputs, and one parameter
then stands for both.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import onnx
import tensorflow as tf

Tensor: TypeAlias = tf.Tensor
# This maps the name of an ONNX operator to the function that translates it.
Operators = dict[str, Callable[..., Any]]

_SUPPORTED_FLOATS = (tf.float16, tf.bfloat16, tf.float32, tf.float64)


def require_supported(name: str, value: Any, *supported: Any) -> None:
    """Raises `ValueError` unless an attribute has one of the values that we translate."""
    if value not in supported:
        raise ValueError(f"{name}={value!r} is not supported")


def to_tensor(values: Any) -> Tensor:
    """Converts values to a tensor. The translation computes all floats as float32."""
    tensor = tf.convert_to_tensor(values)
    return tf.cast(tensor, tf.float32) if tensor.dtype.is_floating else tensor


def tensor_from_proto(proto: Any) -> Tensor:
    """Converts an ONNX `TensorProto` to a constant tensor."""
    return to_tensor(onnx.numpy_helper.to_array(proto))


def static_value(setting: Any) -> Any:
    """Returns a setting as Python numbers, whether it is an attribute or a constant input."""
    return tf.get_static_value(setting).tolist() if tf.is_tensor(setting) else setting


def dtype_from_onnx(onnx_type: int) -> tf.DType:
    """Returns the type that ONNX's number stands for, with float32 for any usual float.

    Raises an error for all others but integers and booleans, such as floats of 8 bits.
    """
    dtype = tf.as_dtype(onnx.helper.tensor_dtype_to_np_dtype(onnx_type))
    if dtype in _SUPPORTED_FLOATS:
        return tf.float32
    if not (dtype.is_integer or dtype.is_bool):
        raise ValueError(f"the type {dtype.name} is not supported")
    return dtype
