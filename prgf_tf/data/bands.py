"""Images that are neither grey nor RGB, such as RGB with infrared or a satellite's 13 bands."""

import math

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape, is_picture

ALL_BANDS = 0  # as a number of bands: however many the image has


def has_bands_first(shape: tuple[int, ...], bands: int = ALL_BANDS) -> bool:
    """Returns whether the first of an image's three axes is that of the bands, and not the last.

    Without their number, it is the axis beside two equal sides, or else the shorter.
    """
    first, middle, last = shape
    if bands in (first, last):
        return bands != last
    if first != last and middle in (first, last):
        return middle == last
    return first < last


def bands_last(values: np.ndarray, bands: int) -> np.ndarray:
    """Returns one image as height by width by `bands`, and refuses any other number of them."""
    if values.ndim == 3 and has_bands_first(values.shape, bands):
        values = np.moveaxis(values, 0, 2)
    values = np.atleast_3d(values)
    if values.ndim != 3 or bands not in (ALL_BANDS, values.shape[2]):
        raise InputError(f"it has the shape {values.shape}, and the model takes {bands} bands")
    return values


def require_same_bands(model: str, shape: Shape, images: Shape) -> None:
    """Refuses a second model that the images cannot be converted for, as grey and RGB can."""
    if shape[2] != images[2] and not (is_picture(shape[2]) and is_picture(images[2])):
        raise InputError(
            f"{model} takes {_describe(shape[2])}, and the target takes {_describe(images[2])}"
        )


def _describe(channels: int) -> str:
    return {1: "grey images", 3: "RGB images"}.get(channels, f"{channels} bands")


def tiled(pixels: np.ndarray) -> np.ndarray:
    """Returns one grey image with the bands side by side, row by row, and black after the last."""
    height, width, bands = pixels.shape
    rows, columns = _tiling(bands)
    padded = np.pad(pixels, [(0, 0), (0, 0), (0, rows * columns - bands)])
    tiles = padded.reshape(height, width, rows, columns).transpose(2, 0, 3, 1)
    return tiles.reshape(rows * height, columns * width, 1)


def untiled(grey: np.ndarray, bands: int) -> np.ndarray:
    """Returns the image that `tiled` was given."""
    rows, columns = _tiling(bands)
    height, width = grey.shape[0] // rows, grey.shape[1] // columns
    tiles = grey.reshape(rows, height, columns, width).transpose(1, 3, 0, 2)
    return tiles.reshape(height, width, rows * columns)[..., :bands]


def _tiling(bands: int) -> tuple[int, int]:
    columns = math.ceil(math.sqrt(bands))
    return math.ceil(bands / columns), columns
