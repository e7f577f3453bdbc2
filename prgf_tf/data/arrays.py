"""Makes a `Dataset` of images and labels in arrays: in memory, or mapped from a `.npy` file.

An image is converted and checked only when it is read, so a large file is never loaded whole.
Tensors of TensorFlow and PyTorch are accepted too, without importing either library.
"""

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
from prgf_tf.data.bands import PICTURE_CHANNELS, bands_last
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.pixels import MAX_PIXELS
from prgf_tf.data.value_ranges import holds_bytes, refuse_normalised, require_unit_range

# Each image needs an `Entry` in memory, even if it is never read.
MAX_IMAGES = 2_000_000
# The check for normalised images tries at most so many, in case few of them can be read.
_MAX_IMAGES_TRIED = 100

NUMERIC_KINDS = "fiub"  # NumPy's codes for floats, signed and unsigned integers, and booleans
_PIL_MODES_TO_CONVERT = ("P", "PA", "LA", "CMYK", "YCbCr")  # their values are neither grey nor RGB

# The keys under which a file or a loader gives labels, and those that plainly hold something else.
LABEL_KEYS = ("label", "labels", "target", "targets", "y", "y_true")
_METADATA_KEY = re.compile(
    r"((image|img|sample|file)[_/ ]?)?(id|idx|index|indices|key|name|filename|file|path|url|mask"
    r"|width|height|size|shape|weight)s?"
)


def dataset_from_arrays(
    images: Any, labels: Any = None, origin: str = "images", bands: int | None = None
) -> Dataset:
    """Returns a dataset whose entries are named by their index.

    Args:
        images: One image, a stack of images, or a list of them. Channels may be first or last.
        labels: A label for each image, in any form that `labels_from_array` takes.
        origin: What messages call the images.
        bands: The number of bands that the model takes, if that is neither 1 nor 3.
    """
    if not isinstance(images, Sequence):
        images = _as_stack(images, origin, bands)
    if len(images) == 0:
        raise InputError(f"{origin}: there are no images")
    refuse_too_many(len(images), origin)
    refuse_normalised(_readable_images(images), origin)
    entries = [Entry(index_name(i), partial(_read_image_at, images, i)) for i in range(len(images))]
    dataset = Dataset(entries, origin)
    if labels is None:
        return dataset
    return dataset.labelled(labels_from_array(labels, len(entries), origin), origin)


def index_name(index: int) -> str:
    """Returns the name of an image that has no file, and so is known only by its index."""
    return f"{index:05d}"


def refuse_too_many(count: int, origin: str) -> None:
    """Raises `InputError` for an input with more than `MAX_IMAGES` images."""
    if count > MAX_IMAGES:
        raise InputError(f"{origin}: it has {count:,} images, and the limit is {MAX_IMAGES:,}")


def _as_stack(images: Any, origin: str, bands: int | None) -> np.ndarray:
    """Returns an array or a tensor as a NumPy array whose first axis counts the images."""
    if not (hasattr(images, "__array__") or hasattr(images, "__array_interface__")):
        raise InputError(
            f"{origin}: expected an array, a list of images, or a dataset of TensorFlow or "
            f"PyTorch, not this {type(images).__name__}"
        )
    stack = images if isinstance(images, np.ndarray) else to_numpy(images)
    # PyTorch gives one grey or RGB image as (channels, height, width).
    is_one_torch_image = is_torch_tensor(images) and stack.shape[:-2] in ((1,), (3,))
    if is_one_image(stack.shape, bands) or is_one_torch_image:
        stack = stack[None]
    if stack.ndim not in (3, 4):
        hint = "; volumes and videos are not supported" if stack.ndim == 5 else ""
        raise InputError(f"{origin}: an array of shape {stack.shape} does not hold images{hint}")
    return stack


def is_one_image(shape: tuple[int, ...], bands: int | None = None) -> bool:
    """Returns whether an array of this shape is one image, and not a stack of them.

    Three axes could also be a stack of grey images. They are one image if the first or the last
    has the size `bands`, or, without that number, if the last fits grey, RGB or RGBA.
    """
    if len(shape) != 3:
        return len(shape) == 2
    if bands:
        return bands in (shape[0], shape[2])
    return shape[2] in PICTURE_CHANNELS


def _readable_images(images: Any) -> Iterator[np.ndarray]:
    """Yields the first images. One that cannot be read is skipped, and gets its error later."""
    for index in range(min(len(images), _MAX_IMAGES_TRIED)):
        with contextlib.suppress(ValueError):
            yield to_numpy(images[index])


