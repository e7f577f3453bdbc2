"""Checks that an ONNX file takes its weights only from its own folder."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.safety.refusal import require_beside
from prgf_tf.core.errors import InputError

_LOCATION_KEY = b"\x08location"  # as protobuf writes it, after its length


def check_onnx(model: Any, path: Path) -> None:
    """`model` is its `ModelProto`, or None where the `onnx` package is missing."""
    if model is None:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            if data.find(_LOCATION_KEY) >= 0:
                raise InputError("its external weights need the onnx extra: pip install '.[onnx]'")
        return
    for tensor in _tensors_in(model):
        for entry in tensor.external_data:
            if entry.key == "location":
                require_beside(weights := path.parent / entry.value, path)
                if not weights.is_file():
                    raise InputError(f"it needs its weights, {entry.value!r}, beside it")


def _tensors_in(message: Any) -> Iterator[Any]:
    """Yields them from any depth, since attributes, subgraphs and functions can hold some too."""
    if message.DESCRIPTOR.name == "TensorProto":
        yield message
        return
    for field, value in message.ListFields():
        if field.message_type:
            for child in [value] if hasattr(value, "ListFields") else value:
                yield from _tensors_in(child)
