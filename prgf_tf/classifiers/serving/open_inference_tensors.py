"""Encodes and decodes tensors as the Open Inference Protocol does, over REST and gRPC alike.

A tensor travels as a header, with its name, shape and datatype, and its values in row-major order.
The values are either raw bytes or a list.
"""

import struct
from collections.abc import Mapping, Sequence
from typing import Any

import ml_dtypes
import numpy as np

NamedArrays = Mapping[str, np.ndarray]

# These map the protocol's datatypes to TensorFlow's names, and back. The others, such as INT64,
# differ only in case.
_DTYPE_BY_DATATYPE = {
    "FP16": "float16",
    "FP32": "float32",
    "FP64": "float64",
    "BF16": np.dtype(ml_dtypes.bfloat16).name,  # NumPy knows this name only through ml_dtypes.
    "BYTES": "string",
}
_DATATYPE_BY_DTYPE = {dtype: datatype for datatype, dtype in _DTYPE_BY_DATATYPE.items()}
_DATATYPE_BY_DTYPE["object"] = "BYTES"  # NumPy holds strings as objects.

# In raw form, each string is preceded by its length as a little-endian uint32.
_STRING_LENGTH = struct.Struct("<I")


def dtype_of(datatype: str) -> str:
    """Returns TensorFlow's name for one of the protocol's datatypes, such as float32 for FP32."""
    return _DTYPE_BY_DATATYPE.get(datatype, datatype.lower())


def tensor_header(name: str, array: np.ndarray) -> dict[str, Any]:
    """Returns the fields that describe an input in a request."""
    datatype = _DATATYPE_BY_DTYPE.get(array.dtype.name, array.dtype.name.upper())
    return {"name": name, "shape": array.shape, "datatype": datatype}


def raw_bytes(array: np.ndarray) -> memoryview:
    """Returns an array's values in raw form. A contiguous array of numbers is not copied."""
    if array.dtype == object:
        prefixed = (_STRING_LENGTH.pack(len(string)) + string for string in array.flat)
        return memoryview(b"".join(prefixed))
    return array.ravel().view(np.uint8).data


def read_tensor(content: bytes | Sequence[Any], datatype: str, shape: Sequence[int]) -> np.ndarray:
    """Returns an output as an array, from its raw bytes or from a list of its values."""
    dtype = dtype_of(datatype)
    if dtype == "string":
        strings = _split_strings(content) if isinstance(content, bytes) else content
        return np.array(strings, object).reshape(shape)
    if isinstance(content, bytes):
        return np.frombuffer(content, dtype).reshape(shape)
    return np.array(content, dtype).reshape(shape)


def _split_strings(content: bytes) -> list[bytes]:
    """Returns the strings in the raw form of a BYTES tensor."""
    strings = []
    position = 0
    while position < len(content):
        (length,) = _STRING_LENGTH.unpack_from(content, position)
        start = position + _STRING_LENGTH.size
        position = start + length
        strings.append(content[start:position])
    return strings
