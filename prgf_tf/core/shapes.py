"""Defines the shape of an image, and the NumPy helpers that go between batches and matrices."""

import math

import numpy as np

# The height, width and channels of an image.
Shape = tuple[int, int, int]

# Images with a longer side than this get the defaults for ImageNet, and not those for CIFAR-10.
LARGEST_CIFAR_LIKE_SIDE = 64
# The longest side that a model card or an option may state for an image.
LONGEST_SIDE = 4096

# A row is divided by its largest magnitude or its length, but by no less than these, so that a row
# of zeros stays zero. Their reciprocals fit in float32.
MIN_PEAK = 1e-37
MIN_LENGTH = 1e-30


def is_picture(channels: int) -> bool:
    """Returns whether so many channels are grey or RGB, and not bands of another kind."""
    return channels in (1, 3)


def is_large(shape: Shape) -> bool:
    """Returns whether images of this shape are treated like ImageNet's, and not like CIFAR-10's."""
    return max(shape[:2]) > LARGEST_CIFAR_LIKE_SIDE


def rows(images: np.ndarray) -> np.ndarray:
    """Flattens a batch, which may be empty, to a matrix with one image a row."""
    return images.reshape(len(images), math.prod(images.shape[1:]))


def per_image(values: np.ndarray) -> np.ndarray:
    """Reshapes N numbers to N×1×1×1, so that they broadcast over a batch of images."""
    return values.reshape(-1, 1, 1, 1)


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    """Scales each row to unit ℓ2 length, even if its squares would leave the range of float32."""
    peaks = np.abs(matrix).max(axis=1, keepdims=True)
    scaled = matrix / np.maximum(peaks, np.float32(MIN_PEAK))
    lengths = np.linalg.norm(scaled, axis=1, keepdims=True)
    return scaled / np.maximum(lengths, np.float32(MIN_LENGTH))
