"""Makes a `Dataset` of images that come one after another, in batches or not, with labels or not.

Such a stream is a `tf.data.Dataset`, Keras's `PyDataset` or `Sequence`, PyTorch's `Dataset` or
`DataLoader`, or a list or an iterator of pairs. It is read only once, since a second pass may be
shuffled. `from_stream` keeps the images in memory, and `spool_stream` in a temporary file.
"""

import contextlib
import itertools
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from prgf_tf.core.errors import InputError, PrgfError, brief
from prgf_tf.data.arrays import (
    LABEL_KEYS,
    MAX_IMAGES,
    NUMERIC_KINDS,
    as_image,
    dataset_from_arrays,
    index_name,
    is_one_image,
    is_torch_tensor,
    labels_from_array,
    may_hold_labels,
    refuse_too_many,
    to_numpy,
    with_own_labels,
)
from prgf_tf.data.dataset import Dataset, Entry
from prgf_tf.data.sampling import Reservoir
from prgf_tf.data.value_ranges import RANGE_TOLERANCE, refuse_normalised

# The images that are asked for may take so much memory.
_MAX_HELD_BYTES = 2**32
# Where all images are asked for, there may be so many, however small they are.
_MAX_HELD_IMAGES = 10**6
# A sample of a stream without a length is drawn from so many images, since it may never end.
_MAX_READ_WITHOUT_LENGTH = 100_000

# Floats are taken to be in [0, 255] if one exceeds this. It leaves room for an overshoot of [0, 1].
_HIGHEST_UNIT_VALUE = 2
# Floats above this are refused. It leaves room for the rounding of a resize.
_HIGHEST_BYTE_VALUE = 255.001

_IMAGE_KEYS = ("pixel_values", "image", "images", "img", "x")


def is_stream(source: Any) -> bool:
    """Returns whether `source` is for this module, and not a plain array or list of images."""
    if _is_torch_data(source, "Dataset", "DataLoader") or _is_keras_loader(source):
        return True
    if isinstance(source, tf.data.Dataset | Iterator):
        return True
    if not isinstance(source, Sequence) or isinstance(source, str) or len(source) == 0:
        return False
    holds_batches = _rank(source[0]) == 4 or _is_one_batch(source)
    return holds_batches or isinstance(source[0], Mapping) or _is_labelled_pair(source[0])


def from_stream(
    source: Any,
    labels: Any = None,
    max_images: int | None = None,
    seed: int | None = None,
    bands: int | None = None,
) -> Dataset:
    """Reads a stream into memory. Each image that was read gets an entry, even if it is not held.

    Args:
        source: The stream.
        labels: An array of labels, which replace the stream's own.
        max_images: How many images are wanted. By default, all are.
        seed: With a seed, the stream is read further, and enough of it is held for a stratified
            sample of `max_images`. Without one, the first images are held.
        bands: The number of bands that the model takes, if that is neither 1 nor 3.
    """
    reader = _StreamReader(source, bands)
    origin = reader.origin
    if reader.is_endless and max_images is None:
        raise InputError(f"{origin} repeats for ever; give {_advice_for_fewer(source)}")
    contents = _read_into_memory(reader, max_images, seed)
    dataset = _dataset_of(contents, origin)
    if labels is None:
        return reader.with_labels(dataset, contents.labels)

    count = len(dataset.entries)
    if max_images and count >= max_images:
        # The labels may be for the whole stream, or only for as much of it as is wanted.
        labels = np.atleast_1d(to_numpy(labels))
        if contents.has_unread_rest or reader.is_endless:
            labels = labels[:count]
        entries = dataset.entries[: max(max_images, len(labels))]
        dataset = replace(dataset, entries=entries, size=count)
    return dataset.labelled(labels_from_array(labels, len(dataset.entries), origin), origin)


