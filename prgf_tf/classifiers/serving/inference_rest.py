"""The Open Inference Protocol over REST, with binary tensors where the server takes them."""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.http import Body, Http, Rejected
from prgf_tf.classifiers.serving.inference_tensors import Tensors, heading, raw, read

_HEADER_LENGTH = "Inference-Header-Content-Length"


class RestWire:
    def __init__(self, address: Address, http: Http) -> None:
        self._address, self._http = address, http
        # Servers do not reliably say whether they take binary tensors, so the first request tries.
        self._takes_binary: bool | None = None
        self.bytes_a_value = 14

    def metadata(self, version: Version | None) -> Any:
        return self._http.json(self._address.path(version))

    def config(self, version: Version | None) -> Any:
        return self._http.json(f"{self._address.path(version)}/config")

    def infer(
        self, version: Version | None, inputs: Tensors, outputs: Sequence[str], best: int = 0
    ) -> Tensors:
        path, is_binary = f"{self._address.path(version)}/infer", self._takes_binary is not False
        wanted = {name: {"classification": best} if best else {} for name in outputs}
        try:
            reply = self._http.request(path, *(_binary if is_binary else _plain)(inputs, wanted))
        except Rejected as first:
            if self._takes_binary is not None:
                raise
            try:
                reply, is_binary = self._http.request(path, *_plain(inputs, wanted)), False
            except Rejected as second:
                raise first.followed_by(second, "as JSON") from None
        self._takes_binary, self.bytes_a_value = is_binary, 4 if is_binary else 14
        length = int(reply.headers.get(_HEADER_LENGTH, len(reply.data)))
        tensors = self._http.prediction(reply, "outputs", length)["outputs"]
        return _outputs(tensors, reply.data, length)


def _binary(inputs: Tensors, wanted: dict[str, Any]) -> tuple[Body, dict[str, str]]:
    contents = [raw(value) for value in inputs.values()]
    tensors = [
        heading(name, value) | {"parameters": {"binary_data_size": len(content)}}
        for (name, value), content in zip(inputs.items(), contents, strict=True)
    ]
    outputs = _asked({name: each | {"binary_data": True} for name, each in wanted.items()})
    header = orjson.dumps(
        {"inputs": tensors, **outputs, "parameters": {"binary_data_output": True}}
    )
    headers = {_HEADER_LENGTH: str(len(header)), "Content-Type": "application/octet-stream"}
    return [header, *contents], headers


def _plain(inputs: Tensors, wanted: dict[str, Any]) -> tuple[Body, dict[str, str]]:
    def listed(value: np.ndarray) -> Any:
        if value.dtype == object:
            return [base64.b64encode(each).decode() for each in value.flat]
        return (value.astype("f") if value.dtype.name == "bfloat16" else value).ravel()

    tensors = [heading(name, value) | {"data": listed(value)} for name, value in inputs.items()]
    request = {"inputs": tensors, **_asked(wanted)}
    return [orjson.dumps(request, option=orjson.OPT_SERIALIZE_NUMPY)], {}


def _asked(wanted: dict[str, Any]) -> dict[str, Any]:
    """From the outputs' parameters by name. A request that names none gets all."""
    outputs = [{"name": name, "parameters": each} for name, each in wanted.items()]
    return {"outputs": outputs} if outputs else {}


def _outputs(tensors: list[Any], body: bytes, header_length: int) -> Tensors:
    outputs, position = {}, header_length
    for tensor in tensors:
        if (size := (tensor.get("parameters") or {}).get("binary_data_size")) is None:
            content = tensor["data"]
        else:
            content, position = body[position : position + size], position + size
        outputs[tensor["name"]] = read(content, tensor["datatype"], tensor["shape"])
    return outputs
