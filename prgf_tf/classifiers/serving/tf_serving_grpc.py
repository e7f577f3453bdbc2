"""TF Serving's gRPC API, through the official messages."""

from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import get_model_metadata_pb2 as metadata_pb2
from tensorflow_serving.apis import predict_pb2

from prgf_tf.classifiers.loading.signatures import Binding, Signature, defaults_of
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.classifiers.serving.address import Address, Version
from prgf_tf.classifiers.serving.channel import Channel
from prgf_tf.classifiers.serving.transport import Fault, Images, Served

_SERVICE = "/tensorflow.serving.PredictionService"


class GrpcTransport:
    bytes_a_value = 4

    def __init__(self, address: Address, channel: Channel) -> None:
        self._address, self._channel = address, channel

    def describe(self) -> Served:
        request = metadata_pb2.GetModelMetadataRequest(metadata_field=["signature_def"])
        self._name_model(request.model_spec, self._address.version)
        reply = self._call("GetModelMetadata", request, metadata_pb2.GetModelMetadataResponse)
        described = metadata_pb2.SignatureDefMap()
        if not reply.metadata["signature_def"].Unpack(described):
            raise Fault("the reply is not TF Serving's metadata")
        version = reply.model_spec.version.value if reply.model_spec.HasField("version") else None
        signatures = {
            name: Signature(
                _tensors(each.inputs),
                _tensors(each.outputs),
                defaults_of(each),
                method=each.method_name,
            )
            for name, each in described.signature_def.items()
        }
        return Served(version, signatures)

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        request = predict_pb2.PredictRequest(output_filter=binding.wanted_outputs)
        self._name_model(request.model_spec, version)
        request.model_spec.signature_name = binding.name
        for name, value in binding.inputs(images, len(images)).items():
            if name == binding.input_name:
                _fill(request.inputs[name], binding.input, value)
            else:
                request.inputs[name].CopyFrom(tf.make_tensor_proto(value))
        reply = self._call("Predict", request, predict_pb2.PredictResponse, _model_of)
        if missing := set(binding.wanted_outputs) - set(reply.outputs):
            raise Fault(f"the reply has the wrong shape: it lacks `{min(missing)}`")
        return binding.reply({name: _to_array(tensor) for name, tensor in reply.outputs.items()})

    def _name_model(self, spec: Any, version: Version | None) -> None:
        spec.name = self._address.name
        if version is not None:
            spec.version.value = version
        elif self._address.label:
            spec.version_label = self._address.label

    def _call(self, method: str, request: Any, reply_type: Any, model_of: Any = None) -> Any:
        message = request.SerializeToString()
        return self._channel.call(f"{_SERVICE}/{method}", message, reply_type, model_of)


def _model_of(reply: Any) -> dict[str, Any]:
    return {"model_name": reply.model_spec.name, "model_version": reply.model_spec.version.value}


def _fill(tensor: Any, info: TensorInfo, images: Images | bytes) -> None:
    """In place: `make_tensor_proto` and `CopyFrom` would each copy the pixels again."""
    tensor.dtype = tf.as_dtype(info.dtype).as_datatype_enum
    if isinstance(images, np.ndarray):
        tensor.tensor_content, shape = images.tobytes(), images.shape
    else:
        files = images if isinstance(images, list) else [images]
        tensor.string_val.extend(files)
        shape = () if info.shape == () else (len(files),)
    for size in shape:
        tensor.tensor_shape.dim.add(size=size)


def _to_array(tensor: Any) -> np.ndarray:
    try:
        scores = tf.make_ndarray(tensor)
    except (TypeError, ValueError) as error:
        raise Fault(f"the reply has the wrong shape: {error}") from error
    # `make_ndarray` repeats the last value to fill a short tensor, which would invent scores.
    kinds = "float", "double", "half", "int", "int64", "uint32", "uint64", "bool", "string"
    sent = sum(len(getattr(tensor, f"{kind}_val")) for kind in kinds)
    if not tensor.tensor_content and sent != scores.size:
        raise Fault(f"the reply has the wrong count: {sent} numbers for shape {scores.shape}")
    return scores


def _tensors(described: Any) -> dict[str, TensorInfo]:
    def info(tensor: Any) -> TensorInfo:
        shape = tf.TensorShape(tensor.tensor_shape)
        dtype = tf.as_dtype(tensor.dtype).name if tensor.dtype else "invalid"
        return TensorInfo(dtype, None if shape.rank is None else tuple(shape))

    return {name: info(tensor) for name, tensor in described.items()}
