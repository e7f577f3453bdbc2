"""Makes the calls of the Open Inference Protocol over REST.

Tensors go in binary, after a JSON header, if the server takes them so, and otherwise as plain JSON.
Servers do not reliably say which they take, so the first prediction finds that out by trial.
"""

import base64
from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.faults import RequestRejected
from prgf_tf.classifiers.serving.http_connection import HttpConnection, HttpResponse
from prgf_tf.classifiers.serving.open_inference_tensors import (
    NamedArrays,
    raw_bytes,
    read_tensor,
    tensor_header,
)
from prgf_tf.classifiers.serving.transport import BINARY_BYTES_PER_VALUE, JSON_BYTES_PER_VALUE

# This HTTP header gives the length of the JSON in a body that goes on with binary tensors.
_JSON_LENGTH_HEADER = "Inference-Header-Content-Length"

# This maps the name of each wanted output to its parameters.
_OutputParameters = dict[str, dict[str, Any]]


class OpenInferenceRestApi:
    """Implements `OpenInferenceApi` over HTTP."""

    def __init__(self, address: Address, connection: HttpConnection) -> None:
        self._address = address
        self._connection = connection
        self._takes_binary: bool | None = None  # It is None until a request has been accepted.
        self.bytes_per_value = JSON_BYTES_PER_VALUE

    def metadata(self, version: Version | None) -> Any:
        return self._connection.get_json(self._address.path(version))

    def config(self, version: Version | None) -> Any:
        return self._connection.get_json(f"{self._address.path(version)}/config")

    def infer(
        self, version: Version | None, inputs: NamedArrays, outputs: Sequence[str], top_k: int = 0
    ) -> NamedArrays:
        parameters = {"classification": top_k} if top_k else {}
        path = f"{self._address.path(version)}/infer"
        response = self._post(path, inputs, dict.fromkeys(outputs, parameters))
        json_length = int(response.headers.get(_JSON_LENGTH_HEADER, len(response.data)))
        content = self._connection.parse_prediction(response, "outputs", json_length)
        return _read_outputs(content["outputs"], response.data, json_length)

    def _post(self, path: str, inputs: NamedArrays, outputs: _OutputParameters) -> HttpResponse:
        """Posts a request in the server's form. While that is unknown, binary is tried first."""
        is_binary = self._takes_binary is not False
        try:
            if is_binary:
                response = self._post_binary(path, inputs, outputs)
            else:
                response = self._post_json(path, inputs, outputs)
        except RequestRejected as first:
            if self._takes_binary is not None:
                raise
            is_binary = False
            try:
                response = self._post_json(path, inputs, outputs)
            except RequestRejected as second:
                raise first.combined_with(second, "as JSON") from None
        self._takes_binary = is_binary
        self.bytes_per_value = BINARY_BYTES_PER_VALUE if is_binary else JSON_BYTES_PER_VALUE
        return response

    def _post_binary(
        self, path: str, inputs: NamedArrays, outputs: _OutputParameters
    ) -> HttpResponse:
        """Posts the inputs as raw bytes after a JSON header, and asks for the outputs likewise."""
        tensors = []
        contents = []
        for name, array in inputs.items():
            content = raw_bytes(array)
            size = {"binary_data_size": len(content)}
            tensors.append(tensor_header(name, array) | {"parameters": size})
            contents.append(content)
        binary_outputs = {name: each | {"binary_data": True} for name, each in outputs.items()}
        request = _request(tensors, binary_outputs)
        request["parameters"] = {"binary_data_output": True}
        request_json = orjson.dumps(request)
        headers = {
            _JSON_LENGTH_HEADER: str(len(request_json)),
            "Content-Type": "application/octet-stream",
        }
        return self._connection.request(path, [request_json, *contents], headers)

    def _post_json(
        self, path: str, inputs: NamedArrays, outputs: _OutputParameters
    ) -> HttpResponse:
        tensors = [
            tensor_header(name, array) | {"data": _json_values(array)}
            for name, array in inputs.items()
        ]
        body = orjson.dumps(_request(tensors, outputs), option=orjson.OPT_SERIALIZE_NUMPY)
        return self._connection.request(path, [body])


def _request(inputs: list[dict[str, Any]], outputs: _OutputParameters) -> dict[str, Any]:
    """Returns the JSON of an inference request. One that names no outputs gets all of them."""
    request: dict[str, Any] = {"inputs": inputs}
    if outputs:
        request["outputs"] = [{"name": name, "parameters": each} for name, each in outputs.items()]
    return request


def _json_values(array: np.ndarray) -> Any:
    """Returns an array's values flat, in a form that orjson can write. Strings go as Base64."""
    if array.dtype == object:
        return [base64.b64encode(string).decode() for string in array.flat]
    if array.dtype.name == "bfloat16":
        array = array.astype(np.float32)
    return array.ravel()


def _read_outputs(tensors: list[Any], body: bytes, json_length: int) -> NamedArrays:
    """Returns a reply's outputs. Each has its values in the JSON, or in the bytes that follow."""
    outputs = {}
    position = json_length
    for tensor in tensors:
        parameters = tensor.get("parameters") or {}
        binary_size = parameters.get("binary_data_size")
        if binary_size is None:
            content = tensor["data"]
        else:
            content = body[position : position + binary_size]
            position += binary_size
        outputs[tensor["name"]] = read_tensor(content, tensor["datatype"], tensor["shape"])
    return outputs
