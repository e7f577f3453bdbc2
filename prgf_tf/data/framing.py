"""Bringing an image to a model's size, in the way that the model was evaluated."""

import math
from dataclasses import dataclass

import numpy as np
from PIL import Image

from prgf_tf.core.shapes import Shape

RESIZES = ("stretch", "crop", "pad")
INTERPOLATIONS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")  # Pillow's order
LIBRARIES = ("timm", "transformers", "keras")
KERAS_INTERPOLATIONS = ("nearest", "bilinear", "bicubic")
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)

Size = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Framing:
    """The keys of a card. The defaults are what the paper's authors do."""

    resize: str = "stretch"
    interpolation: str = "bilinear"
    crop_fraction: float = 1.0
    resize_like: str = "timm"
    padding: tuple[float, ...] = (0.0,)  # a colour in [0, 1]

    def fit(self, pixels: np.ndarray, shape: Shape) -> np.ndarray:
        """`pixels` as float32 in `shape`. An image that has the size already is not cropped."""
        if pixels.shape[2] == 3 and shape[2] == 1:
            is_bytes = pixels.dtype == np.uint8
            grey = np.asarray(Image.fromarray(pixels).convert("L")) if is_bytes else pixels @ _LUMA
            pixels = grey[..., None]
        if pixels.shape[:2] != shape[:2]:
            height, width = (math.floor(side / self.crop_fraction + 1e-9) for side in shape[:2])
            scale = self._as_keras if self.resize_like == "keras" else self._with_pillow
            return self.centred(_in_unit_range(scale(pixels, (height, width))), shape)
        return np.ascontiguousarray(np.broadcast_to(_in_unit_range(pixels), shape))

    def _with_pillow(self, pixels: np.ndarray, frame: Size) -> np.ndarray:
        height, width = self._scaled_size(pixels.shape[0], pixels.shape[1], frame)
        method = Image.Resampling(INTERPOLATIONS.index(self.interpolation))
        planes = (Image.fromarray(np.ascontiguousarray(p)) for p in np.moveaxis(pixels, 2, 0))
        return np.dstack([np.asarray(plane.resize((width, height), method)) for plane in planes])

    def _scaled_size(self, height: int, width: int, frame: Size) -> Size:
        if self.resize == "stretch":
            return frame
        ratio = (max if self.resize == "crop" else min)(frame[0] / height, frame[1] / width)
        rounds_down = self.resize == "crop" and frame[0] == frame[1]  # as both libraries do
        slack = 1e-9 if rounds_down else 0.5
        return max(1, int(height * ratio + slack)), max(1, int(width * ratio + slack))

    def _as_keras(self, pixels: np.ndarray, frame: Size) -> np.ndarray:
        """Keras crops or pads first, and does not smooth an image that it shrinks."""
        import keras

        resized = keras.ops.image.resize(
            _in_unit_range(pixels),
            frame,
            self.interpolation,
            crop_to_aspect_ratio=self.resize == "crop",
            pad_to_aspect_ratio=self.resize == "pad",
            data_format="channels_last",
        )
        return np.asarray(resized)

    def centred(self, pixels: np.ndarray, shape: Shape) -> np.ndarray:
        """Cuts off what is too much, and pads what is too little."""
        framed = np.empty(shape, np.float32)
        framed[:] = self.padding if len(self.padding) == shape[2] else np.mean(self.padding)
        taken, filled = [], []
        for has, wants in zip(pixels.shape[:2], shape[:2], strict=True):
            excess, kept = max(has - wants, 0), min(has, wants)
            start = round(excess / 2) if self.resize_like == "timm" else excess // 2
            taken.append(slice(start, start + kept))
            filled.append(slice((wants - kept) // 2, (wants - kept) // 2 + kept))
        framed[tuple(filled)] = pixels[tuple(taken)]
        return framed


def _in_unit_range(pixels: np.ndarray) -> np.ndarray:
    if pixels.dtype == np.uint8:
        return pixels.astype(np.float32) / np.float32(255)
    return pixels.clip(0, 1).astype(np.float32, copy=False)
