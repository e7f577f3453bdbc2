"""Handles images that are neither grey nor RGB, such as RGB with infrared or a satellite's bands.

It finds the axis that holds the bands, and lays the bands out as one grey picture, so that they
can be shown and saved as a PNG.
"""

import math

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_picture

ALL_BANDS = 0  # as a number of bands, this asks for however many the image has
PICTURE_CHANNELS = (1, 3, 4)  # grey, RGB and RGBA


def has_bands_first(shape: tuple[int, ...], bands: int = ALL_BANDS) -> bool:
    """Returns whether the first of an image's three axes holds the bands, and not the last.

    The number of `bands` decides where it fits an axis. Otherwise the bands are on the axis beside
    two equal sides, or else on the shorter one.
    """
    first, middle, last = shape
    if bands in (first, last):
        return bands != last
    if first != last and middle in (first, last):
        return middle == last
    return first < last


def bands_last(values: np.ndarray, bands: int) -> np.ndarray:
    """Returns one image with shape (height, width, bands), and refuses another number of bands."""
    if values.ndim == 3 and has_bands_first(values.shape, bands):
        values = np.moveaxis(values, 0, 2)
    values = np.atleast_3d(values)
    if values.ndim != 3 or bands not in (ALL_BANDS, values.shape[2]):
        raise InputError(f"it has the shape {values.shape}, and the model takes {bands} bands")
    return values


def require_same_bands(model: str, shape: Shape, images: Shape) -> None:
    """Refuses a second model, such as a surrogate, whose input `shape` has other bands.

    `images` is the shape that the target takes. Only grey and RGB can be converted to each other.
    """
    model_bands = shape[2]
    target_bands = images[2]
    is_convertible = is_picture(model_bands) and is_picture(target_bands)
    if model_bands != target_bands and not is_convertible:
        raise InputError(
            f"{model} takes {_describe_bands(model_bands)}, and the target takes "
            f"{_describe_bands(target_bands)}"
        )


def _describe_bands(bands: int) -> str:
    return {1: "grey images", 3: "RGB images"}.get(bands, f"{bands} bands")


def tile_bands(pixels: np.ndarray) -> np.ndarray:
    """Returns one grey image with the bands side by side, row by row, and black after the last.

    The shape goes from (height, width, bands) to (rows · height, columns · width, 1).
    """
    height, width, bands = pixels.shape
    rows, columns = _tile_grid(bands)
    padded = np.pad(pixels, [(0, 0), (0, 0), (0, rows * columns - bands)])
    tiles = padded.reshape(height, width, rows, columns).transpose(2, 0, 3, 1)
    return tiles.reshape(rows * height, columns * width, 1)


def untile_bands(grey: np.ndarray, bands: int) -> np.ndarray:
    """Undoes `tile_bands`, and returns the image with shape (height, width, bands)."""
    rows, columns = _tile_grid(bands)
    height = grey.shape[0] // rows
    width = grey.shape[1] // columns
    tiles = grey.reshape(rows, height, columns, width).transpose(1, 3, 0, 2)
    return tiles.reshape(height, width, rows * columns)[..., :bands]


def _tile_grid(bands: int) -> tuple[int, int]:
    """Returns the rows and columns of a nearly square grid with a tile for each band."""
    columns = math.ceil(math.sqrt(bands))
    return math.ceil(bands / columns), columns
