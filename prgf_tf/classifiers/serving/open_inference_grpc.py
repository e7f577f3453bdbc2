"""Makes the calls of the Open Inference Protocol over gRPC.

The published stubs pin older versions of protobuf than TensorFlow needs, and Triton's and KServe's
cannot be imported together. So the few fields that we use are declared here, in a descriptor pool
of their own.
"""

from collections.abc import Sequence
from typing import Any

from google.protobuf import descriptor_pb2, json_format, message_factory

from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.grpc_channel import GrpcChannel
from prgf_tf.classifiers.serving.open_inference_tensors import (
    NamedArrays,
    raw_bytes,
    read_tensor,
    tensor_header,
)
from prgf_tf.classifiers.serving.transport import BINARY_BYTES_PER_VALUE

_SERVICE = "/inference.GRPCInferenceService"

# Each field is its number, name and type, with [] after a type that repeats. Only numbers and types
# go over the wire, so the names need not be the protocol's.
_SCHEMA = {
    # ModelMetadata and ModelConfig both take a `Model`.
    "Model": [(1, "name", "string"), (2, "version", "string")],
    # The reply to ModelMetadata.
    "Metadata": [
        (2, "versions", "string[]"),
        (4, "inputs", "Tensor[]"),
        (5, "outputs", "Tensor[]"),
    ],
    # The reply to Triton's ModelConfig, and its parts.
    "Configured": [(1, "config", "Config")],
    "Config": [(4, "max_batch_size", "int32"), (5, "input", "Input[]"), (6, "output", "Output[]")],
    "Input": [(1, "name", "string"), (8, "optional", "bool")],
    "Output": [(1, "name", "string"), (4, "label_filename", "string")],
    # The request to ModelInfer, and its parts. A map travels as a list of its entries.
    "Request": [
        (1, "name", "string"),
        (2, "version", "string"),
        (5, "inputs", "Tensor[]"),
        (6, "outputs", "RequestedOutput[]"),
    ],
    "RequestedOutput": [(1, "name", "string"), (2, "parameters", "Parameter[]")],
    "Parameter": [(1, "key", "string"), (2, "value", "Value")],
    "Value": [(2, "number", "int64")],
    # The reply to ModelInfer.
    "Response": [
        (1, "name", "string"),
        (2, "version", "string"),
        (5, "outputs", "Tensor[]"),
        (6, "raw_contents", "bytes[]"),
    ],
    # An input or output, in the metadata, a request or a reply.
    "Tensor": [
        (1, "name", "string"),
        (2, "datatype", "string"),
        (3, "shape", "int64[]"),
        (5, "contents", "Contents"),
    ],
    "Contents": [
        (1, "flags", "bool[]"),
        (2, "ints", "int32[]"),
        (3, "longs", "int64[]"),
        (4, "uints", "uint32[]"),
        (5, "ulongs", "uint64[]"),
        (6, "floats", "float[]"),
        (7, "doubles", "double[]"),
        (8, "strings", "bytes[]"),
    ],
}

# A request has each input's raw bytes in field 7, which `_serialise_with_inputs` writes by hand.
_RAW_INPUT_FIELD = 7
_LENGTH_DELIMITED_WIRE_TYPE = 2
_RAW_INPUT_TAG = bytes([_RAW_INPUT_FIELD << 3 | _LENGTH_DELIMITED_WIRE_TYPE])


def _build_message_classes() -> dict[str, Any]:
    """Returns a protobuf class for each message of the schema, by its name."""
    file = descriptor_pb2.FileDescriptorProto(name="inference.proto", syntax="proto3")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for number, name, field_type in fields:
            label = "LABEL_REPEATED" if field_type.endswith("[]") else "LABEL_OPTIONAL"
            item_type = field_type.removesuffix("[]")
            if item_type in _SCHEMA:
                message.field.add(name=name, number=number, label=label, type_name=item_type)
            else:
                scalar_type = f"TYPE_{item_type.upper()}"
                message.field.add(name=name, number=number, label=label, type=scalar_type)
    return message_factory.GetMessages([file])


_MESSAGES = _build_message_classes()


class OpenInferenceGrpcApi:
    """Implements `OpenInferenceApi` over gRPC."""

    bytes_per_value = BINARY_BYTES_PER_VALUE

    def __init__(self, address: Address, channel: GrpcChannel) -> None:
        self._model_name = address.name
        self._channel = channel

    def metadata(self, version: Version | None) -> Any:
        return self._fetch_description("ModelMetadata", _MESSAGES["Metadata"], version)

    def config(self, version: Version | None) -> Any:
        reply = self._fetch_description("ModelConfig", _MESSAGES["Configured"], version)
        return reply.get("config", {})

    def infer(
        self, version: Version | None, inputs: NamedArrays, outputs: Sequence[str], top_k: int = 0
    ) -> NamedArrays:
        parameters = [{"key": "classification", "value": {"number": top_k}}] if top_k else []
        request = _MESSAGES["Request"](
            **self._name_and_version(version),
            inputs=[tensor_header(name, array) for name, array in inputs.items()],
            outputs=[{"name": name, "parameters": parameters} for name in outputs],
        )
        message = _serialise_with_inputs(request, inputs)
        reply = self._channel.call(
            f"{_SERVICE}/ModelInfer", message, _MESSAGES["Response"], _model_fields
        )
        return _read_outputs(reply)

    def _name_and_version(self, version: Version | None) -> dict[str, str]:
        """Returns the fields that name the model. An empty version leaves it to the server."""
        return {"name": self._model_name, "version": "" if version is None else str(version)}

    def _fetch_description(self, method: str, reply_type: Any, version: Version | None) -> Any:
        """Makes a call that takes only the model's name, and returns its reply as a dict."""
        request = _MESSAGES["Model"](**self._name_and_version(version))
        reply = self._channel.call(f"{_SERVICE}/{method}", request.SerializeToString(), reply_type)
        return json_format.MessageToDict(reply, preserving_proto_field_name=True)


def _serialise_with_inputs(request: Any, inputs: NamedArrays) -> bytes:
    """Serialises a request, and appends each input's raw bytes as a field of it.

    Setting that field through protobuf would copy the pixels three times.
    """
    parts: list[bytes | memoryview] = [request.SerializeToString()]
    for array in inputs.values():
        content = raw_bytes(array)
        parts += [_RAW_INPUT_TAG, _varint(len(content)), content]
    return b"".join(parts)


def _varint(number: int) -> bytes:
    """Encodes a number as protobuf does: seven bits a byte, with the top bit set if more follow."""
    encoded = bytearray()
    while number > 0x7F:
        encoded.append((number & 0x7F) | 0x80)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _read_outputs(reply: Any) -> NamedArrays:
    """Returns a reply's outputs. Either all of them are raw, or each lists its own values."""
    contents = reply.raw_contents
    if not contents:
        contents = [_listed_values(tensor) for tensor in reply.outputs]
    return {
        tensor.name: read_tensor(content, tensor.datatype, tuple(tensor.shape))
        for tensor, content in zip(reply.outputs, contents, strict=True)
    }


def _listed_values(tensor: Any) -> list[Any]:
    """Returns a tensor's values from whichever field of its `contents` is set."""
    values = []
    for _, field_values in tensor.contents.ListFields():
        values.extend(field_values)
    return values


def _model_fields(reply: Any) -> dict[str, str]:
    """Returns the fields of a `Response` that name the model which gave it."""
    return {"model_name": reply.name, "model_version": reply.version}
