"""Speaks TF Serving's gRPC API, with the official protobuf messages.

Those come with the optional `serving` extra, so this module is imported only for a gRPC address.
"""

from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import get_model_metadata_pb2 as metadata_pb2
from tensorflow_serving.apis import predict_pb2

from prgf_tf.classifiers.loading.signatures import Binding, Signature, defaults_of
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.faults import Fault
from prgf_tf.classifiers.serving.grpc_channel import GrpcChannel, ModelFields
from prgf_tf.classifiers.serving.transport import BINARY_BYTES_PER_VALUE, Images, ServedModelInfo

_SERVICE = "/tensorflow.serving.PredictionService"
# A TensorProto has its values either as raw bytes in `tensor_content`, or in one of these lists.
_VALUE_FIELDS = (
    "float_val",
    "double_val",
    "half_val",
    "int_val",
    "int64_val",
    "uint32_val",
    "uint64_val",
    "bool_val",
    "string_val",
)


class TfServingGrpcTransport:
    """Implements `Transport` with TF Serving's GetModelMetadata and Predict calls."""

    bytes_per_value = BINARY_BYTES_PER_VALUE

    def __init__(self, address: Address, channel: GrpcChannel) -> None:
        self._address = address
        self._channel = channel

    def describe(self) -> ServedModelInfo:
        request = metadata_pb2.GetModelMetadataRequest(metadata_field=["signature_def"])
        self._fill_model_spec(request.model_spec, self._address.version)
        reply = self._call("GetModelMetadata", request, metadata_pb2.GetModelMetadataResponse)
        signature_map = metadata_pb2.SignatureDefMap()
        if not reply.metadata["signature_def"].Unpack(signature_map):
            raise Fault("the reply is not TF Serving's metadata")
        version = reply.model_spec.version.value if reply.model_spec.HasField("version") else None
        signatures = {
            name: _parse_signature(signature_def)
            for name, signature_def in signature_map.signature_def.items()
        }
        return ServedModelInfo(version, signatures)

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        request = predict_pb2.PredictRequest(output_filter=binding.wanted_outputs)
        self._fill_model_spec(request.model_spec, version)
        request.model_spec.signature_name = binding.name
        for name, value in binding.inputs(images, len(images)).items():
            if name == binding.input_name:
                _fill_image_tensor(request.inputs[name], binding.input, value)
            else:
                request.inputs[name].CopyFrom(tf.make_tensor_proto(value))
        reply = self._call("Predict", request, predict_pb2.PredictResponse, _model_fields)
        missing = set(binding.wanted_outputs) - set(reply.outputs)
        if missing:
            raise Fault(f"the reply has the wrong shape: it lacks `{min(missing)}`")
        return binding.reply({name: _to_array(tensor) for name, tensor in reply.outputs.items()})

    def _fill_model_spec(self, spec: Any, version: Version | None) -> None:
        """Names the model in a request, with `version` or else with the address's label."""
        spec.name = self._address.name
        if version is not None:
            spec.version.value = version
        elif self._address.label:
            spec.version_label = self._address.label

    def _call(
        self, method: str, request: Any, reply_type: Any, model_fields: ModelFields | None = None
    ) -> Any:
        message = request.SerializeToString()
        return self._channel.call(f"{_SERVICE}/{method}", message, reply_type, model_fields)


def _model_fields(reply: Any) -> dict[str, Any]:
    """Returns the fields of a PredictResponse that name the model which gave it."""
    return {"model_name": reply.model_spec.name, "model_version": reply.model_spec.version.value}


def _fill_image_tensor(tensor: Any, info: TensorInfo, images: Images | bytes) -> None:
    """Writes pixels, a list of strings, or a single string into a request's TensorProto.

    It does so in place, since `make_tensor_proto` and `CopyFrom` would each copy the pixels again.
    """
    tensor.dtype = tf.as_dtype(info.dtype).as_datatype_enum
    if isinstance(images, np.ndarray):
        tensor.tensor_content = images.tobytes()
        shape = images.shape
    else:
        files = images if isinstance(images, list) else [images]
        tensor.string_val.extend(files)
        shape = () if info.shape == () else (len(files),)
    for size in shape:
        tensor.tensor_shape.dim.add(size=size)


def _to_array(tensor: Any) -> np.ndarray:
    """Returns a reply's TensorProto as an array. Raises a `Fault` if values are missing."""
    try:
        array = tf.make_ndarray(tensor)
    except (TypeError, ValueError) as error:
        raise Fault(f"the reply has the wrong shape: {error}") from error
    # `make_ndarray` repeats the last value to fill a short tensor, which would invent scores.
    num_sent = sum(len(getattr(tensor, field)) for field in _VALUE_FIELDS)
    if not tensor.tensor_content and num_sent != array.size:
        raise Fault(f"the reply has the wrong count: {num_sent} numbers for shape {array.shape}")
    return array


def _parse_signature(signature_def: Any) -> Signature:
    inputs = {name: _parse_tensor_info(info) for name, info in signature_def.inputs.items()}
    outputs = {name: _parse_tensor_info(info) for name, info in signature_def.outputs.items()}
    return Signature(inputs, outputs, defaults_of(signature_def), method=signature_def.method_name)


def _parse_tensor_info(proto: Any) -> TensorInfo:
    shape = tf.TensorShape(proto.tensor_shape)
    dtype = tf.as_dtype(proto.dtype).name if proto.dtype else "invalid"
    return TensorInfo(dtype, None if shape.rank is None else tuple(shape))
