"""Reads a state dict in PyTorch's legacy format, without PyTorch and without running its code."""

import pickle
import struct
from collections import OrderedDict
from pathlib import Path
from typing import Any

import numpy as np

_DTYPES = {"FloatStorage": "<f4", "LongStorage": "<i8"}


class _Reader(pickle.Unpickler):
    """Reads a tensor as (storage, offset, shape, strides), and a storage as (key, dtype)."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *description: description[:4]
        if module == "torch" and name in _DTYPES:
            return _DTYPES[name]
        raise pickle.UnpicklingError(f"{module}.{name} does not belong in a state dict")

    def persistent_load(self, saved: Any) -> tuple[str, str]:
        return saved[2], saved[1]


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        *_, tensors, storage_keys = (_Reader(file).load() for _ in range(5))  # 3 are headers
        dtypes = dict(storage for storage, *_ in tensors.values())
        storages = {}
        for key in storage_keys:
            (count,) = struct.unpack("<q", file.read(8))
            storages[key] = np.fromfile(file, dtypes[key], count)
    return {
        name: storages[key][offset + np.tensordot(strides, np.indices(shape), 1).astype(int)]
        for name, ((key, _), offset, shape, strides) in tensors.items()
    }
