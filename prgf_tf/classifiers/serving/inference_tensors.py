"""Tensors as the Open Inference Protocol writes them, over REST and gRPC alike."""

import struct
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import ml_dtypes
import numpy as np

from prgf_tf.classifiers.serving.address import Version

Tensors = Mapping[str, np.ndarray]
_DTYPES = {
    **{f"FP{bits}": f"float{bits}" for bits in (16, 32, 64)},
    "BF16": np.dtype(ml_dtypes.bfloat16).name,
    "BYTES": "string",
}
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()} | {"object": "BYTES"}


class Wire(Protocol):
    """How the protocol's messages travel. Descriptions have the form of its JSON."""

    bytes_a_value: int

    def metadata(self, version: Version | None) -> Any: ...

    def config(self, version: Version | None) -> Any:
        """Triton's model configuration."""

    def infer(
        self, version: Version | None, inputs: Tensors, outputs: Sequence[str], best: int = 0
    ) -> Tensors:
        """With `best`, Triton's classification extension lists that many classes."""


def dtype_of(datatype: str) -> str:
    return _DTYPES.get(datatype, datatype.lower())


def heading(name: str, value: np.ndarray) -> dict[str, Any]:
    datatype = _DATATYPES.get(value.dtype.name, value.dtype.name.upper())
    return {"name": name, "shape": value.shape, "datatype": datatype}


def raw(value: np.ndarray) -> memoryview:
    """Numbers are not copied."""
    if value.dtype == object:
        return memoryview(b"".join(struct.pack("<I", len(each)) + each for each in value.flat))
    return value.ravel().view(np.uint8).data


def read(content: bytes | Sequence[Any], datatype: str, shape: Sequence[int]) -> np.ndarray:
    """`content` is raw, or a list of values."""
    dtype = dtype_of(datatype)
    if isinstance(content, bytes):
        if dtype != "string":
            return np.frombuffer(content, dtype).reshape(shape)
        content = _strings(content)
    return np.array(content, object if dtype == "string" else dtype).reshape(shape)


def _strings(content: bytes) -> list[bytes]:
    strings, position = [], 0
    while position < len(content):
        (length,) = struct.unpack_from("<I", content, position)
        position += 4 + length
        strings.append(content[position - length : position])
    return strings
