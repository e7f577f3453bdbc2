"""Brings the numbers in a file or an array to pixel values in [0, 1].

ε is measured in that range, so values that do not fit it are refused, and never rescaled by a
guess. For images that are already normalised, the error names the likely mean and std.
"""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.data.bands import PICTURE_CHANNELS, has_bands_first

RANGE_TOLERANCE = 1e-6  # how far rounding may take a float outside [0, 1]

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
_CIFAR10_MEAN = (0.4914, 0.4822, 0.4465)
_COMMON_NORMALISATIONS = [  # each as (mean, std)
    (IMAGENET_MEAN, IMAGENET_STD),
    ((0.5,), (0.5,)),  # to [-1, 1]
    (_CIFAR10_MEAN, (0.2023, 0.1994, 0.201)),
    (_CIFAR10_MEAN, (0.247, 0.2435, 0.2616)),
    ((0.48145466, 0.4578275, 0.40821073), (0.26862954, 0.26130258, 0.27577711)),  # CLIP's
    ((0.1307,), (0.3081,)),  # MNIST's
]

# So many images are read to decide whether an input is normalised.
_IMAGES_INSPECTED = 16
# An image with a value below this looks normalised. The overshoot of a resize is smaller.
_CLEARLY_NEGATIVE = -0.1
# Values count as 8-bit where their mean distance from a whole grey level is below this. For
# arbitrary values it is 0.25.
_LEVEL_TOLERANCE = 0.02
# How far the darkest and the brightest value may miss 0 and 1 when a normalisation is undone.
_EXTREME_TOLERANCE = 0.01
# This keeps the estimated mean and std finite for a constant channel.
_MIN_SPAN = 1e-6


def holds_bytes(values: np.ndarray) -> bool:
    """Returns whether the values are whole numbers from 0 to 255.

    Floats count only if one exceeds 1, since 0.0 and 1.0 alone are black and white.
    """
    is_whole = values.dtype.kind in "iu" or (values.max() > 1 and (values == np.rint(values)).all())
    return bool(is_whole and values.min() >= 0 and values.max() <= 255)


def to_unit_range(values: np.ndarray) -> np.ndarray:
    """Returns float32 in [0, 1], for a dtype that does not say whether white is 1, 255 or 65535."""
    if holds_bytes(values):
        return values.astype(np.float32) / np.float32(255)
    is_16_bit = values.dtype.kind in "iu" and values.min() >= 0 and values.max() <= 65535
    return require_unit_range(values / 65535 if is_16_bit else values)


def require_unit_range(pixels: np.ndarray) -> np.ndarray:
    """Returns the pixels as float32 in [0, 1], and refuses values outside that range, or NaN."""
    if not (pixels.min() >= -RANGE_TOLERANCE and pixels.max() <= 1 + RANGE_TOLERANCE):
        raise InputError(
            f"its values run from {pixels.min():g} to {pixels.max():g}; "
            "expected floats in [0, 1], or whole numbers from 0 to 255"
        )
    return pixels.clip(0, 1).astype(np.float32)


def refuse_normalised(images: Iterable[np.ndarray], origin: str) -> None:
    """Raises `InputError` if most of the first float images have clearly negative values.

    The ε-ball lies around the plain image, so the normalisation must be a part of the model.
    """
    floats = [image for image in islice(images, _IMAGES_INSPECTED) if _is_float_image(image)]
    negative = [image for image in floats if _is_clearly_negative(image)]
    if 2 * len(negative) <= len(floats):
        return

    by_image = [_pixel_rows(image) for image in negative]
    channels = by_image[0].shape[1]
    values = np.concatenate([rows for rows in by_image if rows.shape[1] == channels])
    precise_values = values.astype(np.float64)
    if recognised := _recognise_normalisation(precise_values):
        mean, std = recognised
        caveat = ""
    else:
        mean, std = _estimate_normalisation(precise_values)
        caveat = " (estimated from their extremes; take your own transform's)"
    raise InputError(
        f"{origin}: the values run from {values.min():.3g} to {values.max():.3g}, so the images "
        f"look normalised, with mean={mean}, std={std}{caveat}. Give the images before they are "
        f"normalised, and the model as load_model(model, mean={mean}, std={std}), or with those "
        "keys in a card"
    )


def _is_float_image(image: np.ndarray) -> bool:
    return image.dtype.kind == "f" and image.ndim in (2, 3) and image.size > 0


def _is_clearly_negative(image: np.ndarray) -> bool:
    return bool(image.min() < _CLEARLY_NEGATIVE and np.isfinite(image).all())


def _pixel_rows(image: np.ndarray) -> np.ndarray:
    """Returns the image with shape (pixels, channels), whichever axis had the channels."""
    image = np.atleast_3d(image)
    if image.shape[2] not in PICTURE_CHANNELS and has_bands_first(image.shape):
        image = np.moveaxis(image, 0, 2)
    return image.reshape(-1, image.shape[2])


def _recognise_normalisation(values: np.ndarray) -> tuple[list[float], list[float]] | None:
    """Returns the first common mean and std that explain `values`, of shape (pixels, channels).

    They do if undoing them gives 8-bit levels within [0, 1], or else extremes of black and white.
    """
    extremes = np.array([values.min(axis=0), values.max(axis=0)])
    for mean, std in _COMMON_NORMALISATIONS:
        if len(mean) not in (1, values.shape[1]):
            continue
        levels = 255 * (values * std + mean)
        is_8_bit = np.abs(levels - levels.round()).mean() < _LEVEL_TOLERANCE
        restored_extremes = extremes * std + mean
        is_in_range = np.abs(restored_extremes - 0.5).max() < 0.5 + _EXTREME_TOLERANCE
        spans_range = np.abs(restored_extremes - [[0], [1]]).max() < _EXTREME_TOLERANCE
        if (is_8_bit and is_in_range) or spans_range:
            return list(mean), list(std)
    return None


def _estimate_normalisation(values: np.ndarray) -> tuple[list[float], list[float]]:
    """Returns the mean and std for which each channel's extremes were black and white."""
    lowest = values.min(axis=0)
    span = np.maximum(values.max(axis=0) - lowest, _MIN_SPAN)
    return _to_three_digits(-lowest / span), _to_three_digits(1 / span)


def _to_three_digits(values: np.ndarray) -> list[float]:
    return [float(f"{value:.3g}") for value in values]
