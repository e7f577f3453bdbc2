"""TF Serving's REST API."""

import base64
import contextlib
import json
import ssl
from typing import Any

import numpy as np
import orjson
import urllib3

from prgf_tf.classifiers.network import LoadOptions
from prgf_tf.classifiers.outputs import TensorInfo
from prgf_tf.classifiers.serving.address import Address
from prgf_tf.classifiers.serving.transport import (
    Fault,
    Images,
    PassingFault,
    TooLarge,
    dtype_name,
    read_certificates,
    says_too_large,
)
from prgf_tf.classifiers.signatures import Binding, Signature
from prgf_tf.errors import InputError, brief

_PASSING_STATUSES = (408, 429, 503, 504)
_CONNECT_SECONDS = 5.0


class RestTransport:
    bytes_a_value = 14

    def __init__(self, address: Address, options: LoadOptions, token: str | None) -> None:
        self._address = address
        self._headers = {"Content-Type": "application/json"}
        if token:
            self._headers["Authorization"] = f"Bearer {token}"
        try:
            context = ssl.create_default_context(cadata=read_certificates(options))
        except ssl.SSLError as error:
            raise InputError(f"--ca_cert: {options.ca_cert}: {brief(error)}") from error
        self._pool = urllib3.connection_from_url(
            f"{address.scheme}://{address.host}",
            maxsize=options.concurrency,
            retries=False,
            timeout=urllib3.Timeout(
                connect=min(_CONNECT_SECONDS, options.timeout), read=options.timeout
            ),
            **({"ssl_context": context} if address.uses_tls else {}),
        )

    def describe(self) -> tuple[int | None, dict[str, Signature]]:
        reply = self._request("GET", self._path(self._address.version) + "/metadata")
        try:
            version = reply.get("model_spec", {}).get("version")
            return int(version) if version else None, {
                name: Signature(*(_tensors(signature.get(k, {})) for k in ("inputs", "outputs")))
                for name, signature in reply["metadata"]["signature_def"]["signature_def"].items()
            }
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise Fault("the reply is not TF Serving's metadata") from error

    def predict(self, version: int | None, binding: Binding, images: Images) -> np.ndarray:
        instances: Any = images
        if isinstance(images, list):
            instances = [{"b64": base64.b64encode(png).decode()} for png in images]
        request: dict[str, Any] = {"signature_name": binding.signature}
        if binding.input.shape == ():  # rows would add a batch axis
            request["inputs"] = instances[0]
        else:
            request["instances"] = instances
        body = orjson.dumps(request, option=orjson.OPT_SERIALIZE_NUMPY)
        reply = self._request("POST", self._path(version) + ":predict", body)
        name = binding.output_name
        try:
            scores = reply["outputs" if "inputs" in request else "predictions"]
            if isinstance(scores, dict):
                scores = scores[name]
            elif scores and isinstance(scores[0], dict):
                scores = [row[name] for row in scores]
            # Digits that round-trip give the server's float32 exactly only when read as float32.
            return np.array(scores, "float64" if binding.output.dtype == "float64" else "float32")
        except (KeyError, TypeError, ValueError) as error:
            raise Fault(
                f"the reply has the wrong shape: no table of numbers for `{name}`"
            ) from error

    def _path(self, version: int | None) -> str:
        path = f"{self._address.prefix}/{self._address.name}"
        if version is not None:
            return f"{path}/versions/{version}"
        return f"{path}/labels/{self._address.label}" if self._address.label else path

    def _request(self, method: str, path: str, body: bytes | None = None) -> Any:
        try:
            reply = self._pool.urlopen(method, path, body, self._headers, redirect=False)
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise _connection_fault(error) from error
        if reply.status != 200:
            raise _status_fault(reply)
        try:
            return json.loads(reply.data)  # unlike orjson, it reads a bare NaN
        except ValueError:
            raise Fault(f"the reply is not JSON: {reply.data.decode(errors='replace')}") from None


def _connection_fault(error: Exception) -> Fault:
    cause = error.args[0] if error.args else None
    if isinstance(cause, ssl.SSLCertVerificationError):
        return Fault(f"its TLS certificate is not trusted ({cause.verify_message}); see --ca_cert")
    if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError):
        return Fault(f"TLS failed: {cause}")
    if isinstance(error, urllib3.exceptions.NewConnectionError):
        return PassingFault("cannot connect")
    timed_out = isinstance(error, urllib3.exceptions.TimeoutError)
    return PassingFault("it timed out (see --timeout)" if timed_out else "the connection dropped")


def _status_fault(reply: urllib3.BaseHTTPResponse) -> Fault:
    text = reply.data.decode(errors="replace")
    with contextlib.suppress(ValueError, KeyError, TypeError):
        text = json.loads(text)["error"]
    message = f"HTTP {reply.status}: {text}"
    if reply.status == 413 or (reply.status in (400, 429) and says_too_large(message)):
        return TooLarge(message)
    if reply.status in _PASSING_STATUSES:
        wait = reply.headers.get("Retry-After", "")
        return PassingFault(message, float(wait) if wait.isdecimal() else 0.0)
    if 300 <= reply.status < 400:
        return Fault(f"HTTP {reply.status}: redirects are not followed; give the final address")
    if reply.status in (401, 403):
        return Fault(f"access is refused (see --token_env and --token_file): {message}")
    return Fault(message)


def _tensors(described: dict[str, Any]) -> dict[str, TensorInfo]:
    def info(tensor: dict[str, Any]) -> TensorInfo:
        shape = tensor.get("tensor_shape") or {"unknown_rank": True}
        sizes = (int(dim.get("size", -1)) for dim in shape.get("dim", []))
        dims = None if shape.get("unknown_rank") else tuple(s if s >= 0 else None for s in sizes)
        return TensorInfo(dtype_name(tensor.get("dtype", "DT_INVALID")), dims)

    return {name: info(tensor) for name, tensor in described.items()}
