"""Recognising images that are already normalised, and by what."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.data.bands import has_bands_first

IMAGENET_MEAN, IMAGENET_STD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_CIFAR10_MEAN = (0.4914, 0.4822, 0.4465)
_USUAL = [
    (IMAGENET_MEAN, IMAGENET_STD),
    ((0.5,), (0.5,)),
    (_CIFAR10_MEAN, (0.2023, 0.1994, 0.201)),
    (_CIFAR10_MEAN, (0.247, 0.2435, 0.2616)),
    ((0.48145466, 0.4578275, 0.40821073), (0.26862954, 0.26130258, 0.27577711)),  # CLIP's
    ((0.1307,), (0.3081,)),  # MNIST's
]
_LOOKED_AT = 16
_BELOW_BLACK = -0.1  # further than a resize overshoots
_OFF_LEVEL = 0.02  # grey levels; values that are on none are 0.25 off
_NEAR_ENDS = 0.01


def refuse_normalised(images: Iterable[np.ndarray], origin: str) -> None:
    """The ball lies around the image itself, so its normalisation must be the model's."""
    seen = [
        image
        for image in islice(images, _LOOKED_AT)
        if image.dtype.kind == "f" and image.ndim in (2, 3) and image.size
    ]
    below = [image for image in seen if image.min() < _BELOW_BLACK and np.isfinite(image).all()]
    if 2 * len(below) <= len(seen):
        return
    rows = [_by_channel(image) for image in below]
    values = np.concatenate([each for each in rows if each.shape[1] == rows[0].shape[1]])
    mean, std, is_known = _normalisation(values.astype(np.float64))
    doubt = "" if is_known else " (estimated from their extremes; take your own transform's)"
    raise InputError(
        f"{origin}: the values run from {values.min():.3g} to {values.max():.3g}, so the images "
        f"look normalised, with mean={mean}, std={std}{doubt}. Give the images before they are "
        f"normalised, and the model as load_model(model, mean={mean}, std={std}), or with those "
        "keys in a card"
    )


def _by_channel(image: np.ndarray) -> np.ndarray:
    image = np.atleast_3d(image)
    if image.shape[2] not in (1, 3, 4) and has_bands_first(image.shape):
        image = np.moveaxis(image, 0, 2)
    return image.reshape(-1, image.shape[2])


def _normalisation(values: np.ndarray) -> tuple[list[float], list[float], bool]:
    """A usual one that leads back to 8-bit levels, or else to black and white."""
    low, high = values.min(axis=0), values.max(axis=0)
    usual = [(mean, std) for mean, std in _USUAL if len(mean) in (1, values.shape[1])]
    for mean, std in usual:
        levels = 255 * (values * std + mean)
        is_on_levels = np.abs(levels - levels.round()).mean() < _OFF_LEVEL
        ends = np.array([low, high]) * std + mean
        is_inside = np.abs(ends - 0.5).max() < 0.5 + _NEAR_ENDS
        if (is_on_levels and is_inside) or np.abs(ends - [[0], [1]]).max() < _NEAR_ENDS:
            return [*mean], [*std], True
    span = np.maximum(high - low, 1e-6)
    estimates = ([float(f"{value:.3g}") for value in each] for each in (-low / span, 1 / span))
    return next(estimates), next(estimates), False
