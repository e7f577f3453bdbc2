"""The region that an attacker is confined to."""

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
    region: np.ndarray  # H×W×1, true where the image may change
    origin: str

    def __post_init__(self) -> None:
        if not self.region.any():
            raise InputError(
                f"{self.origin}: it leaves no pixel that the model sees open to change; the region "
                "must be white, and the rest black"
            )

    def framed(self, framing: Framing, shape: Shape, native: Shape) -> "Mask":
        """Resized and cropped like the images, whose own shape is `native`."""
        height, width, _ = self.region.shape
        if (height, width) not in (shape[:2], native[:2]):
            sizes = dict.fromkeys(f"{each[1]}x{each[0]}" for each in (native, shape))
            raise InputError(
                f"{self.origin}: it has {width}x{height} pixels; expected {' or '.join(sizes)}, "
                "like the images"
            )
        black_edges = replace(framing, padding=(0.0,))
        levels = black_edges.fit(self.region.astype(np.float32), (*shape[:2], 1))
        return Mask(levels > 0.5, self.origin)

    def as_record(self) -> dict[str, Any]:
        digest = hashlib.sha256(np.packbits(self.region).tobytes()).hexdigest()[:16]
        return {"pixels": int(self.region.sum()), "digest": digest}


def read_mask(given: Any) -> Mask:
    """From an image, a `.npy` file or an array. The brighter half of its range is the region."""
    if isinstance(given, Mask):
        return given
    is_file = isinstance(given, str | os.PathLike)
    origin = f"--mask={given}" if is_file else "`mask`"
    try:
        values = _from_file(Path(given).expanduser()) if is_file else _from_array(given)
    except (InputError, ValueError) as error:
        raise InputError(f"{origin}: {error}") from error
    brightest = values.max(axis=2, keepdims=True)
    lowest, highest = float(brightest.min()), float(brightest.max())
    return Mask(brightest > (lowest + highest) / 2 * (lowest < highest), origin)


def _from_array(given: Any) -> np.ndarray:
    array = to_numpy(given)
    return as_image(array[0] if array.ndim == 4 and len(array) == 1 else array)


def _from_file(path: Path) -> np.ndarray:
    if not os.path.isfile(path):
        raise InputError("there is no such file")
    if format_of(path) in ("npy", "npz"):
        return _from_array(map_npy(path))
    values = read_image(path)
    with Image.open(path) as image:
        if image.has_transparency_data and np.asarray(image.convert("RGBA"))[..., 3].min() < 255:
            raise InputError(
                "it is partly transparent, which could mean the region or the rest; save it as "
                "white on black"
            )
    return values