def spool_stream(source: Any, labels: Any = None, bands: int | None = None) -> Dataset:
    """Reads a whole stream into a temporary file, so that it need not fit in memory.

    The arguments are as for `from_stream`.
    """
    reader = _StreamReader(source, bands)
    origin = reader.origin
    if reader.is_endless:
        advice = "it a length" if _is_keras_loader(source) else "it without `repeat()`"
        raise InputError(f"{origin} repeats for ever; give {advice}")

    file = tempfile.TemporaryFile()  # noqa: SIM115 (it stays open as long as the dataset lives)
    offsets: list[int] = []
    own_labels = []
    white_level = 1
    for image, label in reader.labelled_images():
        refuse_too_many(len(offsets) + 1, origin)
        white_level = max(white_level, _white_level([image], origin))
        offsets.append(file.tell())
        own_labels.append(label)
        np.save(file, image)
    if not offsets:
        raise InputError(f"{origin}: there are no images")

    lock = threading.Lock()

    def read(offset: int, bands: int | None = None) -> np.ndarray:
        with lock:
            file.seek(offset)
            image = np.load(file)
        if image.dtype.kind == "f":
            image = (image / white_level).clip(0, 1)
        return as_image(image, bands)

    entries = [Entry(index_name(i), partial(read, offset)) for i, offset in enumerate(offsets)]
    dataset = Dataset(entries, origin)
    if labels is None:
        return reader.with_labels(dataset, own_labels)
    return dataset.labelled(labels_from_array(labels, len(entries), origin), origin)


class _StreamContents(NamedTuple):
    """What has been read of a stream."""

    held: dict[int, np.ndarray]  # the images that were kept, by their position
    labels: list[np.ndarray | None]  # one for every image that was read
    has_unread_rest: bool


def _read_into_memory(
    reader: "_StreamReader", max_images: int | None, seed: int | None
) -> _StreamContents:
    """Reads the first `max_images`, or with a seed as far as it may, and holds a random part."""
    reservoir = None
    read_limit = max_images or MAX_IMAGES
    if max_images and seed is not None:
        reservoir = Reservoir(max_images, seed)
        furthest = MAX_IMAGES if _length(reader.source) else _MAX_READ_WITHOUT_LENGTH
        read_limit = max(max_images, furthest)

    held: dict[int, np.ndarray] = {}
    labels: list[np.ndarray | None] = []
    wanted_bytes = 0
    has_unread_rest = False
    first_image = np.empty(0)
    for position, (image, label) in enumerate(reader.labelled_images()):
        if position == 0:
            first_image = image
        has_enough = bool(max_images and position >= max_images)
        if has_enough and reader.is_endless and np.array_equal(image, first_image):
            break  # the stream has begun to repeat
        if position == read_limit:
            has_unread_rest = True
            break

        labels.append(label)
        if reservoir:
            reservoir.offer(position, image, None if label is None else label.tobytes())
        else:
            held[position] = image

        if not max_images or len(labels) < max_images:
            wanted_bytes += image.nbytes
        if wanted_bytes > _MAX_HELD_BYTES or (not max_images and len(labels) > _MAX_HELD_IMAGES):
            advice = _advice_for_fewer(reader.source)
            raise InputError(f"{reader.origin} is too large to hold; give {advice}")
    return _StreamContents(reservoir.images if reservoir else held, labels, has_unread_rest)


def _dataset_of(contents: _StreamContents, origin: str) -> Dataset:
    """Returns a dataset without labels, whose entries are named by their position in the stream."""
    images = list(contents.held.values())
    if _white_level(images, origin) > 1:  # one scale holds for all, since a dark image shows none
        images = [(image / 255).clip(0, 1) for image in images]
    dataset = dataset_from_arrays(images, None, origin)
    held_entries = dict(zip(contents.held, dataset.entries, strict=True))
    entries = []
    for position in range(len(contents.labels)):
        if position in held_entries:
            entries.append(Entry(index_name(position), held_entries[position].read))
        else:
            entries.append(Entry(index_name(position), _refuse_to_read, is_held=False))
    return replace(dataset, entries=entries, has_unread_rest=contents.has_unread_rest)


def _refuse_to_read(bands: int | None = None) -> np.ndarray:
    """Stands in for `Entry.read` of an image that is not held."""
    raise InputError("it was not kept")


def _advice_for_fewer(source: Any) -> str:
    return "`dataset.take(N)`" if isinstance(source, tf.data.Dataset) else "fewer images"


