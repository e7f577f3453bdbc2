"""Speaks TF Serving's REST API, also to servers that copy its `:predict` but have no metadata.

The API has two formats. The row format sends `instances` and gets `predictions`, each with an entry
for each image. The column format sends `inputs` and gets `outputs`, as whole tensors. Rows are used
wherever the signature allows them.
"""

import base64
import re
from typing import Any

import numpy as np
import orjson
import tensorflow as tf
from google.protobuf import json_format

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.signatures import Binding, Signature
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo, describe_tensors
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.faults import Fault, NotFound, RequestRejected, Unimplemented
from prgf_tf.classifiers.serving.http_connection import HttpConnection, with_server_text
from prgf_tf.classifiers.serving.transport import (
    JSON_BYTES_PER_VALUE,
    Images,
    ServedModelInfo,
    assumed_inputs,
    in_output_precision,
)
from prgf_tf.core.errors import InputError, PrgfError

# TF Serving rejects the row format in these words if an output has no batch axis.
_NO_BATCH_AXIS = re.compile("inconsistent batch size|has no shape information")
_NO_SUCH_MODEL = re.compile("Servable not found|Could not find")
# Every other type is named as in the protobuf, in lower case and without "DT_".
_FLOAT_DTYPES = {"DT_FLOAT": "float32", "DT_DOUBLE": "float64", "DT_HALF": "float16"}


class TfServingRestTransport:
    """Implements `Transport` with TF Serving's `/metadata` and `:predict` routes."""

    bytes_per_value = JSON_BYTES_PER_VALUE

    def __init__(self, address: Address, connection: HttpConnection, card: Card) -> None:
        self._address = address
        self._connection = connection
        self._card = card
        self._rows_were_rejected = False

    def describe(self) -> ServedModelInfo:
        """Reads the model's metadata, or describes it by its card if the server has none."""
        path = self._address.path(self._address.version)
        try:
            metadata = self._connection.get_json(f"{path}/metadata")
        except (NotFound, Unimplemented) as fault:
            self._require_model_exists(path, fault)
            inputs = assumed_inputs(self._card, f"the server gives no metadata ({fault})")
            signatures = {self._card.signature or "": Signature(inputs, {})}
            return ServedModelInfo(version=None, signatures=signatures)
        try:
            return _parse_metadata(metadata)
        except (AttributeError, KeyError, TypeError, ValueError, json_format.Error) as error:
            problem = "the reply is not TF Serving's metadata"
            raise Fault(with_server_text(problem, metadata)) from error

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        _require_full_precision(binding)
        path = f"{self._address.path(version)}:predict"
        in_rows = not (self._rows_were_rejected or _needs_columns(binding))
        try:
            response = self._connection.request(path, [_request_body(binding, images, in_rows)])
        except RequestRejected as fault:
            if not (in_rows and _NO_BATCH_AXIS.search(str(fault))):
                raise
            self._rows_were_rejected = True
            return self.predict(version, binding, images)
        key = "predictions" if in_rows else "outputs"
        return read_reply(self._connection.parse_prediction(response, key), key, binding)

    def _require_model_exists(self, path: str, metadata_fault: Fault) -> None:
        """Raises a `Fault` if the metadata is missing because the model itself is.

        It asks for the model's status. A server without that route may still have the model, so a
        refusal counts only if it names the model.
        """
        if _NO_SUCH_MODEL.search(str(metadata_fault)):
            raise metadata_fault
        try:
            self._connection.request(path)
        except (NotFound, Unimplemented) as fault:
            names_the_model = f" {self._address.name} " in f"{fault} "
            if names_the_model:
                raise


# Reading the metadata.


def _parse_metadata(metadata: Any) -> ServedModelInfo:
    version = metadata.get("model_spec", {}).get("version")
    signature_defs = metadata["metadata"]["signature_def"]["signature_def"]
    return ServedModelInfo(
        version=int(version) if version else None,
        signatures={name: _parse_signature(each) for name, each in signature_defs.items()},
    )


def _parse_signature(signature_def: dict[str, Any]) -> Signature:
    inputs = signature_def.get("inputs", {})
    outputs = signature_def.get("outputs", {})
    defaults = signature_def.get("defaults", {})
    return Signature(
        {name: _parse_tensor_info(tensor) for name, tensor in inputs.items()},
        {name: _parse_tensor_info(tensor) for name, tensor in outputs.items()},
        {name: _parse_tensor(tensor) for name, tensor in defaults.items()},
        method=signature_def.get("method_name", ""),
    )


