"""The Open Inference Protocol over gRPC.

The published stubs pin older versions of protobuf than TensorFlow's, and two of them cannot be
imported together. So the few fields that are needed are declared here, in a pool of their own.
"""

from collections.abc import Sequence
from typing import Any

from google.protobuf import descriptor_pb2, json_format, message_factory

from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.channel import Channel
from prgf_tf.classifiers.serving.inference_tensors import Tensors, heading, raw, read

_SERVICE = "/inference.GRPCInferenceService"
_RAW_INPUT_TAG = bytes([7 << 3 | 2])  # field 7 of a request, whose length follows
# Each message's fields, as number, name and type, with [] where it repeats.
_SCHEMA = {
    "Model": "1 name string, 2 version string",
    "Metadata": "2 versions string[], 4 inputs Tensor[], 5 outputs Tensor[]",
    "Configured": "1 config Config",
    "Config": "4 max_batch_size int32, 5 input Input[], 6 output Output[]",
    "Input": "1 name string, 8 optional bool",
    "Output": "1 name string, 4 label_filename string",
    "Request": "1 name string, 2 version string, 5 inputs Tensor[], 6 outputs Wanted[]",
    "Wanted": "1 name string, 2 parameters Parameter[]",
    "Parameter": "1 key string, 2 value Value",
    "Value": "2 number int64",
    "Response": "1 name string, 2 version string, 5 outputs Tensor[], 6 raw_contents bytes[]",
    "Tensor": "1 name string, 2 datatype string, 3 shape int64[], 5 contents Contents",
    "Contents": "1 flags bool[], 2 ints int32[], 3 longs int64[], 4 uints uint32[], "
    "5 ulongs uint64[], 6 floats float[], 7 doubles double[], 8 strings bytes[]",
}


def _message_types() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="inference.proto", syntax="proto3")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for number, name, written in map(str.split, fields.split(",")):
            kind = written.removesuffix("[]")
            label = "LABEL_OPTIONAL" if kind == written else "LABEL_REPEATED"
            typed = {"type_name": kind} if kind in _SCHEMA else {"type": f"TYPE_{kind.upper()}"}
            message.field.add(name=name, number=int(number), label=label, **typed)
    return message_factory.GetMessages([file])


_TYPES = _message_types()


class GrpcWire:
    bytes_a_value = 4

    def __init__(self, address: Address, channel: Channel) -> None:
        self._name, self._channel = address.name, channel

    def metadata(self, version: Version | None) -> Any:
        return self._described("ModelMetadata", "Metadata", version)

    def config(self, version: Version | None) -> Any:
        return self._described("ModelConfig", "Configured", version).get("config", {})

    def infer(
        self, version: Version | None, inputs: Tensors, outputs: Sequence[str], best: int = 0
    ) -> Tensors:
        parameters = [{"key": "classification", "value": {"number": best}}] if best else []
        request = _TYPES["Request"](
            **self._model(version),
            inputs=[heading(name, value) for name, value in inputs.items()],
            outputs=[{"name": name, "parameters": parameters} for name in outputs],
        )
        # Appended as a field is written, since protobuf would copy the pixels three times.
        parts: list[bytes | memoryview] = [request.SerializeToString()]
        for content in map(raw, inputs.values()):
            parts += [_RAW_INPUT_TAG, _varint(len(content)), content]
        reply = self._channel.call(
            f"{_SERVICE}/ModelInfer", b"".join(parts), _TYPES["Response"], _model_of
        )
        contents = reply.raw_contents or [
            [value for _, values in tensor.contents.ListFields() for value in values]
            for tensor in reply.outputs
        ]
        return {
            tensor.name: read(content, tensor.datatype, tuple(tensor.shape))
            for tensor, content in zip(reply.outputs, contents, strict=True)
        }

    def _model(self, version: Version | None) -> dict[str, str]:
        return {"name": self._name, "version": "" if version is None else str(version)}

    def _described(self, method: str, reply_type: str, version: Version | None) -> Any:
        request = _TYPES["Model"](**self._model(version)).SerializeToString()
        reply = self._channel.call(f"{_SERVICE}/{method}", request, _TYPES[reply_type])
        return json_format.MessageToDict(reply, preserving_proto_field_name=True)


def _model_of(reply: Any) -> dict[str, str]:
    return {"model_name": reply.name, "model_version": reply.version}


def _varint(number: int) -> bytes:
    rest = number >> 7
    return bytes([number & 127 | 128]) + _varint(rest) if rest else bytes([number])
