"""Decodes image files into arrays, and encodes arrays as PNG.

Every array here has the shape (height, width, channels). Pillow decodes most files, and `tiff.py`
those that it cannot. The errors say "it", since the caller knows the image's name.
"""

import hashlib
import io
import warnings
from functools import cache
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import ExifTags, Image, ImageOps, PngImagePlugin, UnidentifiedImageError

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.shapes import is_picture
from prgf_tf.data.bands import ALL_BANDS, tile_bands, untile_bands
from prgf_tf.data.tiff import (
    apply_orientation,
    is_beyond_pillow,
    is_tiff,
    read_tiff_bands,
    read_tiff_picture,
)
from prgf_tf.data.value_ranges import to_unit_range

# Larger images are refused before they are decoded, since a small file can declare any size.
MAX_PIXELS = 150_000_000
# This is the same limit for an image of any number of bands: as many values as RGBA would have.
MAX_VALUES = 4 * MAX_PIXELS

MAX_PNG_CHANNELS = 4
# A PNG of more bands has them side by side, and their number in a text chunk with this key.
_TILED_BANDS_KEY = "prgf_tf bands"
_PNG_COMPRESSION = 1  # zlib's fastest level, at the price of larger files

# Pillow only recognises these formats, or hands them to another program.
_EXCLUDED_FORMATS = ("BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF")


def read_image(path: Path, bands: int | None = None) -> np.ndarray:
    """Returns the upright image as uint8, or as float32 in [0, 1] if it has more bits.

    It is grey or RGB, unless `bands` asks for that many bands as they are stored. Any failure is
    raised as an `InputError`.
    """
    try:
        # Pillow warns of large images and of odd metadata.
        with warnings.catch_warnings(action="ignore"):
            return _decode(path, bands)
    except Image.DecompressionBombError:
        raise InputError(f"it has more than {MAX_PIXELS:,} pixels") from None
    except UnidentifiedImageError:
        raise InputError(
            "it is not a PNG, JPEG or other image, or of a kind that Pillow does not support"
        ) from None
    except MemoryError:
        raise InputError("there is not enough memory to decode it") from None
    except InputError:
        raise
    except Exception as error:  # decoders raise many types for damaged files
        raise InputError(f"it cannot be read: {brief(error)}") from error


def _decode(path: Path, bands: int | None) -> np.ndarray:
    if is_tiff(path):
        if bands is not None:
            return read_tiff_bands(path, bands, MAX_VALUES)
        if is_beyond_pillow(path):
            return read_tiff_picture(path, MAX_PIXELS)
    with Image.open(path, formats=_readable_formats()) as image:
        if image.width * image.height > MAX_PIXELS:
            raise Image.DecompressionBombError
        if bands is not None:
            return _decode_bands(image, path, bands)
        if _TILED_BANDS_KEY in image.info:
            raise InputError(f"it has {image.info[_TILED_BANDS_KEY]} bands, and is not grey or RGB")
        return _decode_grey_or_rgb(ImageOps.exif_transpose(image), image.format)


def _decode_grey_or_rgb(image: Image.Image, file_format: str | None) -> np.ndarray:
    is_16_bit = image.mode.startswith("I;16") or (image.mode == "I" and file_format == "PPM")
    if is_16_bit:
        return np.asarray(image, np.float32)[..., None] / np.float32(65535)
    if image.mode in ("I", "F"):  # 32-bit integers and floats
        return to_unit_range(np.asarray(image)[..., None])
    if image.has_transparency_data:
        # Hidden pixels hold arbitrary colours, so this takes what a viewer shows.
        background = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(background, image.convert("RGBA"))
    is_grey = image.mode in ("1", "L")
    return np.atleast_3d(np.asarray(image.convert("L" if is_grey else "RGB")))


