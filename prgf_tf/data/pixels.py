"""Decoding and encoding single images."""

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
from prgf_tf.data.bands import ALL_BANDS, tiled, untiled
from prgf_tf.data.ranges import to_unit_range
from prgf_tf.data.tiff import is_beyond_pillow, is_tiff, read_tiff_bands, read_tiff_picture, upright

MAX_PIXELS = 150_000_000
MOST_PNG_CHANNELS = 4
_BANDS_KEY = "prgf_tf bands"  # the text in a PNG whose bands lie side by side
# Pillow only recognises these, or hands them to another program.
_NOT_FOR_US = ("BUFR", "EPS", "GRIB", "HDF5", "IPTC", "MPEG", "WMF")


def read_image(path: Path, bands: int | None = None) -> np.ndarray:
    """Returns the upright image as uint8, or as float32 in [0, 1] if it is deeper.

    It is grey or RGB, unless `bands` asks for that many bands as they are stored.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Pillow's own size warning, and odd metadata
            if is_tiff(path) and bands is not None:
                return read_tiff_bands(path, bands, MAX_PIXELS)
            if is_tiff(path) and is_beyond_pillow(path):
                return read_tiff_picture(path, MAX_PIXELS)
            with Image.open(path, formats=_formats()) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise Image.DecompressionBombError
                if bands is not None:
                    return _to_bands(image, path, bands)
                if _BANDS_KEY in image.info:
                    raise InputError(
                        f"it has {image.info[_BANDS_KEY]} bands, and is not grey or RGB"
                    )
                return _to_array(ImageOps.exif_transpose(image), image.format)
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


def is_image(path: Path) -> bool:
    """By a signature in its content."""
    formats = [name for name in _formats() if Image.OPEN[name][1]]
    try:
        with warnings.catch_warnings(action="ignore"), Image.open(path, formats=formats):
            return True
    except Image.DecompressionBombError:
        return True
    except Exception:  # a weak signature lets other files through to a decoder
        return False


@cache
def _formats() -> list[str]:
    Image.init()
    return [name for name in Image.ID if name not in _NOT_FOR_US]


@cache
def image_suffixes() -> frozenset[str]:
    known = Image.registered_extensions()
    return frozenset({suffix for suffix, name in known.items() if name in _formats()} | {".mpo"})


def _to_array(image: Image.Image, file_format: str | None) -> np.ndarray:
    if image.mode.startswith("I;16") or (image.mode == "I" and file_format == "PPM"):
        return np.asarray(image, np.float32)[..., None] / np.float32(65535)
    if image.mode in ("I", "F"):
        return to_unit_range(np.asarray(image)[..., None])
    if image.has_transparency_data:
        # Hidden pixels hold arbitrary colours, so take what a viewer shows.
        page = Image.new("RGBA", image.size, "white")
        image = Image.alpha_composite(page, image.convert("RGBA"))
    return np.atleast_3d(np.asarray(image.convert("L" if image.mode in ("1", "L") else "RGB")))


def _to_bands(image: Image.Image, path: Path, bands: int) -> np.ndarray:
    if image.format == "PNG" and image.mode == "RGBA":  # Pillow would drop the low half of 16 bits
        values = imagecodecs.png_decode(path.read_bytes())
        values = values if values.dtype == np.uint8 else values / np.float32(65535)
        values = upright(values, image.getexif().get(ExifTags.Base.Orientation, 1))
    else:
        values = _stored_values(ImageOps.exif_transpose(image))
    if bands not in (ALL_BANDS, values.shape[2]):
        raise InputError(f"it has {values.shape[2]} bands, and the model takes {bands}")
    return values


def _stored_values(image: Image.Image) -> np.ndarray:
    values = np.atleast_3d(np.asarray(image))
    return untiled(values, int(image.info[_BANDS_KEY])) if _BANDS_KEY in image.info else values


def to_bytes(pixels: np.ndarray) -> np.ndarray:
    return pixels if pixels.dtype == np.uint8 else np.rint(pixels.clip(0, 1) * 255).astype(np.uint8)


def content_digest(pixels: np.ndarray) -> str:
    """The same for the same picture, whatever its name, format or type."""
    levels = to_bytes(pixels)
    if (levels[..., 0] == levels[..., -1]).all() and (levels == levels[..., :1]).all():
        levels = levels[..., :1]
    return hashlib.sha256(repr(levels.shape).encode() + levels.tobytes()).hexdigest()[:16]


def to_pil(pixels: np.ndarray) -> Image.Image:
    """Returns a picture to look at. Bands other than grey or RGB lie side by side, in grey."""
    levels = to_bytes(pixels if is_picture(pixels.shape[2]) else tiled(pixels))
    return Image.fromarray(levels[..., 0] if levels.shape[2] == 1 else levels)


def encode_png(pixels: np.ndarray) -> bytes:
    """Returns a PNG of every band. More than it has channels for lie side by side."""
    buffer, text, bands = io.BytesIO(), PngImagePlugin.PngInfo(), pixels.shape[2]
    if bands > MOST_PNG_CHANNELS:
        text.add_text(_BANDS_KEY, str(bands))
    image = Image.fromarray(to_bytes(pixels)) if bands in (2, 4) else to_pil(pixels)
    image.save(buffer, "PNG", compress_level=1, pnginfo=text)
    return buffer.getvalue()


def decode_png(png: bytes) -> np.ndarray:
    with Image.open(io.BytesIO(png)) as image:
        return _stored_values(image).astype(np.float32) / np.float32(255)
