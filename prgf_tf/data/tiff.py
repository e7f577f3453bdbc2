"""TIFF files of more than 8 bits, several kinds of which Pillow refuses or decodes wrongly."""

from pathlib import Path

import numpy as np
import tifffile

from prgf_tf.core.errors import InputError
from prgf_tf.data.ranges import to_unit_range

_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"
_CHANNELS = {"MINISBLACK": 1, "MINISWHITE": 1, "RGB": 3}
_PREMULTIPLIED, _ALPHA = 1, 2


def is_deep_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        if file.read(4) not in _SIGNATURES:
            return False
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        return bool(np.max(page.bitspersample) > 8 or page.sampleformat != 1)


def read_deep_tiff(path: Path, most_pixels: int) -> np.ndarray:
    """The first page, upright, in [0, 1]."""
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        kind = getattr(page.photometric, "name", str(page.photometric))
        has_alpha = page.extrasamples[:1] in ((_PREMULTIPLIED,), (_ALPHA,))
        if page.imagewidth * page.imagelength * page.imagedepth > most_pixels:
            raise InputError(f"it has more than {most_pixels:,} pixels")
        bands = page.samplesperpixel - has_alpha
        if bands != _CHANNELS.get(kind) or page.imagedepth > 1 or page.sampleformat > 3:
            raise InputError(
                f"this kind of TIFF is not supported ({kind}, {bands} bands of {page.dtype}, depth "
                f"{page.imagedepth}); save it as grey or RGB"
            )
        values = np.atleast_3d(page.asarray())
        values = np.moveaxis(values, 0, 2) if page.axes.startswith("S") else values
        if page.sampleformat == 1 and page.bitspersample <= 16:
            values = values / np.float32(2**page.bitspersample - 1)
        values = to_unit_range(values)
        colours = 1 - values[..., :bands] if kind == "MINISWHITE" else values[..., :bands]
        if has_alpha:  # over white
            alpha = values[..., bands:]
            colours = colours * (alpha if page.extrasamples[0] == _ALPHA else 1) + 1 - alpha
        return _upright(colours.clip(0, 1), int(page.tags.valueof(274, 1)))


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    pixels = pixels.swapaxes(0, 1) if orientation > 4 else pixels
    pixels = pixels[:, ::-1] if orientation in (2, 3, 6, 7) else pixels
    return np.ascontiguousarray(pixels[::-1] if orientation in (3, 4, 7, 8) else pixels)
