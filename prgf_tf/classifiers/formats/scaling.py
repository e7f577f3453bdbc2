"""The input range that a model declares by how it begins, as with `Rescaling(1 / 255)`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

_MOVING = {
    *("Identity", "Cast", "EnsureShape", "Reshape", "ExpandDims", "Squeeze", "Transpose"),
    *("ReverseV2", "StridedSlice", "Slice", "Pad", "PadV2", "MirrorPad", "ScaleAndTranslate"),
    *("ResizeBilinear", "ResizeBicubic", "ResizeNearestNeighbor", "ResizeArea", "RGBToGrayscale"),
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Mul": np.multiply,
    "RealDiv": np.divide,
    "Add": np.add,
    "AddV2": np.add,
    "BiasAdd": np.add,
    "Sub": np.subtract,
}
_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    **dict.fromkeys(_MOVING, lambda value, *_: value),
    "Maximum": np.maximum,
    "Neg": np.negative,
    "Sqrt": np.sqrt,
    "Rsqrt": lambda value: value**-0.5,
}


def declared_top(images: tf.Tensor) -> float | None:
    """The value of white that the traced operations on `images` are made for, if they tell."""
    with np.errstate(all="ignore"):
        black, white = _follow(images)
        gain, middle = np.abs(white - black).mean(), np.mean(black / (black - white))
        if 30 < middle < 230 or _is_near(1 / gain, 255, 127.5):
            return 255.0
        if _is_near(1 / gain, 65535):
            return 65535.0
        return 1.0 if 0.1 < middle < 0.9 or _is_near(gain, 255) else None


def _is_near(value: float, *usual: float) -> bool:
    return any(abs(value / each - 1) < 0.02 for each in usual)


def _follow(tensor: tf.Tensor) -> np.ndarray:
    """What 0 and 1 have become, channel by channel, where the first real layer begins."""
    values = np.array([[0.0], [1.0]])
    while True:
        users = [op for op in tensor.consumers() if op.type not in ("Shape", "Size")]
        if len(users) != 1:
            break
        (operation,) = users
        if operation.type in _ARITHMETIC:
            operands = [values if each is tensor else _constant(each) for each in operation.inputs]
            if any(operand is None for operand in operands):
                break
            values = _ARITHMETIC[operation.type](*operands)
        elif operation.type not in _MOVING:
            break
        tensor = operation.outputs[0]
    return values


def _constant(tensor: tf.Tensor) -> np.ndarray | None:
    """One number, or one a channel. Anything larger is a layer's weights."""
    kind = tensor.op.type
    if kind == "Const":
        return np.ravel(tf.get_static_value(tensor)) if _is_small(tensor) else None
    if kind not in _ON_CONSTANTS:
        return None
    inputs = tensor.op.inputs[:1] if kind in _MOVING else tensor.op.inputs
    operands = [_constant(each) for each in inputs]
    return None if any(each is None for each in operands) else _ON_CONSTANTS[kind](*operands)


def _is_small(tensor: tf.Tensor) -> bool:
    return tensor.shape.num_elements() in (1, 3)
