"""TF Serving's gRPC API, through the official stubs."""

from typing import Any

import grpc
import numpy as np
import tensorflow as tf
from tensorflow_serving.apis import get_model_metadata_pb2, predict_pb2, prediction_service_pb2_grpc

from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo
from prgf_tf.loading.options import LoadOptions
from prgf_tf.loading.serving.address import Address, Version
from prgf_tf.loading.serving.transport import (
    Fault,
    Images,
    NotFound,
    PassingFault,
    fault_of_size,
    read_certificates,
)
from prgf_tf.loading.signatures import Binding, Signature, defaults_of

_Code = grpc.StatusCode
_PASSING_CODES = (
    _Code.UNAVAILABLE,
    _Code.DEADLINE_EXCEEDED,
    _Code.RESOURCE_EXHAUSTED,
    _Code.CANCELLED,
)
_CHANNEL_OPTIONS = [
    ("grpc.max_send_message_length", -1),
    ("grpc.max_receive_message_length", 2**30),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),  # retries are counted, so they are ours to make
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


class GrpcTransport:
    bytes_a_value = 4

    def __init__(self, address: Address, options: LoadOptions, token: str | None) -> None:
        self._address, self._timeout = address, options.timeout
        self._metadata = [("authorization", f"Bearer {token}")] if token else []
        if address.uses_tls:
            roots = read_certificates(options)
            credentials = grpc.ssl_channel_credentials(roots.encode() if roots else None)
            channel = grpc.secure_channel(address.host, credentials, _CHANNEL_OPTIONS)
        else:
            channel = grpc.insecure_channel(address.host, _CHANNEL_OPTIONS)
        self._stub = prediction_service_pb2_grpc.PredictionServiceStub(channel)

    def describe(self) -> tuple[Version | None, dict[str, Signature]]:
        request = get_model_metadata_pb2.GetModelMetadataRequest(metadata_field=["signature_def"])
        self._name_model(request.model_spec, self._address.version)
        reply = self._call(self._stub.GetModelMetadata, request)
        signatures = get_model_metadata_pb2.SignatureDefMap()
        if not reply.metadata["signature_def"].Unpack(signatures):
            raise Fault("the reply is not TF Serving's metadata")
        version = reply.model_spec.version.value if reply.model_spec.HasField("version") else None
        return version, {
            name: Signature(_tensors(each.inputs), _tensors(each.outputs), defaults_of(each))
            for name, each in signatures.signature_def.items()
        }

    def predict(self, version: Version | None, binding: Binding, images: Images) -> Reply:
        request = predict_pb2.PredictRequest(output_filter=binding.wanted_outputs)
        self._name_model(request.model_spec, version)
        request.model_spec.signature_name = binding.name
        for name, value in binding.inputs(images, len(images)).items():
            if name == binding.input_name:
                _fill(request.inputs[name], binding.input, images)
            else:
                request.inputs[name].CopyFrom(tf.make_tensor_proto(value))
        reply = self._call(self._stub.Predict, request)
        if missing := set(binding.wanted_outputs) - set(reply.outputs):
            raise Fault(f"the reply has the wrong shape: it lacks `{min(missing)}`")
        return binding.reply({name: _to_array(tensor) for name, tensor in reply.outputs.items()})

    def _name_model(self, spec: Any, version: Version | None) -> None:
        spec.name = self._address.name
        if version is not None:
            spec.version.value = version
        elif self._address.label:
            spec.version_label = self._address.label

    def _call(self, method: Any, request: Any) -> Any:
        try:
            return method(request, timeout=self._timeout, metadata=self._metadata)
        except grpc.RpcError as error:
            raise _fault(error.code(), error.details() or "") from None


def _fill(tensor: Any, info: TensorInfo, images: Images) -> None:
    """In place: `make_tensor_proto` and `CopyFrom` would each copy the pixels again."""
    tensor.dtype = tf.as_dtype(info.dtype).as_datatype_enum
    if isinstance(images, list):
        tensor.string_val.extend(images)
        shape: tuple[int, ...] = () if info.shape == () else (len(images),)
    else:
        tensor.tensor_content, shape = images.tobytes(), images.shape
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


def _fault(code: Any, details: str) -> Fault:
    message = f"{code.name}: {details}"
    if code in (_Code.INVALID_ARGUMENT, _Code.RESOURCE_EXHAUSTED) and (
        fault := fault_of_size(message)
    ):
        return fault
    if code == _Code.NOT_FOUND:
        return NotFound(message)
    if "CERTIFICATE_VERIFY_FAILED" in details or "verification" in details.lower():
        return Fault(f"its TLS certificate is not trusted (see --ca_cert): {details}")
    if code in (_Code.UNAUTHENTICATED, _Code.PERMISSION_DENIED):
        return Fault(f"access is refused (see --token_env and --token_file): {message}")
    return PassingFault(message) if code in _PASSING_CODES else Fault(message)


def _tensors(described: Any) -> dict[str, TensorInfo]:
    def info(tensor: Any) -> TensorInfo:
        shape = tf.TensorShape(tensor.tensor_shape)
        dtype = tf.as_dtype(tensor.dtype).name if tensor.dtype else "invalid"
        return TensorInfo(dtype, None if shape.rank is None else tuple(shape))

    return {name: info(tensor) for name, tensor in described.items()}
