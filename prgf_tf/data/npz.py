"""`.npz` files. An image is unpacked when it is needed, and never onto the disk."""

import math
import zipfile
import zlib
from collections.abc import Sequence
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
from prgf_tf.data.pixels import MAX_PIXELS
from prgf_tf.data.zip_members import ZipMember

_KEYS = {"images": "labels", "x_test": "y_test", "x": "y", "data": "targets", "arr_0": "arr_1"}
_DAMAGE = (OSError, EOFError, ValueError, zipfile.BadZipFile, zlib.error, RuntimeError)
_LARGEST_WHOLE = 2**32  # bytes


def open_npz(path: Path) -> Dataset:
    try:
        archive = zipfile.ZipFile(path)
    except _DAMAGE as error:
        raise InputError(f"{path}: not an .npz file: {brief(error)}") from error
    members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}
    images = next(iter(members) if len(members) == 1 else (k for k in _KEYS if k in members), None)
    if images is None:
        raise InputError(
            f"{path}: it holds {', '.join(members)}; name the arrays `images` and `labels`"
        )
    stack = _Member(archive, members.pop(images))
    is_streamed = len(stack.shape) in (3, 4) and not (stack.by_column or is_one_image(stack.shape))
    refuse_too_many(len(stack) if is_streamed else 1, str(path))
    dataset = dataset_from_arrays(stack if is_streamed else stack.whole(), None, str(path))
    if labels := _key_of_labels(images, members):
        try:
            dataset = with_own_labels(dataset, _Member(archive, members[labels]).whole())
        except InputError as error:
            return replace(dataset, label_fault=str(error))
        return replace(dataset, label_reading=f"array `{labels}`, for `{images}`")
    if others := [key for key in members if may_hold_labels(key)]:
        fault = (
            f"{path}: beside `{images}` it holds {', '.join(others)}; name the array of their "
            "labels `labels`"
        )
        return replace(dataset, label_fault=fault)
    return dataset


def _key_of_labels(images: str, others: dict[str, str]) -> str | None:
    """Returns the key of the labels of `images`, and never that of other images' labels."""
    of_other_images = {_KEYS[key] for key in others if key in _KEYS} - {_KEYS.get(images)}
    keys = (_KEYS.get(images), *_KEYS.values(), *LABEL_KEYS)
    return next((key for key in keys if key in others and key not in of_other_images), None)


class _Member(Sequence[Any]):
    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self._name = f"{archive.filename}: {name}"
        try:
            with archive.open(name) as stream:
                is_first = np.lib.format.read_magic(stream) == (1, 0)
                read = (
                    np.lib.format.read_array_header_1_0
                    if is_first
                    else np.lib.format.read_array_header_2_0
                )
                self.shape, self.by_column, self._dtype = read(stream)
                self._start = stream.tell()
            if self._dtype.hasobject:
                raise ValueError("it holds Python objects")
            self._content = ZipMember(archive, name)
        except _DAMAGE as error:
            raise InputError(f"{self._name} is not a plain NumPy array: {brief(error)}") from error
        self._size = math.prod(self.shape) * self._dtype.itemsize
        if not 0 <= self._size <= self._content.size - self._start:
            raise InputError(
                f"{self._name} is damaged: it declares the shape {self.shape}, and holds only "
                f"{self._content.size:,} bytes"
            )

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        if (size := math.prod(self.shape[1:])) > 4 * MAX_PIXELS:
            raise InputError(f"it has more than {MAX_PIXELS:,} pixels")
        return self._read(index * size, size).reshape(self.shape[1:])

    def whole(self) -> np.ndarray:
        if self._size > _LARGEST_WHOLE:
            raise InputError(
                f"{self._name}: an array of shape {self.shape} in this order must be read at once, "
                f"and the limit for that is {_LARGEST_WHOLE >> 30} GB"
            )
        values = self._read(0, math.prod(self.shape))
        return values.reshape(self.shape, order="F" if self.by_column else "C")

    def _read(self, first: int, count: int) -> np.ndarray:
        size = count * self._dtype.itemsize
        try:
            data = self._content.read(self._start + first * self._dtype.itemsize, size)
            return np.frombuffer(data, self._dtype, count)
        except MemoryError:
            raise InputError(f"{self._name}: not enough memory for {size / 1e9:.1f} GB") from None
        except _DAMAGE as error:
            raise InputError(f"{self._name} is damaged: {brief(error)}") from error
