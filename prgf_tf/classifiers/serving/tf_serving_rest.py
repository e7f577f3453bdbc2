"""TF Serving's REST API, and servers that copy its `:predict` without the metadata."""

import base64
import re
from typing import Any

import numpy as np
import orjson
import tensorflow as tf
from google.protobuf import json_format

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo, listed
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.http import Http, Rejected, with_words
from prgf_tf.classifiers.serving.transport import (
    Fault,
    Images,
    NotFound,
    NotImplementedThere,
    Served,
    dtype_name,
    scores_as_sent,
    undeclared,
)
from prgf_tf.core.errors import InputError, PrgfError

_NO_BATCH_AXIS = re.compile("inconsistent batch size|has no shape information")
_NO_SUCH_MODEL = re.compile("Servable not found|Could not find")


class RestTransport:
    bytes_a_value = 14

    def __init__(self, address: Address, http: Http, card: Card) -> None:
        self._address, self._http, self._card = address, http, card
        self._rows_were_refused = False

    def describe(self) -> Served:
        path = self._address.path(self._address.version)
        try:
            reply = self._http.json(f"{path}/metadata")
        except (NotFound, NotImplementedThere) as fault:
            self._require_model(path, fault)
            inputs = undeclared(self._card, f"the server gives no metadata ({fault})")
            return Served(None, {self._card.signature or "": Signature(inputs, {})})
        try:
            version = reply.get("model_spec", {}).get("version")
            signatures = reply["metadata"]["signature_def"]["signature_def"]
            return Served(
                int(version) if version else None,
                {name: _signature(described) for name, described in signatures.items()},
            )
        except (AttributeError, KeyError, TypeError, ValueError, json_format.Error) as error:
            raise Fault(with_words("the reply is not TF Serving's metadata", reply)) from error

    def _require_model(self, path: str, about_metadata: Fault) -> None:
        """A server without a route for the status may still have the model."""
        if _NO_SUCH_MODEL.search(str(about_metadata)):
            raise about_metadata
        try:
            self._http.request(path)
        except (NotFound, NotImplementedThere) as fault:
            if f" {self._address.name} " in f"{fault} ":
                raise

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        _require_full_precision(binding)
        path = f"{self._address.path(version)}:predict"
        in_rows = not (self._rows_were_refused or _needs_columns(binding))
        try:
            reply = self._http.request(path, [_request(binding, images, in_rows)])
        except Rejected as fault:
            if not (in_rows and _NO_BATCH_AXIS.search(str(fault))):
                raise
            self._rows_were_refused = True
            return self.predict(version, binding, images)
        key = "predictions" if in_rows else "outputs"
        return read_reply(self._http.prediction(reply, key), key, binding)


def read_reply(reply: Any, key: str, binding: Binding) -> Reply:
    try:
        return scores_as_sent(binding.reply(_by_name(reply[key], binding)), binding)
    except PrgfError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        name = binding.output_name or "predictions"
        problem = f"the reply has the wrong shape: no table of numbers for `{name}`"
        raise Fault(with_words(problem, reply)) from error


def _require_full_precision(binding: Binding) -> None:
    tensors = {**binding.signature.inputs, **binding.signature.outputs}
    if halves := {name: info for name, info in tensors.items() if "float16" in info.dtype}:
        raise InputError(
            f"TF Serving's REST API cannot carry {listed(halves)}; give its gRPC address, "
            "grpc://HOST:8500/NAME, or export the model with float32 inputs and outputs"
        )


def _needs_columns(binding: Binding) -> bool:
    """The row format wants a batch axis on every input and output."""
    batches = (None, *(binding.input.shape or ())[:1])
    shapes = [info.shape for info in (binding.input, *binding.signature.outputs.values())]
    lacks_axis = any(s == () or (s and s[0] not in batches) for s in shapes)
    return lacks_axis or binding.takes_one_image or bool(binding.other_inputs)


def _request(binding: Binding, images: Images, in_rows: bool) -> bytes:
    request: dict[str, Any] = {"signature_name": binding.name} if binding.name else {}
    if in_rows:
        request["instances"] = images
    else:
        inputs = binding.inputs(images, len(images))
        request["inputs"] = inputs if binding.other_inputs else inputs[binding.input_name]
    return to_json(request)


def to_json(request: Any) -> bytes:
    return orjson.dumps(request, default=_plain, option=orjson.OPT_SERIALIZE_NUMPY)


def _plain(value: Any) -> Any:
    if isinstance(value, bytes):
        return {"b64": base64.b64encode(value).decode()}
    return value.tolist()


def _by_name(found: Any, binding: Binding) -> Any:
    if not binding.signature.outputs:
        return found
    if not isinstance(found, dict):
        is_named = bool(found) and isinstance(found[0], dict)
        wanted = binding.wanted_outputs
        found = {n: [row[n] for row in found] for n in wanted} if is_named else {wanted[0]: found}
    texts = (
        name for name in binding.wanted_outputs if binding.signature.outputs[name].dtype == "string"
    )
    return found | {name: _decoded(found[name]) for name in texts}


def _decoded(texts: Any) -> Any:
    """Outputs named *_bytes come encoded."""
    if isinstance(texts, list):
        return list(map(_decoded, texts))
    return base64.b64decode(texts["b64"]) if isinstance(texts, dict) else texts


def _signature(described: dict[str, Any]) -> Signature:
    def info(tensor: dict[str, Any]) -> TensorInfo:
        shape = tensor.get("tensor_shape", {"unknown_rank": True})
        sizes = (int(dim.get("size", -1)) for dim in shape.get("dim", []))
        dims = None if shape.get("unknown_rank") else tuple(s if s >= 0 else None for s in sizes)
        return TensorInfo(dtype_name(tensor.get("dtype", "DT_INVALID")), dims)

    def value(tensor: dict[str, Any]) -> np.ndarray:
        blank = type(tf.make_tensor_proto(0))()
        return tf.make_ndarray(json_format.ParseDict(tensor, blank, ignore_unknown_fields=True))

    inputs, outputs, defaults = (described.get(k, {}) for k in ("inputs", "outputs", "defaults"))
    return Signature(
        {name: info(tensor) for name, tensor in inputs.items()},
        {name: info(tensor) for name, tensor in outputs.items()},
        {name: value(tensor) for name, tensor in defaults.items()},
        method=described.get("method_name", ""),
    )
