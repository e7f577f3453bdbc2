"""Reads TIFF files of many bands or of more than 8 bits, with `tifffile`.

Pillow often refuses such files, or decodes them wrongly. Images are returned upright, as float32 in
[0, 1], with the shape (height, width, channels).
"""

import math
from pathlib import Path

import numpy as np
import tifffile

from prgf_tf.core.errors import InputError
from prgf_tf.data.bands import ALL_BANDS, bands_last
from prgf_tf.data.value_ranges import to_unit_range

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # TIFF and BigTIFF, in both byte orders
_CHANNELS_BY_COLOUR_SPACE = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3}
_ORIENTATION_TAG = 274

# Values of the tag SampleFormat. Those above `_FLOAT` are undefined data and complex numbers.
_UNSIGNED = 1
_FLOAT = 3

# Values of the tag ExtraSamples.
_PREMULTIPLIED_ALPHA = 1
_STRAIGHT_ALPHA = 2


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def is_beyond_pillow(path: Path) -> bool:
    """Returns whether a TIFF has several grey bands, more than 8 bits, or signed or real values."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        is_grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK
        has_bands = is_grey and _bands_without_alpha(page) > 1
        return bool(has_bands or np.max(page.bitspersample) > 8 or page.sampleformat != _UNSIGNED)


def read_tiff_bands(path: Path, bands: int, max_values: int) -> np.ndarray:
    """Returns the bands as they are stored, which is within the first page, or one a page."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        # Pages are bands only where that is asked for, or where they were saved as one array.
        page_lacks_bands = page.samplesperpixel == 1 and bands != ALL_BANDS
        pages_are_bands = page_lacks_bands or (page.samplesperpixel != bands and file.is_shaped)
        stored = file.series[0] if pages_are_bands else page
        # Pages that were appended one by one are each a series of their own.
        is_appended = pages_are_bands and stored.ndim == 2 and len(file.pages) == bands

        if math.prod(stored.shape) * (bands if is_appended else 1) > max_values:
            raise InputError(f"it has more than {max_values:,} values")
        if page.sampleformat > _FLOAT:
            raise InputError(f"this kind of TIFF is not supported ({page.dtype})")
        if is_appended:
            values = _move_bands_last(file.asarray(key=range(bands)), "IYX", bands)
        else:
            values = _move_bands_last(stored.asarray(), stored.axes, bands)
        return apply_orientation(_scale_to_unit_range(values, page), _orientation_of(page))


def _move_bands_last(values: np.ndarray, axes: str, bands: int) -> np.ndarray:
    """Goes by tifffile's letters for the `axes` where they fit, and otherwise by the shape.

    Y and X are the rows and columns. Q is an axis of an array that was saved without their names.
    """
    band_axis = 2 if axes.startswith("YX") else 0
    has_named_axes = len(axes) == 3 and "Q" not in axes
    if has_named_axes and bands in (ALL_BANDS, values.shape[band_axis]):
        return np.moveaxis(values, band_axis, 2)
    return bands_last(values, bands)


def read_tiff_picture(path: Path, max_pixels: int) -> np.ndarray:
    """Returns the first page as grey or RGB. Any transparency is laid over white."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if page.imagewidth * page.imagelength * page.imagedepth > max_pixels:
            raise InputError(f"it has more than {max_pixels:,} pixels")
        colour_space = getattr(page.photometric, "name", str(page.photometric))
        bands = _bands_without_alpha(page)
        is_grey_or_rgb = bands == _CHANNELS_BY_COLOUR_SPACE.get(colour_space)
        if not is_grey_or_rgb or page.imagedepth > 1 or page.sampleformat > _FLOAT:
            raise InputError(
                f"this kind of TIFF is not supported ({colour_space}, {bands} bands of "
                f"{page.dtype}, depth {page.imagedepth}) for a model that takes grey or RGB images"
            )

        values = np.atleast_3d(page.asarray())
        if page.axes.startswith("S"):  # the channels are stored one plane after another
            values = np.moveaxis(values, 0, 2)
        values = _scale_to_unit_range(values, page)
        colours = values[..., :bands]
        if colour_space == "MINISWHITE":
            colours = 1 - colours
        if _has_alpha(page):
            alpha = values[..., bands:]
            if page.extrasamples[0] == _STRAIGHT_ALPHA:
                colours = colours * alpha
            colours = colours + 1 - alpha
        return apply_orientation(colours.clip(0, 1), _orientation_of(page))


def _has_alpha(page: tifffile.TiffPage) -> bool:
    extra = page.extrasamples
    return len(extra) > 0 and extra[0] in (_PREMULTIPLIED_ALPHA, _STRAIGHT_ALPHA)


def _bands_without_alpha(page: tifffile.TiffPage) -> int:
    return page.samplesperpixel - 1 if _has_alpha(page) else page.samplesperpixel


def _scale_to_unit_range(values: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    """Scales unsigned integers of up to 16 bits by their declared depth, and others by value."""
    if page.sampleformat == _UNSIGNED and page.bitspersample <= 16:
        values = values / np.float32(2**page.bitspersample - 1)
    return to_unit_range(values)


def _orientation_of(page: tifffile.TiffPage) -> int:
    return int(page.tags.valueof(_ORIENTATION_TAG, 1))


def apply_orientation(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Turns and mirrors an image as the orientation tag of TIFF and EXIF, from 1 to 8, asks."""
    if orientation > 4:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)
