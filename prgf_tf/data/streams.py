"""Images that come one after another, with labels or not, in batches or not.

That is a `tf.data.Dataset`, PyTorch's `Dataset` or `DataLoader`, or a list or iterator of pairs.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.data.arrays import CHANNELS, dataset_from_arrays, to_numpy
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.normalised import refuse_normalised
from prgf_tf.errors import InputError, PrgfError, brief

_MOST_BYTES, _MOST_IMAGES = 2**32, 10**6
_IMAGE_KEYS = ("pixel_values", "image", "images", "img", "x")
_LABEL_KEYS = ("label", "labels", "target", "y")


def is_stream(source: Any) -> bool:
    is_torchs = _is_torchs(source, "Dataset", "DataLoader")
    if is_torchs or isinstance(source, tf.data.Dataset | Iterator):
        return True
    if not isinstance(source, Sequence) or isinstance(source, str) or not len(source):
        return False
    return _rank(source[0]) == 4 or isinstance(source[0], Mapping) or _is_pair(source[0])


def from_stream(source: Any, labels: Any = None, most: int | None = None) -> Dataset:
    """Reads `source` once, since a second pass may shuffle it. `labels` replace its own."""
    is_tensorflows = isinstance(source, tf.data.Dataset)
    origin = f"the {'tf.data.Dataset' if is_tensorflows else type(source).__name__}"
    fewer = "`dataset.take(N)`" if is_tensorflows else "fewer images"
    if is_tensorflows and most is None and source.cardinality() == tf.data.INFINITE_CARDINALITY:
        raise InputError(f"{origin} repeats for ever; give {fewer}")
    images: list[np.ndarray] = []
    own_labels: list[Any] = []
    size = 0
    try:
        for element in _elements(source):
            batch, batch_labels = _as_batch(*_split(element, origin), origin)
            images += map(np.array, batch)  # a source may use its buffer again
            own_labels += list(np.array(batch_labels))
            size += sum(image.nbytes for image in batch)
            if most is not None and len(images) >= most:
                break
            if size > _MOST_BYTES or len(images) > _MOST_IMAGES:
                raise InputError(f"{origin} is too large to hold; give {fewer}")
    except PrgfError:
        raise
    except Exception as error:  # the user's own code runs here
        cause = f"{type(error).__name__}: {brief(error)}"
        raise InputError(f"{origin} cannot be read: {cause}") from error
    if labels is None and own_labels:
        labels = own_labels
    if labels is not None and most is not None and len(images) >= most:
        labels = np.atleast_1d(to_numpy(labels))[:most]
    return dataset_from_arrays(_in_unit_range(images[:most], origin), labels, origin)


def _is_torchs(source: Any, *names: str) -> bool:
    data = sys.modules.get("torch.utils.data")
    return bool(data) and isinstance(source, tuple(getattr(data, name) for name in names))


def _rank(values: Any) -> int:
    return len(getattr(values, "shape", ()))


def _is_pair(element: Any) -> bool:
    """An image or a batch, and its label. A row of pixels as a list is none."""
    if not (isinstance(element, tuple | list) and element):
        return False
    return _rank(element[0]) > 1 or hasattr(element[0], "getbands")


def _is_one_batch(source: Any) -> bool:
    if not (isinstance(source, tuple | list) and len(source) == 2):
        return False
    return _rank(source[0]) == 4 > _rank(source[1])


def _elements(source: Any) -> Iterable[Any]:
    if isinstance(source, tf.data.Dataset):
        return source.as_numpy_iterator()
    if _is_torchs(source, "Dataset") and not _is_torchs(source, "IterableDataset"):
        return (source[index] for index in range(len(source)))
    return [source] if _is_one_batch(source) else source


def _split(element: Any, origin: str) -> tuple[Any, Any]:
    if isinstance(element, tuple | list):
        first = _split(element[0], origin)[0] if isinstance(element[0], Mapping) else element[0]
        return first, element[1] if len(element) > 1 else None
    if not isinstance(element, Mapping):
        return element, None
    images, labels = (
        next((element[key] for key in keys if key in element), None)
        for keys in (_IMAGE_KEYS, _LABEL_KEYS)
    )
    if images is None and len(element) > 1:
        keys = ", ".join(map(str, element))
        raise InputError(f"{origin} has the keys {keys}; map it to (images, labels)")
    return next(iter(element.values())) if images is None else images, labels


def _as_batch(images: Any, labels: Any, origin: str) -> tuple[list[np.ndarray], Any]:
    if isinstance(labels, Mapping) or (isinstance(labels, tuple) and np.ndim(labels[0])):
        raise InputError(f"{origin} has several labels an image; map it to (images, labels)")
    labels = None if labels is None else to_numpy(labels)
    if isinstance(images, tuple | list):  # as a loader gives images of several sizes
        if labels is not None and labels.shape[:1] != (len(images),):
            return _as_batch(images[0], labels, origin)  # the first of several inputs
        return [to_numpy(image) for image in images], [] if labels is None else labels
    is_torchs = hasattr(images, "detach")
    images = to_numpy(images)
    if images.ndim not in (2, 3, 4) or images.dtype.kind not in "fiub":
        raise InputError(
            f"{origin} gives {images.dtype} of shape {images.shape}; map it to decoded images"
        )
    has_one_label = labels is not None and labels.ndim == 0
    has_channels = images.ndim == 3 and (
        images.shape[2] in CHANNELS or (is_torchs and images.shape[0] in (1, 3))
    )
    if images.ndim == 2 or (images.ndim == 3 and (has_one_label or has_channels)):
        return [images], [] if labels is None else [labels]
    return list(images), [] if labels is None else np.atleast_1d(labels)


def _in_unit_range(images: list[np.ndarray], origin: str) -> list[np.ndarray]:
    """Keras's loaders give resized floats from 0 to 255. One reading holds for all images."""
    if not images or images[0].dtype.kind != "f":
        return images
    refuse_normalised(images, origin)
    low, high = min(image.min() for image in images), max(image.max() for image in images)
    if low < -1e-6 or high > 255.001:
        raise InputError(
            f"{origin} has values from {low:g} to {high:g}; expected [0, 1] or [0, 255]. Give the "
            "images before they are normalised, and clip them after a resize that overshoots"
        )
    return [(image / 255).clip(0, 1) for image in images] if high > 2 else images
