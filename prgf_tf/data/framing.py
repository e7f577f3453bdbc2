"""Resizes, crops and pads an image to a model's input size, as the model's own library would.

The libraries differ in small details, such as how they round. `Framing` follows each of them, so
that a model sees the pixels on which it was evaluated.
"""

import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from prgf_tf.core.shapes import Shape

RESIZES = ("stretch", "crop", "pad")
# The index of each is its value in Pillow's `Image.Resampling`.
INTERPOLATIONS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")
KERAS_INTERPOLATIONS = ("nearest", "bilinear", "bicubic")
LIBRARIES = ("timm", "transformers", "keras")

_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114], np.float32)  # Pillow's, from RGB to grey
# This is added before a size is rounded down, so that a float's error costs no whole pixel.
_ROUNDING_SLACK = 1e-9

Size = tuple[int, int]  # height and width


@dataclass(frozen=True, kw_only=True)
class Framing:
    """How an image is brought to a model's size. The defaults are what the paper's authors do.

    Attributes:
        resize: Whether an image of another aspect ratio is stretched, cropped or padded.
        interpolation: One of `INTERPOLATIONS`.
        crop_fraction: The image is resized to the model's size divided by this, and then its
            centre is kept.
        resize_like: The one of `LIBRARIES` whose details are followed.
        padding: The colour of the padding, in [0, 1].
    """

    resize: str = "stretch"
    interpolation: str = "bilinear"
    crop_fraction: float = 1.0
    resize_like: str = "timm"
    padding: tuple[float, ...] = (0.0,)

    def fit(self, pixels: np.ndarray, shape: Shape) -> np.ndarray:
        """Returns the image as float32 in [0, 1], with the (height, width, channels) of `shape`.

        `pixels` has the same axes, and is uint8 or in [0, 1]. Grey and RGB are converted to each
        other. An image that already has the right size is not cropped.
        """
        if pixels.shape[2] == 3 and shape[2] == 1:
            pixels = _to_grey(pixels)
        if pixels.shape[:2] == shape[:2]:
            return np.ascontiguousarray(np.broadcast_to(_to_unit_floats(pixels), shape))

        height = math.floor(shape[0] / self.crop_fraction + _ROUNDING_SLACK)
        width = math.floor(shape[1] / self.crop_fraction + _ROUNDING_SLACK)
        if self.resize_like == "keras":
            resized = self._resize_with_keras(pixels, (height, width))
        else:
            resized = self._resize_with_pillow(pixels, (height, width))
        return self.centred(_to_unit_floats(resized), shape)

    def centred(self, pixels: np.ndarray, shape: Shape) -> np.ndarray:
        """Returns the image centred in `shape`: cropped where it is larger, and else padded."""
        canvas = np.empty(shape, np.float32)
        canvas[:] = self.padding if len(self.padding) == shape[2] else np.mean(self.padding)
        source_rows, canvas_rows = self._centred_slices(pixels.shape[0], shape[0])
        source_columns, canvas_columns = self._centred_slices(pixels.shape[1], shape[1])
        canvas[canvas_rows, canvas_columns] = pixels[source_rows, source_columns]
        return canvas

    def _centred_slices(self, length: int, wanted: int) -> tuple[slice, slice]:
        """Returns the part of one axis that is kept, and where it goes on the canvas."""
        kept = min(length, wanted)
        excess = length - kept
        cropped = round(excess / 2) if self.resize_like == "timm" else excess // 2
        padded = (wanted - kept) // 2
        return slice(cropped, cropped + kept), slice(padded, padded + kept)

    def _resize_with_pillow(self, pixels: np.ndarray, frame: Size) -> np.ndarray:
        """Resizes each channel alone, which works for floats and for any number of bands."""
        height, width = self._scaled_size(pixels.shape[0], pixels.shape[1], frame)
        method = Image.Resampling(INTERPOLATIONS.index(self.interpolation))
        channels = []
        for channel in np.moveaxis(pixels, 2, 0):
            image = Image.fromarray(np.ascontiguousarray(channel))
            channels.append(np.asarray(image.resize((width, height), method)))
        return np.dstack(channels)

    def _scaled_size(self, height: int, width: int, frame: Size) -> Size:
        """Returns the size at which an image covers `frame` for a crop, or fits in it to pad."""
        if self.resize == "stretch":
            return frame
        ratios = frame[0] / height, frame[1] / width
        ratio = max(ratios) if self.resize == "crop" else min(ratios)
        # timm and transformers both round down for a square crop. Other sizes go to the nearest.
        rounds_down = self.resize == "crop" and frame[0] == frame[1]
        offset = _ROUNDING_SLACK if rounds_down else 0.5
        return max(1, int(height * ratio + offset)), max(1, int(width * ratio + offset))

    def _resize_with_keras(self, pixels: np.ndarray, frame: Size) -> np.ndarray:
        """Resizes with Keras, which crops or pads first, and does not smooth what it shrinks."""
        import keras

        resized = keras.ops.image.resize(
            _to_unit_floats(pixels),
            frame,
            self.interpolation,
            crop_to_aspect_ratio=self.resize == "crop",
            pad_to_aspect_ratio=self.resize == "pad",
            data_format="channels_last",
        )
        return np.asarray(resized)


def _to_grey(rgb: np.ndarray) -> np.ndarray:
    """Returns the image with shape (height, width, 1). Bytes are rounded as Pillow rounds them."""
    if rgb.dtype == np.uint8:
        return np.asarray(Image.fromarray(rgb).convert("L"))[..., None]
    return (rgb @ _LUMA_WEIGHTS)[..., None]


def _to_unit_floats(pixels: np.ndarray) -> np.ndarray:
    """Returns float32 in [0, 1]. Floats are clipped, since a resize can overshoot."""
    if pixels.dtype == np.uint8:
        return pixels.astype(np.float32) / np.float32(255)
    return pixels.clip(0, 1).astype(np.float32, copy=False)
