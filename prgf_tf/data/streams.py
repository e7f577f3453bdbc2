"""Images that come one after another, with labels or not, in batches or not.

That is a `tf.data.Dataset`, PyTorch's `Dataset` or `DataLoader`, or a list or iterator of pairs.
"""

import math
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.core.errors import InputError, PrgfError, brief
from prgf_tf.data.arrays import (
    CHANNELS,
    MOST_IMAGES,
    as_image,
    dataset_from_arrays,
    labels_from_array,
    refuse_too_many,
    to_numpy,
)
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.normalised import refuse_normalised
from prgf_tf.data.reservoir import Reservoir

_MOST_BYTES, _MOST_HELD = 2**32, 10**6
_MOST_WITHOUT_LENGTH = 100_000  # images that are read for a sample, since it may never end
_IMAGE_KEYS = ("pixel_values", "image", "images", "img", "x")
_LABEL_KEYS = ("label", "labels", "target", "y")


def is_stream(source: Any) -> bool:
    is_torchs = _is_torchs(source, "Dataset", "DataLoader")
    if is_torchs or isinstance(source, tf.data.Dataset | Iterator):
        return True
    if not isinstance(source, Sequence) or isinstance(source, str) or not len(source):
        return False
    return _rank(source[0]) == 4 or isinstance(source[0], Mapping) or _is_pair(source[0])


def from_stream(
    source: Any, labels: Any = None, most: int | None = None, seed: int | None = None
) -> Dataset:
    """Reads `source` once, since a second pass may shuffle it. `labels` replace its own.

    It holds the first `most` images or, with a `seed`, enough for a fair sample of so many.
    """
    origin, is_endless = _origin(source), _is_endless(source)
    fewer = "`dataset.take(N)`" if isinstance(source, tf.data.Dataset) else "fewer images"
    if is_endless and most is None:
        raise InputError(f"{origin} repeats for ever; give {fewer}")
    reservoir = Reservoir(most, seed) if most and seed is not None else None
    furthest = most or MOST_IMAGES
    if reservoir:
        furthest = max(furthest, MOST_IMAGES if _length(source) else _MOST_WITHOUT_LENGTH)
    held: dict[int, np.ndarray] = {}
    own_labels: list[Any] = []
    count, size, has_rest, first = 0, 0, False, np.empty(0)
    for image, label in _pairs(source, origin):
        first = first if count else image
        if most and is_endless and count >= most and np.array_equal(image, first):
            break
        if has_rest := count == furthest:
            break
        own_labels += [] if label is None else [label]
        if reservoir:
            reservoir.offer(count, image, None if label is None else label.tobytes())
        else:
            held[count] = image
        count += 1
        size += image.nbytes * (count < (most or math.inf))
        if size > _MOST_BYTES or (not most and count > _MOST_HELD):
            raise InputError(f"{origin} is too large to hold; give {fewer}")
    held = reservoir.images if reservoir else held
    dataset = dataset_from_arrays(_in_unit_range([*held.values()], origin), None, origin)
    reads = {place: entry.read for place, entry in zip(held, dataset.entries, strict=True)}
    entries = [Entry(f"{i:05d}", reads.get(i, _not_held), is_held=i in held) for i in range(count)]
    dataset = replace(dataset, entries=entries, has_unread_rest=has_rest)
    if (labels := (own_labels or None) if labels is None else labels) is None:
        return dataset
    if most and count >= most:
        labels = np.atleast_1d(to_numpy(labels))[:count]
        dataset = replace(dataset, entries=entries[: max(most, len(labels))], size=count)
    return dataset.labelled(labels_from_array(labels, len(dataset.entries), origin), origin)


def spooled(source: Any, labels: Any = None) -> Dataset:
    """All of `source`, read once into a temporary file, so that it need not fit in memory."""
    origin, file, lock = _origin(source), tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
    if _is_endless(source):
        raise InputError(f"{origin} repeats for ever; give it without `repeat()`")
    places: list[int] = []
    own_labels, white = [], 1
    for image, label in _pairs(source, origin):
        refuse_too_many(len(places) + 1, origin)
        white = max(white, _white_of([image], origin))
        places.append(file.tell())
        own_labels += [] if label is None else [label]
        np.save(file, image)
    if not places:
        raise InputError(f"{origin}: there are no images")

    def read(place: int) -> np.ndarray:
        with lock:
            file.seek(place)
            image = np.load(file)
        return as_image((image / white).clip(0, 1) if image.dtype.kind == "f" else image)

    dataset = Dataset([Entry(f"{i:05d}", partial(read, at)) for i, at in enumerate(places)], origin)
    if (labels := (own_labels or None) if labels is None else labels) is None:
        return dataset
    return dataset.labelled(labels_from_array(labels, len(places), origin), origin)


def _origin(source: Any) -> str:
    return (
        f"the {'tf.data.Dataset' if isinstance(source, tf.data.Dataset) else type(source).__name__}"
    )


def _is_endless(source: Any) -> bool:
    is_tensorflows = isinstance(source, tf.data.Dataset)
    return is_tensorflows and bool(source.cardinality() == tf.data.INFINITE_CARDINALITY)


def _not_held() -> np.ndarray:
    raise InputError("it was not kept")


def _length(source: Any) -> int | None:
    try:
        return len(source)
    except TypeError:
        return None


def _pairs(source: Any, origin: str) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """Copies, since a source may use its buffer again."""
    try:
        for element in _elements(source):
            images, labels = _as_batch(*_split(element, origin), origin)
            if len(labels) not in (0, len(images)):
                raise InputError(
                    f"{origin}: there are {len(labels)} labels for {len(images)} images"
                )
            for index, image in enumerate(images):
                yield np.array(image), np.array(labels[index]) if len(labels) else None
    except PrgfError:
        raise
    except Exception as error:  # the user's own code runs here
        cause = f"{type(error).__name__}: {brief(error)}"
        raise InputError(f"{origin} cannot be read: {cause}") from error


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
    if isinstance(source, Iterator):  # Keras's begin again after their length
        return islice(source, _length(source))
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
    if images.ndim == 5:
        raise InputError(
            f"{origin} gives batches of {images.shape}; volumes and videos are not supported"
        )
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
    """One reading holds for all images."""
    return [(each / 255).clip(0, 1) for each in images] if _white_of(images, origin) > 1 else images


def _white_of(images: list[np.ndarray], origin: str) -> int:
    """What floats are to be divided by. Keras's loaders give resized ones from 0 to 255."""
    if not images or images[0].dtype.kind != "f":
        return 1
    refuse_normalised(images, origin)
    low, high = min(image.min() for image in images), max(image.max() for image in images)
    if low < -1e-6 or high > 255.001:
        raise InputError(
            f"{origin} has values from {low:g} to {high:g}; expected [0, 1] or [0, 255]. Give the "
            "images before they are normalised, and clip them after a resize that overshoots"
        )
    return 255 if high > 2 else 1
