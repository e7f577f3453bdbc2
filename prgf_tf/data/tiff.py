"""TIFF files of many bands or more than 8 bits, which Pillow often refuses or decodes wrongly."""

import math
from pathlib import Path

import numpy as np
import tifffile

from prgf_tf.core.errors import InputError
from prgf_tf.data.bands import ALL_BANDS, bands_last
from prgf_tf.data.ranges import to_unit_range

_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_CHANNELS = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3}
_PREMULTIPLIED, _ALPHA = 1, 2


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _SIGNATURES


def is_beyond_pillow(path: Path) -> bool:
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        is_grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK
        has_bands = is_grey and page.samplesperpixel - _has_alpha(page) > 1
        return bool(has_bands or np.max(page.bitspersample) > 8 or page.sampleformat != 1)


def read_tiff_bands(path: Path, bands: int, most_pixels: int) -> np.ndarray:
    """Returns the bands as they are stored, within the first page or one a page, in [0, 1]."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        count = page.samplesperpixel
        # Pages are bands only where that is asked for, or where they were saved as one array.
        is_paged = (count == 1 and bands != ALL_BANDS) or (count != bands and file.is_shaped)
        stored = file.series[0] if is_paged else page
        is_appended = is_paged and stored.ndim == 2 and len(file.pages) == bands
        if math.prod(stored.shape) * (bands if is_appended else 1) > 4 * most_pixels:
            raise InputError(f"it has more than {4 * most_pixels:,} values")
        if page.sampleformat > 3:
            raise InputError(f"this kind of TIFF is not supported ({page.dtype})")
        if is_appended:
            values, axes = file.asarray(key=range(bands)), "IYX"
        else:
            values, axes = stored.asarray(), stored.axes
        # tifffile calls an axis Q where an array was saved without saying what its axes are.
        band_axis = 2 if axes.startswith("YX") else 0
        is_named = len(axes) == 3 and "Q" not in axes
        if is_named and bands in (ALL_BANDS, values.shape[band_axis]):
            values = np.moveaxis(values, band_axis, 2)
        else:
            values = bands_last(values, bands)
        return upright(_scaled(values, page), int(page.tags.valueof(274, 1)))


def read_tiff_picture(path: Path, most_pixels: int) -> np.ndarray:
    """Returns the first page as grey or RGB, upright, in [0, 1]."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        kind = getattr(page.photometric, "name", str(page.photometric))
        has_alpha = _has_alpha(page)
        if page.imagewidth * page.imagelength * page.imagedepth > most_pixels:
            raise InputError(f"it has more than {most_pixels:,} pixels")
        bands = page.samplesperpixel - has_alpha
        if bands != _CHANNELS.get(kind) or page.imagedepth > 1 or page.sampleformat > 3:
            raise InputError(
                f"this kind of TIFF is not supported ({kind}, {bands} bands of {page.dtype}, depth "
                f"{page.imagedepth}) for a model that takes grey or RGB images"
            )
        values = np.atleast_3d(page.asarray())
        values = np.moveaxis(values, 0, 2) if page.axes.startswith("S") else values
        values = _scaled(values, page)
        colours = 1 - values[..., :bands] if kind == "MINISWHITE" else values[..., :bands]
        if has_alpha:  # over white
            alpha = values[..., bands:]
            colours = colours * (alpha if page.extrasamples[0] == _ALPHA else 1) + 1 - alpha
        return upright(colours.clip(0, 1), int(page.tags.valueof(274, 1)))


def _has_alpha(page: tifffile.TiffPage) -> bool:
    return page.extrasamples[:1] in ((_PREMULTIPLIED,), (_ALPHA,))


def _scaled(values: np.ndarray, page: tifffile.TiffPage) -> np.ndarray:
    if page.sampleformat == 1 and page.bitspersample <= 16:
        values = values / np.float32(2**page.bitspersample - 1)
    return to_unit_range(values)


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Returns the pixels turned as the orientation tag of TIFF and EXIF asks."""
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    pixels = pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels
    return np.ascontiguousarray(pixels[::-1] if orientation in (3, 4, 7, 8) else pixels)
