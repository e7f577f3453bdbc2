"""Reads a mask, which confines an attacker to one region of every image.

The user gives it as a picture or an array that is white in the region, and black elsewhere.
"""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import Shape
from prgf_tf.data.arrays import as_image, map_npy, to_numpy
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.framing import Framing
from prgf_tf.data.pixels import read_image


@dataclass(frozen=True, eq=False)
class Mask:
    """The pixels that an attacker may change. There is at least one.

    Attributes:
        region: Booleans of shape (height, width, 1), which are true where an image may change.
        origin: What messages call the mask.
    """

    region: np.ndarray
    origin: str

    def __post_init__(self) -> None:
        if not self.region.any():
            raise InputError(
                f"{self.origin}: it leaves no pixel that the model sees open to change; the region "
                "must be white, and the rest black"
            )

    def framed(self, framing: Framing, shape: Shape, native: Shape) -> "Mask":
        """Returns the mask resized and cropped like the images, to the model's `shape`.

        It must have that size already, or else that of the images as they are stored, `native`.
        """
        height, width, _ = self.region.shape
        if (height, width) not in (shape[:2], native[:2]):
            sizes = dict.fromkeys(f"{each[1]}x{each[0]}" for each in (native, shape))
            raise InputError(
                f"{self.origin}: it has {width}x{height} pixels; expected {' or '.join(sizes)}, "
                "like the images"
            )
        padding_black = replace(framing, padding=(0.0,))  # padding is outside the region
        coverage = padding_black.fit(self.region.astype(np.float32), (*shape[:2], 1))
        return Mask(coverage > 0.5, self.origin)

    def as_record(self) -> dict[str, Any]:
        """Returns the region's size and hash, which identify the mask in an output folder."""
        digest = hashlib.sha256(np.packbits(self.region).tobytes()).hexdigest()[:16]
        return {"pixels": int(self.region.sum()), "digest": digest}


def read_mask(given: Any) -> Mask:
    """Returns the mask in an image file, a `.npy` file or an array. A `Mask` is returned as it is.

    The region is where the brightest channel lies in the upper half of its range. A picture of one
    colour is all region, unless it is black.
    """
    if isinstance(given, Mask):
        return given
    is_file = isinstance(given, str | os.PathLike)
    origin = f"--mask={given}" if is_file else "`mask`"
    try:
        pixels = _read_file(Path(given).expanduser()) if is_file else _read_array(given)
    except (InputError, ValueError) as error:
        raise InputError(f"{origin}: {error}") from error
    brightness = pixels.max(axis=2, keepdims=True)
    lowest = float(brightness.min())
    highest = float(brightness.max())
    threshold = (lowest + highest) / 2 if lowest < highest else 0.0
    return Mask(brightness > threshold, origin)


def _read_array(given: Any) -> np.ndarray:
    """Returns one image, which may also be given as a batch of one."""
    array = to_numpy(given)
    if array.ndim == 4 and len(array) == 1:
        array = array[0]
    return as_image(array)


def _read_file(path: Path) -> np.ndarray:
    if not os.path.isfile(path):
        raise InputError("there is no such file")
    if format_of(path) in ("npy", "npz"):
        return _read_array(map_npy(path))
    pixels = read_image(path)
    if _is_partly_transparent(path):
        raise InputError(
            "it is partly transparent, which could mean the region or the rest; save it as "
            "white on black"
        )
    return pixels


def _is_partly_transparent(path: Path) -> bool:
    with Image.open(path) as image:
        if not image.has_transparency_data:
            return False
        alpha = np.asarray(image.convert("RGBA"))[..., 3]
    return bool(alpha.min() < 255)
