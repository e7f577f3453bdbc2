"""Infers a model's input range from how its graph begins, as with `Rescaling(1 / 255)`.

The values 0 and 1 are followed through the traced operations up to the first real layer. What they
have become there shows how the model scales and centres its input, and so which range it expects.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

# These operations rearrange, pad or resize an image, and leave the range of its values alone.
_CONVERSIONS = {"Identity", "Cast", "EnsureShape", "RGBToGrayscale"}
_REARRANGEMENTS = {"Reshape", "ExpandDims", "Squeeze", "Transpose", "ReverseV2"}
_CROPS_AND_PADS = {"StridedSlice", "Slice", "Pad", "PadV2", "MirrorPad"}
_RESIZES = {
    "ResizeBilinear",
    "ResizeBicubic",
    "ResizeNearestNeighbor",
    "ResizeArea",
    "ScaleAndTranslate",
}
_RANGE_PRESERVING = _CONVERSIONS | _REARRANGEMENTS | _CROPS_AND_PADS | _RESIZES
# These operations scale or shift an image.
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Mul": np.multiply,
    "RealDiv": np.divide,
    "Add": np.add,
    "AddV2": np.add,
    "BiasAdd": np.add,
    "Sub": np.subtract,
}
# A constant operand may itself be computed by these, as a deviation is from a variance.
_ARITHMETIC_ON_CONSTANTS: dict[str, Callable[..., Any]] = {
    **_ARITHMETIC,
    "Maximum": np.maximum,
    "Neg": np.negative,
    "Sqrt": np.sqrt,
    "Rsqrt": lambda value: value**-0.5,
}

# A model that centres its input subtracts a medium grey. A grey within one of these intervals is
# on the scale from 0 to 255, or on that from 0 to 1.
_GREYS_OF_BYTE_RANGE = (30, 230)
_GREYS_OF_UNIT_RANGE = (0.1, 0.9)
# A factor within this relative distance of a usual one counts as that one, as 256 does for 255.
_FACTOR_TOLERANCE = 0.02


def expected_white_value(images: tf.Tensor) -> float | None:
    """Returns the value of white that a model expects: 1, 255 or 65535, or None if nothing tells.

    `images` is the model's input in a graph in which the model has already been traced.
    """
    with np.errstate(all="ignore"):  # A gain of zero only makes each test below fail.
        from_zero, from_one = _follow_zero_and_one(images)
        gain = np.abs(from_one - from_zero).mean()
        centre = np.mean(from_zero / (from_zero - from_one))  # This input becomes 0.
        if _is_within(centre, _GREYS_OF_BYTE_RANGE) or _is_near(1 / gain, 255, 127.5):
            return 255.0
        if _is_near(1 / gain, 65535):
            return 65535.0
        if _is_within(centre, _GREYS_OF_UNIT_RANGE) or _is_near(gain, 255):
            return 1.0
        return None


def _is_within(value: float, interval: tuple[float, float]) -> bool:
    low, high = interval
    return low < value < high


def _is_near(factor: float, *usual_factors: float) -> bool:
    return any(abs(factor / usual - 1) < _FACTOR_TOLERANCE for usual in usual_factors)


def _follow_zero_and_one(tensor: tf.Tensor) -> np.ndarray:
    """Returns what the inputs 0 and 1 have become where the first real layer begins.

    The result has the shape [2, channels], or [2, 1] if all channels are treated alike. The walk
    also ends where the graph branches.
    """
    values = np.array([[0.0], [1.0]])
    while True:
        consumers = [op for op in tensor.consumers() if op.type not in ("Shape", "Size")]
        if len(consumers) != 1:
            return values
        (operation,) = consumers
        if operation.type in _ARITHMETIC:
            operands = [
                values if operand is tensor else _small_constant(operand)
                for operand in operation.inputs
            ]
            if any(operand is None for operand in operands):
                return values
            values = _ARITHMETIC[operation.type](*operands)
        elif operation.type not in _RANGE_PRESERVING:
            return values
        tensor = operation.outputs[0]


def _small_constant(tensor: tf.Tensor) -> np.ndarray | None:
    """Returns the tensor's value if it is a constant with one number, or one for each colour.

    Any larger constant is a layer's weights, and gives None.
    """
    operation = tensor.op
    if operation.type == "Const":
        if tensor.shape.num_elements() not in (1, 3):
            return None
        return np.ravel(tf.get_static_value(tensor))
    if operation.type in _RANGE_PRESERVING:
        return _small_constant(operation.inputs[0])
    if operation.type not in _ARITHMETIC_ON_CONSTANTS:
        return None
    operands = [_small_constant(operand) for operand in operation.inputs]
    if any(operand is None for operand in operands):
        return None
    return _ARITHMETIC_ON_CONSTANTS[operation.type](*operands)
