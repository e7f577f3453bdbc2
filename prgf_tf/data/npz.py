"""Makes a `Dataset` of an `.npz` file, whose arrays are told apart by their names.

`np.load` would unpack a whole array at once. Here an image is unpacked only when it is needed, and
never onto the disk.
"""

import math
import zipfile
import zlib
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.arrays import (
    LABEL_KEYS,
    dataset_from_arrays,
    is_one_image,
    may_hold_labels,
    refuse_too_many,
    with_own_labels,
)
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.pixels import MAX_PIXELS, MAX_VALUES
from prgf_tf.data.zip_members import ZipMember

# The usual names of the images, in order of preference, each with the name of their labels.
_LABELS_KEY_FOR = {
    "images": "labels",
    "x_test": "y_test",
    "x": "y",
    "data": "targets",
    "arr_0": "arr_1",
}
# What `zipfile`, `zlib` and NumPy raise for a damaged file.
_READ_ERRORS = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, RuntimeError)
# The limit for an array that must be read at once, since a small file can unpack to any size.
_MAX_WHOLE_ARRAY_BYTES = 2**32


def open_npz(path: Path) -> Dataset:
    """Returns the images of an `.npz` file, with their labels if it holds them."""
    try:
        archive = zipfile.ZipFile(path)
    except _READ_ERRORS as error:
        raise InputError(f"{path}: not an .npz file: {brief(error)}") from error
    members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}
    images_key = _find_images_key(members)
    if images_key is None:
        raise InputError(
            f"{path}: it holds {', '.join(members)}; name the arrays `images` and `labels`"
        )
    dataset = _dataset_of(_NpzArray(archive, members.pop(images_key)), str(path))

    if labels_key := _find_labels_key(images_key, members):
        try:
            dataset = with_own_labels(dataset, _NpzArray(archive, members[labels_key]).read_whole())
        except InputError as error:
            return replace(dataset, label_fault=str(error))
        return replace(dataset, label_reading=f"array `{labels_key}`, for `{images_key}`")

    unknown_keys = [key for key in members if may_hold_labels(key)]
    if unknown_keys:
        fault = (
            f"{path}: beside `{images_key}` it holds {', '.join(unknown_keys)}; name the array of "
            "their labels `labels`"
        )
        return replace(dataset, label_fault=fault)
    return dataset


def _find_images_key(keys: Collection[str]) -> str | None:
    """Returns the key of the only array, or else the first of the usual keys for images."""
    if len(keys) == 1:
        return next(iter(keys))
    return next((key for key in _LABELS_KEY_FOR if key in keys), None)


def _find_labels_key(images_key: str, other_keys: Collection[str]) -> str | None:
    """Returns the key of the images' labels, and never that of another array's labels."""
    own_key = _LABELS_KEY_FOR.get(images_key)
    if own_key is not None and own_key in other_keys:
        return own_key
    taken = {_LABELS_KEY_FOR[key] for key in other_keys if key in _LABELS_KEY_FOR}
    candidates = (*_LABELS_KEY_FOR.values(), *LABEL_KEYS)
    return next((key for key in candidates if key in other_keys and key not in taken), None)


def _dataset_of(images: "_NpzArray", origin: str) -> Dataset:
    """Reads the images on demand if each is stored in one piece, and otherwise all at once."""
    is_stack = len(images.shape) in (3, 4) and not is_one_image(images.shape)
    if is_stack and not images.is_fortran_order:
        refuse_too_many(len(images), origin)
        return dataset_from_arrays(images, None, origin)
    return dataset_from_arrays(images.read_whole(), None, origin)


class _NpzArray(Sequence[Any]):
    """One array of an `.npz` file, as a sequence along its first axis that is read on demand.

    Indexing needs C order. An array in Fortran order can only be read whole.
    """

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._origin = f"{archive.filename}: {name}"
        try:
            with archive.open(name) as stream:
                if np.lib.format.read_magic(stream) == (1, 0):
                    header = np.lib.format.read_array_header_1_0(stream)
                else:
                    header = np.lib.format.read_array_header_2_0(stream)
                self._data_offset = stream.tell()
            self.shape, self.is_fortran_order, self._dtype = header
            if self._dtype.hasobject:
                raise ValueError("it holds Python objects")
            self._member = ZipMember(archive, name)
        except _READ_ERRORS as error:
            raise InputError(
                f"{self._origin} is not a plain NumPy array: {brief(error)}"
            ) from error

        self._data_bytes = math.prod(self.shape) * self._dtype.itemsize
        if not 0 <= self._data_bytes <= self._member.size - self._data_offset:
            raise InputError(
                f"{self._origin} is damaged: it declares the shape {self.shape}, and holds only "
                f"{self._member.size:,} bytes"
            )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        image_shape = self.shape[1:]
        count = math.prod(image_shape)
        if count > MAX_VALUES:
            raise InputError(f"it has more than {MAX_PIXELS:,} pixels")
        return self._read_values(index * count, count).reshape(image_shape)

    def read_whole(self) -> np.ndarray:
        if self._data_bytes > _MAX_WHOLE_ARRAY_BYTES:
            raise InputError(
                f"{self._origin}: an array of shape {self.shape} in this order must be read at "
                f"once, and the limit for that is {_MAX_WHOLE_ARRAY_BYTES // 2**30} GB"
            )
        values = self._read_values(0, math.prod(self.shape))
        return values.reshape(self.shape, order="F" if self.is_fortran_order else "C")

    def _read_values(self, start: int, count: int) -> np.ndarray:
        """Returns `count` values of the flat array, from the index `start` on."""
        size = count * self._dtype.itemsize
        try:
            data = self._member.read(self._data_offset + start * self._dtype.itemsize, size)
            return np.frombuffer(data, self._dtype, count)
        except MemoryError:
            raise InputError(f"{self._origin}: not enough memory for {size / 1e9:.1f} GB") from None
        except _READ_ERRORS as error:
            raise InputError(f"{self._origin} is damaged: {brief(error)}") from error
