"""Checks that an ONNX file takes its weights only from its own folder."""

import mmap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.safety.refusal import require_in_model_folder
from prgf_tf.core.errors import InputError

# The key that names a file of external weights, as protobuf writes it: its length, then its text.
_SERIALISED_LOCATION_KEY = b"\x08location"


def check_onnx(model: Any, path: Path) -> None:
    """Raises `InputError` unless all external weights are files within the model's folder.

    Args:
        model: The file's `ModelProto`, or None if the `onnx` package is missing. The paths cannot
            be read then, so any file that seems to have external weights is refused.
        path: The ONNX file.
    """
    if model is None:
        if _mentions_external_weights(path):
            raise InputError("its external weights need the onnx extra: pip install '.[onnx]'")
        return
    for tensor in _tensors_in(model):
        for entry in tensor.external_data:
            if entry.key != "location":
                continue
            weights_file = path.parent / entry.value
            require_in_model_folder(weights_file, path)
            if not weights_file.is_file():
                raise InputError(f"it needs its weights, {entry.value!r}, beside it")


def _mentions_external_weights(path: Path) -> bool:
    """Searches the file's raw bytes, which needs no parser."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(_SERIALISED_LOCATION_KEY) >= 0


def _tensors_in(message: Any) -> Iterator[Any]:
    """Yields each `TensorProto` at any depth, also in attributes, subgraphs and functions."""
    if message.DESCRIPTOR.name == "TensorProto":
        yield message
        return
    for field, value in message.ListFields():
        if not field.message_type:
            continue
        is_single_message = hasattr(value, "ListFields")
        children = [value] if is_single_message else value
        for child in children:
            yield from _tensors_in(child)
