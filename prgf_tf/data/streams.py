"""Images that come one after another, with labels or not, in batches or not.

That is a `tf.data.Dataset`, Keras's `PyDataset` or `Sequence`, PyTorch's `Dataset` or `DataLoader`,
or a list or iterator of pairs.
"""

import contextlib
import itertools
import math
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.core.errors import InputError, PrgfError, brief
from prgf_tf.data.arrays import (
    LABEL_KEYS,
    MOST_IMAGES,
    as_image,
    dataset_from_arrays,
    is_one_image,
    labels_from_array,
    may_hold_labels,
    refuse_too_many,
    to_numpy,
    with_own_labels,
)
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.normalised import refuse_normalised
from prgf_tf.data.reservoir import Reservoir

_MOST_BYTES, _MOST_HELD = 2**32, 10**6
_MOST_WITHOUT_LENGTH = 100_000  # images that are read for a sample, since it may never end
_IMAGE_KEYS = ("pixel_values", "image", "images", "img", "x")


def is_stream(source: Any) -> bool:
    is_torchs = _is_torchs(source, "Dataset", "DataLoader")
    if is_torchs or _is_keras_loader(source) or isinstance(source, tf.data.Dataset | Iterator):
        return True
    if not isinstance(source, Sequence) or isinstance(source, str) or not len(source):
        return False
    is_batches = _rank(source[0]) == 4 or _is_one_batch(source)
    return is_batches or isinstance(source[0], Mapping) or _is_pair(source[0])


def from_stream(
    source: Any,
    labels: Any = None,
    most: int | None = None,
    seed: int | None = None,
    bands: int | None = None,
) -> Dataset:
    """Reads `source` once, since a second pass may shuffle it. `labels` replace its own.

    It holds the first `most` images or, with a `seed`, enough for a fair sample of so many.
    `bands` is the number that the model takes, if that is neither 1 nor 3.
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
    reader = _Reader(source, origin, bands)
    own_labels: list[np.ndarray | None] = []
    count, size, has_rest, first = 0, 0, False, np.empty(0)
    for image, label in reader.pairs():
        first = first if count else image
        if most and is_endless and count >= most and np.array_equal(image, first):
            break
        if has_rest := count == furthest:
            break
        own_labels.append(label)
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
    if labels is None:
        return reader.labelled(dataset, own_labels)
    if most and count >= most:
        labels = np.atleast_1d(to_numpy(labels))
        if has_rest or is_endless:
            labels = labels[:count]
        dataset = replace(dataset, entries=entries[: max(most, len(labels))], size=count)
    return dataset.labelled(labels_from_array(labels, len(dataset.entries), origin), origin)


def spooled(source: Any, labels: Any = None, bands: int | None = None) -> Dataset:
    """All of `source`, read once into a temporary file, so that it need not fit in memory."""
    origin, file, lock = _origin(source), tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
    if _is_endless(source):
        remedy = "it a length" if _is_keras_loader(source) else "it without `repeat()`"
        raise InputError(f"{origin} repeats for ever; give {remedy}")
    places: list[int] = []
    reader, own_labels, white = _Reader(source, origin, bands), [], 1
    for image, label in reader.pairs():
        refuse_too_many(len(places) + 1, origin)
        white = max(white, _white_of([image], origin))
        places.append(file.tell())
        own_labels.append(label)
        np.save(file, image)
    if not places:
        raise InputError(f"{origin}: there are no images")

    def read(place: int, bands: int | None = None) -> np.ndarray:
        with lock:
            file.seek(place)
            image = np.load(file)
        return as_image((image / white).clip(0, 1) if image.dtype.kind == "f" else image, bands)

    dataset = Dataset([Entry(f"{i:05d}", partial(read, at)) for i, at in enumerate(places)], origin)
    if labels is None:
        return reader.labelled(dataset, own_labels)
    return dataset.labelled(labels_from_array(labels, len(places), origin), origin)


def _origin(source: Any) -> str:
    return (
        f"the {'tf.data.Dataset' if isinstance(source, tf.data.Dataset) else type(source).__name__}"
    )


def _is_keras_loader(source: Any) -> bool:
    """Recognises `PyDataset` and tf_keras's `Sequence` by their methods, to import neither."""
    return hasattr(source, "on_epoch_end") and hasattr(source, "__getitem__")