def _parse_tensor_info(tensor: dict[str, Any]) -> TensorInfo:
    """Reads the type and shape of an input or output. A free axis has the size -1 in the JSON."""
    tensor_shape = tensor.get("tensor_shape", {"unknown_rank": True})
    sizes = (int(dim.get("size", -1)) for dim in tensor_shape.get("dim", []))
    shape = None
    if not tensor_shape.get("unknown_rank"):
        shape = tuple(size if size >= 0 else None for size in sizes)
    proto_dtype = tensor.get("dtype", "DT_INVALID")
    dtype = _FLOAT_DTYPES.get(proto_dtype, proto_dtype.removeprefix("DT_").lower())
    return TensorInfo(dtype, shape)


def _parse_tensor(tensor: dict[str, Any]) -> np.ndarray:
    """Returns the value of a TensorProto that is given as JSON."""
    proto_class = type(tf.make_tensor_proto(0))  # The public API has no name for this class.
    proto = json_format.ParseDict(tensor, proto_class(), ignore_unknown_fields=True)
    return tf.make_ndarray(proto)


# Writing a request.


def to_json(request: Any) -> bytes:
    """Serialises a request that may hold NumPy arrays, and bytes, which go as {"b64": ...}."""
    return orjson.dumps(request, default=_json_fallback, option=orjson.OPT_SERIALIZE_NUMPY)


def _json_fallback(value: Any) -> Any:
    """Converts the bytes and arrays that orjson cannot serialise itself."""
    if isinstance(value, bytes):
        return {"b64": base64.b64encode(value).decode()}
    return value.tolist()


def _require_full_precision(binding: Binding) -> None:
    """Raises `InputError` if an input or output is float16 or bfloat16."""
    tensors = {**binding.signature.inputs, **binding.signature.outputs}
    in_half_precision = {name: info for name, info in tensors.items() if "float16" in info.dtype}
    if in_half_precision:
        raise InputError(
            f"TF Serving's REST API cannot carry {describe_tensors(in_half_precision)}; give its "
            "gRPC address, grpc://HOST:8500/NAME, or export the model with float32 inputs and "
            "outputs"
        )


def _needs_columns(binding: Binding) -> bool:
    """Tells whether the signature rules out rows, which need a batch axis on every tensor."""
    if binding.takes_one_image or binding.other_inputs:
        return True
    batch_size = binding.input.shape[0] if binding.input.shape else None
    tensors = [binding.input, *binding.signature.outputs.values()]
    known_shapes = [info.shape for info in tensors if info.shape is not None]
    return any(shape == () or shape[0] not in (None, batch_size) for shape in known_shapes)


def _request_body(binding: Binding, images: Images, in_rows: bool) -> bytes:
    request: dict[str, Any] = {}
    if binding.name:
        request["signature_name"] = binding.name
    if in_rows:
        request["instances"] = images
    else:
        inputs = binding.inputs(images, len(images))
        request["inputs"] = inputs if binding.other_inputs else inputs[binding.input_name]
    return to_json(request)


# Reading a prediction.


def read_reply(content: dict[str, Any], key: str, binding: Binding) -> Reply:
    """Returns the reply in a prediction's JSON, which has the model's outputs under `key`."""
    try:
        outputs = _outputs_by_name(content[key], binding)
        return in_output_precision(binding.reply(outputs), binding)
    except PrgfError:  # An `InputError` is a `ValueError` too, but has a message of its own.
        raise
    except (KeyError, TypeError, ValueError) as error:
        name = binding.output_name or "predictions"
        problem = f"the reply has the wrong shape: no table of numbers for `{name}`"
        raise Fault(with_server_text(problem, content)) from error


def _outputs_by_name(outputs: Any, binding: Binding) -> Any:
    """Returns a dict with the values of the wanted outputs, whichever format they came in.

    If the server has declared no outputs, the JSON is returned as it is, to be searched for scores.
    """
    declared = binding.signature.outputs
    if not declared:
        return outputs
    wanted = binding.wanted_outputs
    if isinstance(outputs, dict):
        by_name = dict(outputs)
    elif outputs and isinstance(outputs[0], dict):
        by_name = {name: [row[name] for row in outputs] for name in wanted}
    else:  # A signature's only output comes without its name.
        by_name = {wanted[0]: outputs}
    for name in wanted:
        if declared[name].dtype == "string":
            by_name[name] = _decode_strings(by_name[name])
    return by_name


def _decode_strings(values: Any) -> Any:
    """Decodes each {"b64": ...} in nested lists. Outputs named *_bytes come in that form."""
    if isinstance(values, list):
        return [_decode_strings(value) for value in values]
    if isinstance(values, dict):
        return base64.b64decode(values["b64"])
    return values
