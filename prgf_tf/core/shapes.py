"""The shape of an image: height, width and channels."""

import math

import numpy as np

Shape = tuple[int, int, int]

LARGEST_CIFAR_LIKE_SIDE = 64
LONGEST_SIDE = 4096  # of a stated image size


def is_picture(channels: int) -> bool:
    """Returns whether so many channels are grey or RGB, and not bands of another kind."""
    return channels in (1, 3)


def is_large(shape: Shape) -> bool:
    return max(shape[:2]) > LARGEST_CIFAR_LIKE_SIDE


def rows(images: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), math.prod(images.shape[1:]))


def per_image(values: np.ndarray) -> np.ndarray:
    """One number for each image, in the shape that broadcasts over a batch."""
    return values.reshape(-1, 1, 1, 1)


def unit_rows(matrix: np.ndarray) -> np.ndarray:
    """Unit ℓ2 length, also for values so small or large that their squares leave float32."""
    matrix = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), np.float32(1e-37))
    return matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), np.float32(1e-30))
