"""The Open Inference Protocol over REST, as KServe, Triton and MLServer speak it."""

import base64
import struct
from typing import Any

import numpy as np
import orjson

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.errors import PrgfError
from prgf_tf.loading.serving.address import Address, Version
from prgf_tf.loading.serving.http import Http, Rejected, parse_json
from prgf_tf.loading.serving.transport import Fault, Images, scores_as_sent, undeclared
from prgf_tf.loading.signatures import Binding, Signature

_HEADER_LENGTH = "Inference-Header-Content-Length"
_DTYPES = {"FP16": "float16", "FP32": "float32", "FP64": "float64", "BYTES": "string"}
_DATATYPES = {dtype: datatype for datatype, dtype in _DTYPES.items()} | {"object": "BYTES"}


class OpenInferenceTransport:
    def __init__(self, address: Address, http: Http, card: Card) -> None:
        self._address, self._http, self._card = address, http, card
        # Servers do not reliably say whether they take binary tensors, so the first request tries.
        self._takes_binary: bool | None = None
        self._lacks_batch_axis = False
        self.bytes_a_value = 14

    def describe(self) -> tuple[Version | None, dict[str, Signature]]:
        reply = self._http.json(self._address.path(self._address.version))
        try:
            inputs, outputs = (_tensors(reply.get(key) or []) for key in ("inputs", "outputs"))
            versions = [int(v) for v in reply.get("versions") or [] if str(v).isdecimal()]
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise Fault("the reply is not the Open Inference Protocol's metadata") from error
        self._lacks_batch_axis = len(inputs) == 1 and _is_one_image(*inputs.values())
        if self._lacks_batch_axis:
            inputs, outputs = (
                {name: TensorInfo(t.dtype, (1, *(t.shape or ()))) for name, t in tensors.items()}
                for tensors in (inputs, outputs)
            )
        inputs = inputs or undeclared(self._card, "the server's metadata lists no input")
        version = self._address.version
        return max(versions, default=None) if version is None else version, {
            "": Signature(inputs, outputs)
        }

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        path = f"{self._address.path(version)}/infer"
        batch = np.array(images, object) if isinstance(images, list) else images
        if binding.takes_encoded and len(binding.input.shape or ()) == 2:
            batch = batch[:, None]
        inputs = binding.inputs(batch[0] if self._lacks_batch_axis else batch, len(images))
        is_binary = self._takes_binary is not False
        try:
            reply = self._http.request(path, *_request(inputs, is_binary))
        except Rejected:
            if self._takes_binary is not None:
                raise
            reply, is_binary = self._http.request(path, *_request(inputs, False)), False
        self._takes_binary, self.bytes_a_value = is_binary, 4 if is_binary else 14
        try:
            outputs = _outputs(reply.data, int(reply.headers.get(_HEADER_LENGTH, len(reply.data))))
            if self._lacks_batch_axis:
                outputs = {name: value[None] for name, value in outputs.items()}
            return scores_as_sent(binding.reply(outputs), binding)
        except PrgfError:
            raise
        except (AttributeError, KeyError, TypeError, ValueError, struct.error) as error:
            raise Fault(f"the reply has the wrong shape: {error!r}") from error


def _tensors(described: list[dict[str, Any]]) -> dict[str, TensorInfo]:
    return {
        tensor["name"]: TensorInfo(
            _dtype(tensor), tuple(size if size >= 0 else None for size in map(int, tensor["shape"]))
        )
        for tensor in described
    }


def _dtype(tensor: dict[str, Any]) -> str:
    return _DTYPES.get(tensor["datatype"], tensor["datatype"].lower())


def _is_one_image(tensor: TensorInfo) -> bool:
    """As Triton describes a model that takes no batches."""
    shape = tensor.shape or ()
    return len(shape) == 3 and None not in shape and (shape[0] == 3 or shape[2] in (1, 3))


def _request(inputs: dict[str, np.ndarray], is_binary: bool) -> tuple[bytes, dict[str, str]]:
    tensors, contents = [], []
    for name, value in inputs.items():
        datatype = _DATATYPES.get(value.dtype.name, value.dtype.name.upper())
        tensor: dict[str, Any] = {"name": name, "shape": value.shape, "datatype": datatype}
        if is_binary:
            contents.append(_to_bytes(value))
            tensor["parameters"] = {"binary_data_size": len(contents[-1])}
        elif datatype == "BYTES":
            tensor["data"] = [base64.b64encode(each).decode() for each in value.flat]
        else:
            tensor["data"] = value.ravel()
        tensors.append(tensor)
    if not is_binary:
        return orjson.dumps({"inputs": tensors}, option=orjson.OPT_SERIALIZE_NUMPY), {}
    header = orjson.dumps({"inputs": tensors, "parameters": {"binary_data_output": True}})
    headers = {_HEADER_LENGTH: str(len(header)), "Content-Type": "application/octet-stream"}
    return b"".join([header, *contents]), headers


def _to_bytes(value: np.ndarray) -> bytes:
    if value.dtype != object:
        return value.tobytes()
    return b"".join(struct.pack("<I", len(each)) + each for each in value.flat)


def _outputs(body: bytes, header_length: int) -> dict[str, np.ndarray]:
    outputs, position = {}, header_length
    for tensor in parse_json(body[:header_length])["outputs"]:
        dtype = _dtype(tensor)
        if (size := (tensor.get("parameters") or {}).get("binary_data_size")) is None:
            values = np.array(tensor["data"], object if dtype == "string" else dtype)
        else:
            content, position = body[position : position + size], position + size
            values = _strings(content) if dtype == "string" else np.frombuffer(content, dtype)
        outputs[tensor["name"]] = values.reshape(tensor["shape"])
    return outputs


def _strings(content: bytes) -> np.ndarray:
    strings, position = [], 0
    while position < len(content):
        (length,) = struct.unpack_from("<I", content, position)
        position += 4 + length
        strings.append(content[position - length : position])
    return np.array(strings, object)
