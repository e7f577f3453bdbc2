"""Images in arrays: in memory, or in `.npy` and `.npz` files."""

import contextlib
import math
import mmap
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.goal import Label
from prgf_tf.data.bands import bands_last
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.normalised import refuse_normalised
from prgf_tf.data.pixels import MAX_PIXELS
from prgf_tf.data.ranges import check_range, holds_bytes
from prgf_tf.data.tags import labels_of_marks

CHANNELS = (1, 3, 4)
MOST_IMAGES, _MOST_TRIED = 2_000_000, 100
LABEL_KEYS = ("label", "labels", "target", "targets", "y", "y_true")
_OTHER_KEY = re.compile(
    r"((image|img|sample|file)[_/ ]?)?(id|idx|index|indices|key|name|filename|file|path|url|mask"
    r"|width|height|size|shape|weight)s?"
)


def to_numpy(values: Any) -> np.ndarray:
    """A PyTorch tensor may be on any device, of any precision, and have a gradient."""
    if isinstance(values, list | tuple) and any(hasattr(each, "detach") for each in values):
        return np.array([to_numpy(each) for each in values])
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() else values).numpy()
    elif getattr(values, "mode", None) in ("P", "PA", "LA", "CMYK", "YCbCr"):  # a PIL image
        values = values.convert("RGB")
    return np.asarray(values)


def dataset_from_arrays(
    images: Any, labels: Any = None, origin: str = "images", bands: int | None = None
) -> Dataset:
    """`images` is one image, a stack of images, or a list of them.

    `bands` is the number that the model takes, if that is neither 1 nor 3.
    """
    if not isinstance(images, Sequence):
        if not (hasattr(images, "__array__") or hasattr(images, "__array_interface__")):
            raise InputError(
                f"{origin}: expected an array, a list of images, or a dataset of TensorFlow or "
                f"PyTorch, not this {type(images).__name__}"
            )
        is_torchs = hasattr(images, "detach")  # which has the channels first
        images = images if isinstance(images, np.ndarray) else to_numpy(images)
        has_channels_first = is_torchs and images.shape[:-2] in ((1,), (3,))
        if is_one_image(images.shape, bands) or has_channels_first:
            images = images[None]
        if images.ndim not in (3, 4):
            volumes = "; volumes and videos are not supported" * (images.ndim == 5)
            raise InputError(
                f"{origin}: an array of shape {images.shape} does not hold images" + volumes
            )
    if not len(images):
        raise InputError(f"{origin}: there are no images")
    refuse_too_many(len(images), origin)
    refuse_normalised(_readable(images), origin)
    entries = [Entry(f"{i:05d}", partial(_image_at, images, i)) for i in range(len(images))]
    dataset = Dataset(entries, origin)
    if labels is None:
        return dataset
    return dataset.labelled(labels_from_array(labels, len(entries), origin), origin)


def with_own_labels(dataset: Dataset, labels: Any) -> Dataset:
    """Adds the labels that came with the images. A fault in them counts only if they are used."""
    try:
        values = labels_from_array(labels, len(dataset.entries), dataset.origin)
    except InputError as error:
        return replace(dataset, label_fault=str(error))
    return dataset.labelled(values, dataset.origin)


def may_hold_labels(key: object) -> bool:
    """Returns whether values under this key, beside the images, could be their labels."""
    return not _OTHER_KEY.fullmatch(str(key).lower())


def refuse_too_many(count: int, origin: str) -> None:
    if count > MOST_IMAGES:
        raise InputError(f"{origin}: it has {count:,} images, and the limit is {MOST_IMAGES:,}")


def _readable(images: Any) -> Iterator[np.ndarray]:
    """Any other gets its error when its turn comes."""
    for index in range(min(len(images), _MOST_TRIED)):
        with contextlib.suppress(ValueError):
            yield to_numpy(images[index])


def is_one_image(shape: tuple[int, ...], bands: int | None = None) -> bool:
    if len(shape) != 3:
        return len(shape) == 2
    return bands in (shape[0], shape[2]) if bands else shape[2] in CHANNELS


def _image_at(images: Any, index: int, bands: int | None = None) -> np.ndarray:
    image = np.array(to_numpy(images[index]))
    is_mapped = isinstance(images, np.memmap) and images.mode == "r"
    if is_mapped and isinstance(images.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        images.base.madvise(mmap.MADV_DONTNEED)  # or every page read would stay in memory
    return as_image(image, bands)


def as_image(array: np.ndarray, bands: int | None = None) -> np.ndarray:
    """Returns height by width by channels, as uint8 or in [0, 1]: grey or RGB, or else `bands`."""
    if array.ndim not in (2, 3) or array.dtype.kind not in "fiub" or not array.size:
        raise InputError(f"a {array.dtype} array of shape {array.shape} is not an image")
    array = _as_picture(array) if bands is None else bands_last(array, bands)
    if math.prod(array.shape[:2]) > MAX_PIXELS:
        raise InputError(f"it has more than {MAX_PIXELS:,} pixels")
    array = np.ascontiguousarray(array)
    if array.dtype == np.uint16:
        return check_range(array / 65535)
    return array.astype(np.uint8) if holds_bytes(array) else check_range(array)


def _as_picture(array: np.ndarray) -> np.ndarray:
    """Returns grey or RGB. A fourth channel is taken for alpha, and left out."""
    array = np.atleast_3d(array)
    if array.shape[2] not in CHANNELS:
        if array.shape[0] not in CHANNELS:
            raise InputError(
                f"shape {array.shape} has no axis of 1, 3 or 4 channels, and the model takes grey "
                "or RGB images"
            )
        array = np.moveaxis(array, 0, 2)
    return array[..., :3]


def labels_from_array(labels: Any, count: int, origin: str) -> list[Label]:
    """Class numbers from a vector, a column or one-hot rows; or tags from multi-hot rows."""
    try:
        array = np.atleast_1d(to_numpy(labels))
    except ValueError:
        raise InputError(f"{origin}: the rows of labels differ in length") from None
    if len(array) != count:
        raise InputError(f"{origin}: there are {len(array)} labels for {count} images")
    array = array.reshape(count, -1)
    if array.dtype.kind not in "fiub" or (array % 1 != 0).any():
        raise InputError(f"{origin}: labels must be whole class numbers, or rows of 0 and 1")
    if array.shape[1] == 1:
        return array[:, 0].astype(int).tolist()
    if ((array != 0).sum(axis=1) == 1).all():
        return array.argmax(axis=1).tolist()
    if not any(np.isin(array, marks).all() for marks in ((0, 1), (-1, 1))):
        raise InputError(
            f"{origin}: each row of labels must mark its classes with 1 and the rest with 0"
        )
    return labels_of_marks(array > 0)


def map_npy(path: Path) -> np.ndarray:
    if format_of(path) == "npz":
        raise InputError(f"{path}: it is an .npz archive, where one plain array was expected")
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: not a plain NumPy array: {brief(error)}") from error