def _read_image_at(images: Any, index: int, bands: int | None = None) -> np.ndarray:
    image = np.array(to_numpy(images[index]))
    is_mapped = isinstance(images, np.memmap) and images.mode == "r"
    if is_mapped and isinstance(images.base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        # Otherwise, every page of the file that has been read would stay in memory.
        images.base.madvise(mmap.MADV_DONTNEED)
    return as_image(image, bands)


def as_image(array: np.ndarray, bands: int | None = None) -> np.ndarray:
    """Returns one image with shape (height, width, channels), as uint8 or as float32 in [0, 1].

    It is grey or RGB, unless `bands` asks for that many bands as they are stored.
    """
    if array.ndim not in (2, 3) or array.dtype.kind not in NUMERIC_KINDS or not array.size:
        raise InputError(f"a {array.dtype} array of shape {array.shape} is not an image")
    array = _as_grey_or_rgb(array) if bands is None else bands_last(array, bands)
    if math.prod(array.shape[:2]) > MAX_PIXELS:
        raise InputError(f"it has more than {MAX_PIXELS:,} pixels")
    array = np.ascontiguousarray(array)
    if array.dtype == np.uint16:
        return require_unit_range(array / 65535)
    return array.astype(np.uint8) if holds_bytes(array) else require_unit_range(array)


def _as_grey_or_rgb(array: np.ndarray) -> np.ndarray:
    """Moves the channels to the last axis. A fourth is taken for alpha, and dropped."""
    array = np.atleast_3d(array)
    if array.shape[2] not in PICTURE_CHANNELS:
        if array.shape[0] not in PICTURE_CHANNELS:
            raise InputError(
                f"shape {array.shape} has no axis of 1, 3 or 4 channels, and the model takes grey "
                "or RGB images"
            )
        array = np.moveaxis(array, 0, 2)
    return array[..., :3]


def labels_from_array(labels: Any, count: int, origin: str) -> list[Label]:
    """Returns the labels of `count` images.

    A vector, a column or one-hot rows give class numbers. Multi-hot rows give tuples of tags. Rows
    may mark an absent class with 0 or with -1.
    """
    try:
        array = np.atleast_1d(to_numpy(labels))
    except ValueError:
        raise InputError(f"{origin}: the rows of labels differ in length") from None
    if len(array) != count:
        raise InputError(f"{origin}: there are {len(array)} labels for {count} images")
    array = array.reshape(count, -1)
    if array.dtype.kind not in NUMERIC_KINDS or (array % 1 != 0).any():
        raise InputError(f"{origin}: labels must be whole class numbers, or rows of 0 and 1")
    if array.shape[1] == 1:
        return array[:, 0].astype(int).tolist()
    if _is_one_hot(array != 0):
        return array.argmax(axis=1).tolist()

    if not (np.isin(array, (0, 1)).all() or np.isin(array, (-1, 1)).all()):
        raise InputError(
            f"{origin}: each row of labels must mark its classes with 1 and the rest with 0"
        )
    marks = array > 0
    if _is_one_hot(marks):
        return marks.argmax(axis=1).tolist()
    return [tuple(np.flatnonzero(row).tolist()) for row in marks]


def _is_one_hot(marks: np.ndarray) -> bool:
    return bool((marks.sum(axis=1) == 1).all())


def with_own_labels(dataset: Dataset, labels: Any) -> Dataset:
    """Returns the dataset with the labels that came with its images.

    A fault in them is only recorded, since the user may give other labels in their place.
    """
    try:
        values = labels_from_array(labels, len(dataset.entries), dataset.origin)
    except InputError as error:
        return replace(dataset, label_fault=str(error))
    return dataset.labelled(values, dataset.origin)


def may_hold_labels(key: object) -> bool:
    """Returns whether the values under this key, beside the images, could be their labels."""
    return not _METADATA_KEY.fullmatch(str(key).lower())


def map_npy(path: Path) -> np.ndarray:
    """Returns the array of a `.npy` file as a read-only memory map. Pickles are refused."""
    if format_of(path) == "npz":
        raise InputError(f"{path}: it is an .npz archive, where one plain array was expected")
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path}: not a plain NumPy array: {brief(error)}") from error


def to_numpy(values: Any) -> np.ndarray:
    """Converts an array, a tensor, a list or a Pillow image to a NumPy array.

    A PyTorch tensor may be on any device, be of any precision, and require a gradient.
    """
    if isinstance(values, list | tuple) and any(map(is_torch_tensor, values)):
        return np.array([to_numpy(each) for each in values])
    if is_torch_tensor(values):
        tensor = values.detach().cpu()
        if tensor.is_floating_point():
            tensor = tensor.float()
        values = tensor.numpy()
    elif getattr(values, "mode", None) in _PIL_MODES_TO_CONVERT:
        values = values.convert("RGB")
    return np.asarray(values)


def is_torch_tensor(values: Any) -> bool:
    """Recognises a PyTorch tensor by a method, so that PyTorch need not be imported."""
    return hasattr(values, "detach")