def _white_level(images: list[np.ndarray], origin: str) -> int:
    """Returns what float images are to be divided by, 1 or 255, and refuses any other range.

    Keras's loaders give resized images as floats from 0 to 255, which are not whole numbers.
    """
    if not images or images[0].dtype.kind != "f":
        return 1
    refuse_normalised(images, origin)
    low = min(image.min() for image in images)
    high = max(image.max() for image in images)
    if low < -RANGE_TOLERANCE or high > _HIGHEST_BYTE_VALUE:
        raise InputError(
            f"{origin} has values from {low:g} to {high:g}; expected [0, 1] or [0, 255]. Give the "
            "images before they are normalised, and clip them after a resize that overshoots"
        )
    return 255 if high > _HIGHEST_UNIT_VALUE else 1


class _StreamReader:
    """Takes a stream's elements apart into single images and their labels.

    Attributes:
        source: The stream.
        origin: What messages call it.
        is_endless: Whether it is known to repeat for ever.
    """

    def __init__(self, source: Any, bands: int | None) -> None:
        self.source = source
        kind = "tf.data.Dataset" if isinstance(source, tf.data.Dataset) else type(source).__name__
        self.origin = f"the {kind}"
        self.is_endless = _is_endless(source)
        self._bands = bands
        # The keys that may hold labels, in elements that have none of the usual keys for them.
        self._unknown_keys: list[str] = []

    def labelled_images(self) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yields each image with its label or None, as copies, since a loader may reuse buffers."""
        try:
            for element in _elements(self.source):
                images, labels = self._as_batch(*self._split_element(element))
                if len(labels) not in (0, len(images)):
                    raise InputError(
                        f"{self.origin}: there are {len(labels)} labels for {len(images)} images"
                    )
                for index, image in enumerate(images):
                    label = np.array(labels[index]) if len(labels) > 0 else None
                    yield np.array(image), label
        except PrgfError:
            raise
        except Exception as error:  # the user's own code runs here
            cause = f"{type(error).__name__}: {brief(error)}"
            raise InputError(f"{self.origin} cannot be read: {cause}") from error

    def with_labels(self, dataset: Dataset, labels: list[np.ndarray | None]) -> Dataset:
        """Returns the dataset with the labels that were read, or with why they cannot be used."""
        missing = [index for index, label in enumerate(labels) if label is None]
        if not missing:
            return with_own_labels(dataset, labels)
        if len(missing) < len(labels):
            fault = f"{self.origin}: image {missing[0]} has no label, while others have"
            return replace(dataset, label_fault=fault)
        if self._unknown_keys:
            keys = ", ".join(self._unknown_keys)
            fault = f"{self.origin} has {keys} beside the images; map it to (images, labels)"
            return replace(dataset, label_fault=fault)
        return dataset

    def _split_element(self, element: Any) -> tuple[Any, Any]:
        """Returns the images and the labels or None, from a tuple, a mapping or bare images."""
        if isinstance(element, Mapping):
            return self._split_mapping(element)
        if not isinstance(element, tuple | list):
            return element, None
        images = element[0]
        labels = None
        if isinstance(images, Mapping):
            images, labels = self._split_mapping(images)
        if len(element) > 1:
            labels = element[1]
        return images, labels

    def _split_mapping(self, element: Mapping[Any, Any]) -> tuple[Any, Any]:
        """Returns the images and the labels by their usual keys. A lone value is the images."""
        images = _first_value(element, _IMAGE_KEYS)
        labels = _first_value(element, LABEL_KEYS)
        if images is None:
            if len(element) > 1:
                keys = ", ".join(map(str, element))
                raise InputError(f"{self.origin} has the keys {keys}; map it to (images, labels)")
            return next(iter(element.values())), None
        if labels is None:
            others = [key for key in element if key not in _IMAGE_KEYS]
            self._unknown_keys = [f"`{key}`" for key in others if may_hold_labels(key)]
        return images, labels

    def _as_batch(self, images: Any, labels: Any) -> tuple[list[np.ndarray], Any]:
        """Returns one image or a batch as a list of images, and their labels, which may be none."""
        if isinstance(labels, Mapping) or (isinstance(labels, tuple) and np.ndim(labels[0]) > 0):
            raise InputError(
                f"{self.origin} has several labels an image; map it to (images, labels)"
            )
        if labels is not None:
            labels = to_numpy(labels)
        if not isinstance(images, tuple | list):
            return self._array_as_batch(images, labels)
        if labels is not None and labels.shape[:1] != (len(images),):
            # These are the several inputs of a model, of which the images are the first.
            return self._as_batch(images[0], labels)
        # A loader gives a list for a batch whose images differ in size.
        return [to_numpy(image) for image in images], [] if labels is None else labels

    def _array_as_batch(
        self, images: Any, labels: np.ndarray | None
    ) -> tuple[list[np.ndarray], Any]:
        array = to_numpy(images)
        if array.ndim == 5:
            raise InputError(
                f"{self.origin} gives batches of {array.shape}; volumes and videos are not "
                "supported"
            )
        if array.ndim not in (2, 3, 4) or array.dtype.kind not in NUMERIC_KINDS:
            raise InputError(
                f"{self.origin} gives {array.dtype} of shape {array.shape}; map it to decoded "
                "images"
            )
        if array.ndim == 3:  # this is one image with channels, or a batch of grey images
            has_one_label = labels is not None and labels.ndim == 0
            has_channels_first = is_torch_tensor(images) and array.shape[0] in (1, 3)
            is_single = (
                has_one_label or has_channels_first or is_one_image(array.shape, self._bands)
            )
        else:
            is_single = array.ndim == 2
        if is_single:
            return [array], [] if labels is None else [labels]
        return list(array), [] if labels is None else np.atleast_1d(labels)


def _first_value(mapping: Mapping[Any, Any], keys: Sequence[str]) -> Any:
    return next((mapping[key] for key in keys if key in mapping), None)


def _elements(source: Any) -> Iterable[Any]:
    """Returns the stream's elements, each of which is one image or a batch."""
    if isinstance(source, tf.data.Dataset):
        return source.as_numpy_iterator()
    if _is_keras_loader(source):
        return _keras_batches(source)
    if _is_torch_data(source, "Dataset") and not _is_torch_data(source, "IterableDataset"):
        return (source[index] for index in range(len(source)))
    if isinstance(source, Iterator):  # one that has a length may begin again after it
        return itertools.islice(source, _length(source))
    return [source] if _is_one_batch(source) else source