def _decode_bands(image: Image.Image, path: Path, bands: int) -> np.ndarray:
    """Returns the bands as they are stored, so that an alpha channel counts as one of them."""
    if image.format == "PNG" and image.mode == "RGBA":  # Pillow would drop the low half of 16 bits
        values = imagecodecs.png_decode(path.read_bytes())
        if values.dtype != np.uint8:
            values = values / np.float32(65535)
        values = apply_orientation(values, image.getexif().get(ExifTags.Base.Orientation, 1))
    else:
        values = _stored_values(ImageOps.exif_transpose(image))
    if bands not in (ALL_BANDS, values.shape[2]):
        raise InputError(f"it has {values.shape[2]} bands, and the model takes {bands}")
    return values


def _stored_values(image: Image.Image) -> np.ndarray:
    """Returns the image's own values, with any bands that lie side by side stacked again."""
    values = np.atleast_3d(np.asarray(image))
    if _TILED_BANDS_KEY in image.info:
        return untile_bands(values, int(image.info[_TILED_BANDS_KEY]))
    return values


def is_image(path: Path) -> bool:
    """Returns whether the file has the signature of an image, whatever its name."""
    # `Image.OPEN` gives each format's decoder, and its test of the signature if it has one.
    with_signature = [name for name in _readable_formats() if Image.OPEN[name][1]]
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=with_signature):
            return True
    except Image.DecompressionBombError:
        return True
    except Exception:  # a weak signature lets other files through to a decoder
        return False


@cache
def image_suffixes() -> frozenset[str]:
    """Returns the suffixes of the formats that can be read, in lower case and with the dot."""
    known = Image.registered_extensions()
    suffixes = {suffix for suffix, name in known.items() if name in _readable_formats()}
    return frozenset(suffixes | {".mpo"})  # Pillow opens those as JPEG


@cache
def _readable_formats() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in _EXCLUDED_FORMATS]


def to_bytes(pixels: np.ndarray) -> np.ndarray:
    """Returns the pixels as uint8. Floats in [0, 1] are rounded to the nearest level."""
    if pixels.dtype == np.uint8:
        return pixels
    return np.rint(pixels.clip(0, 1) * 255).astype(np.uint8)


def content_digest(pixels: np.ndarray) -> str:
    """Returns a hash that is the same for the same picture, whatever its format or dtype.

    A grey picture has the same hash with one channel as with three.
    """
    levels = to_bytes(pixels)
    # The first comparison is cheaper, and rules out nearly all colour images.
    is_grey = (levels[..., 0] == levels[..., -1]).all() and (levels == levels[..., :1]).all()
    if is_grey:
        levels = levels[..., :1]
    return hashlib.sha256(repr(levels.shape).encode() + levels.tobytes()).hexdigest()[:16]


def to_pil(pixels: np.ndarray) -> Image.Image:
    """Returns a picture to look at. Bands other than grey or RGB lie side by side, in grey."""
    if not is_picture(pixels.shape[2]):
        pixels = tile_bands(pixels)
    levels = to_bytes(pixels)
    return Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels)


def encode_png(pixels: np.ndarray) -> bytes:
    """Returns an 8-bit PNG of every band.

    Two bands are saved as grey with alpha, and four as RGBA. More lie side by side in one grey
    picture, which `decode_png` and `read_image` take apart again.
    """
    bands = pixels.shape[2]
    metadata = PngImagePlugin.PngInfo()
    if bands > MAX_PNG_CHANNELS:
        metadata.add_text(_TILED_BANDS_KEY, str(bands))
    image = Image.fromarray(to_bytes(pixels)) if bands in (2, 4) else to_pil(pixels)
    buffer = io.BytesIO()
    image.save(buffer, "PNG", compress_level=_PNG_COMPRESSION, pnginfo=metadata)
    return buffer.getvalue()


def decode_png(png: bytes) -> np.ndarray:
    """Undoes `encode_png`, and returns float32 in [0, 1]."""
    with Image.open(io.BytesIO(png)) as image:
        return _stored_values(image).astype(np.float32) / np.float32(255)
