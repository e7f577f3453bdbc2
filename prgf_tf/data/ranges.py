"""From the numbers in a file or an array to values from 0 to 1."""

import numpy as np

from prgf_tf.core.errors import InputError


def holds_bytes(values: np.ndarray) -> bool:
    is_whole = values.dtype.kind in "iu" or (values.max() > 1 and (values == np.rint(values)).all())
    return bool(is_whole and values.min() >= 0 and values.max() <= 255)


def to_unit_range(values: np.ndarray) -> np.ndarray:
    """For a type that does not say which value is white: it is 1, 255 or 65535."""
    if holds_bytes(values):
        return values.astype(np.float32) / np.float32(255)
    is_16_bit = values.dtype.kind in "iu" and values.min() >= 0 and values.max() <= 65535
    return check_range(values / 65535 if is_16_bit else values)


def check_range(pixels: np.ndarray) -> np.ndarray:
    if not (pixels.min() >= -1e-6 and pixels.max() <= 1 + 1e-6):
        raise InputError(
            f"its values run from {pixels.min():g} to {pixels.max():g}; "
            "expected floats in [0, 1], or whole numbers from 0 to 255"
        )
    return pixels.clip(0, 1).astype(np.float32)