def _keras_batches(loader: Any) -> Iterator[Any]:
    """Yields one epoch, as Keras's `fit` asks for it."""
    if hasattr(loader, "on_epoch_begin"):
        loader.on_epoch_begin()
    length = _length(loader)
    indices = itertools.count() if length is None else range(length)
    for index in indices:
        yield loader[index]


def _length(source: Any) -> int | None:
    """Returns the number of the stream's elements, or None if it does not say."""
    with contextlib.suppress(TypeError):
        return len(source)
    with contextlib.suppress(AttributeError, NotImplementedError):
        return source.num_batches  # a `PyDataset` may define only this
    return None


def _is_endless(source: Any) -> bool:
    if _is_keras_loader(source):
        return _length(source) is None
    if isinstance(source, tf.data.Dataset):
        return bool(source.cardinality() == tf.data.INFINITE_CARDINALITY)
    return False


def _is_keras_loader(source: Any) -> bool:
    """Recognises `PyDataset` and tf_keras's `Sequence` by their methods, to import neither."""
    return hasattr(source, "on_epoch_end") and hasattr(source, "__getitem__")


def _is_torch_data(source: Any, *class_names: str) -> bool:
    """Returns whether `source` is of one of these classes of `torch.utils.data`.

    PyTorch is not imported for this. If nobody has imported it, then `source` is none of them.
    """
    module = sys.modules.get("torch.utils.data")
    if module is None:
        return False
    return isinstance(source, tuple(getattr(module, name) for name in class_names))


def _is_labelled_pair(element: Any) -> bool:
    """Tells a pair (image or batch, label) from an image that is given as a list of its rows."""
    if not isinstance(element, tuple | list) or not element:
        return False
    is_pillow_image = hasattr(element[0], "getbands")
    return _rank(element[0]) > 1 or is_pillow_image


def _is_one_batch(source: Any) -> bool:
    """Returns whether `source` is a single pair (images, labels), and not two elements."""
    if not isinstance(source, tuple | list) or len(source) != 2:
        return False
    images, labels = source
    if _rank(images) == 3:  # a batch of grey images
        return _rank(labels) == 1 and len(images) == len(labels)
    return _rank(images) == 4 and _rank(labels) < 4


def _rank(values: Any) -> int:
    """Returns the number of axes of an array or a tensor, and 0 for anything else."""
    return len(getattr(values, "shape", ()))