def _is_endless(source: Any) -> bool:
    if _is_keras_loader(source):
        return _length(source) is None
    is_tensorflows = isinstance(source, tf.data.Dataset)
    return is_tensorflows and bool(source.cardinality() == tf.data.INFINITE_CARDINALITY)


def _not_held(bands: int | None = None) -> np.ndarray:
    raise InputError("it was not kept")


def _length(source: Any) -> int | None:
    with contextlib.suppress(TypeError):
        return len(source)
    with contextlib.suppress(AttributeError, NotImplementedError):
        return source.num_batches  # a `PyDataset` may define only this
    return None


class _Reader:
    """Takes a source's elements apart into single images and their labels."""

    def __init__(self, source: Any, origin: str, bands: int | None) -> None:
        self._source, self._origin, self._bands = source, origin, bands
        self._unread_keys: list[str] = []  # of elements without a known key for the label

    def pairs(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yields copies, since a source may use its buffer again."""
        origin = self._origin
        try:
            for element in _elements(self._source):
                images, labels = _as_batch(*self._split(element), origin, self._bands)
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

    def labelled(self, dataset: Dataset, labels: list[np.ndarray | None]) -> Dataset:
        """Returns the dataset with the labels that were read, or with why they cannot be used."""
        missing = [index for index, label in enumerate(labels) if label is None]
        if not missing:
            return with_own_labels(dataset, labels)
        if len(missing) < len(labels):
            fault = f"{self._origin}: image {missing[0]} has no label, while others have"
            return replace(dataset, label_fault=fault)
        if keys := ", ".join(self._unread_keys):
            fault = f"{self._origin} has {keys} beside the images; map it to (images, labels)"
            return replace(dataset, label_fault=fault)
        return dataset

    def _split(self, element: Any) -> tuple[Any, Any]:
        if isinstance(element, tuple | list):
            is_mapping = isinstance(element[0], Mapping)
            images, labels = self._split(element[0]) if is_mapping else (element[0], None)
            return images, element[1] if len(element) > 1 else labels
        if not isinstance(element, Mapping):
            return element, None
        images, labels = (
            next((element[key] for key in keys if key in element), None)
            for keys in (_IMAGE_KEYS, LABEL_KEYS)
        )
        if images is None:
            if len(element) > 1:
                keys = ", ".join(map(str, element))
                raise InputError(f"{self._origin} has the keys {keys}; map it to (images, labels)")
            return next(iter(element.values())), None
        if labels is None:
            others = (key for key in element if key not in _IMAGE_KEYS and may_hold_labels(key))
            self._unread_keys = [f"`{key}`" for key in others]
        return images, labels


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
    images, labels = source
    is_grey = _rank(images) == 3 and _rank(labels) == 1 and len(images) == len(labels)
    return is_grey or _rank(images) == 4 > _rank(labels)


def _elements(source: Any) -> Iterable[Any]:
    if isinstance(source, tf.data.Dataset):
        return source.as_numpy_iterator()
    if _is_keras_loader(source):
        return _keras_batches(source)
    if _is_torchs(source, "Dataset") and not _is_torchs(source, "IterableDataset"):
        return (source[index] for index in range(len(source)))
    if isinstance(source, Iterator):  # one with a length may begin again after it
        return itertools.islice(source, _length(source))
    return [source] if _is_one_batch(source) else source


def _keras_batches(loader: Any) -> Iterator[Any]:
    """Yields one epoch, as Keras's `fit` asks for it."""
    if hasattr(loader, "on_epoch_begin"):
        loader.on_epoch_begin()
    length = _length(loader)
    for index in itertools.count() if length is None else range(length):
        yield loader[index]


def _as_batch(
    images: Any, labels: Any, origin: str, bands: int | None
) -> tuple[list[np.ndarray], Any]:
    if isinstance(labels, Mapping) or (isinstance(labels, tuple) and np.ndim(labels[0])):
        raise InputError(f"{origin} has several labels an image; map it to (images, labels)")
    labels = None if labels is None else to_numpy(labels)
    if isinstance(images, tuple | list):  # as a loader gives images of several sizes
        if labels is not None and labels.shape[:1] != (len(images),):
            return _as_batch(images[0], labels, origin, bands)  # the first of several inputs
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
        is_one_image(images.shape, bands) or (is_torchs and images.shape[0] in (1, 3))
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
