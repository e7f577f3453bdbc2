"""Makes gRPC calls to one server, for TF Serving and the Open Inference Protocol alike.

The channel takes care of TLS, the token and the time-out, and turns each failure into a `Fault`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.serving.address import Address
from prgf_tf.classifiers.serving.faults import (
    AccessRefused,
    Fault,
    NotFound,
    SplitTrafficDetector,
    TransientFault,
    Unimplemented,
    size_fault,
)
from prgf_tf.classifiers.serving.transport import MAX_REPLY_BYTES, read_certificates

# Returns the fields of a reply that name the model which gave it.
ModelFields = Callable[[Any], Mapping[str, Any]]

_TRANSIENT_CODES = (
    grpc.StatusCode.UNAVAILABLE,
    grpc.StatusCode.DEADLINE_EXCEEDED,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.CANCELLED,
)
# Servers report a request that is too large under any of these, so the message has to decide.
_POSSIBLE_SIZE_CODES = (
    grpc.StatusCode.INVALID_ARGUMENT,
    grpc.StatusCode.RESOURCE_EXHAUSTED,
    grpc.StatusCode.INTERNAL,
)
_CHANNEL_OPTIONS = [
    ("grpc.max_send_message_length", -1),  # The client limits the size of its requests.
    ("grpc.max_receive_message_length", MAX_REPLY_BYTES),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),  # Retries count as queries, so the client makes them itself.
    # Reconnect quickly, so that the client's retries find a server that has come back.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


class GrpcChannel:
    """Holds the gRPC connection to one server."""

    def __init__(self, address: Address, options: LoadOptions, token: str | None) -> None:
        self._timeout = options.timeout
        self._metadata = [("authorization", f"Bearer {token}")] if token else []
        self._split_traffic_detector = SplitTrafficDetector()
        if address.uses_tls:
            authorities = read_certificates(options)
            root_certificates = authorities.encode() if authorities else None
            credentials = grpc.ssl_channel_credentials(root_certificates)
            self._channel = grpc.secure_channel(address.host, credentials, _CHANNEL_OPTIONS)
        else:
            self._channel = grpc.insecure_channel(address.host, _CHANNEL_OPTIONS)

    def call(
        self, method: str, request: bytes, reply_type: Any, model_fields: ModelFields | None = None
    ) -> Any:
        """Sends a serialised request, and returns the reply as a protobuf message of `reply_type`.

        Give `model_fields` for a prediction. The reply is then refused if those fields, or its
        headers, name another model than earlier predictions did.
        """
        send = self._channel.unary_unary(method)
        try:
            data, call = send.with_call(request, timeout=self._timeout, metadata=self._metadata)
            reply = reply_type.FromString(data)
        except grpc.RpcError as error:
            raise _status_fault(error.code(), error.details() or "") from None
        except DecodeError:
            raise Fault(f"the reply is not a {reply_type.__name__}") from None
        if model_fields:
            headers = call.initial_metadata() or ()
            trailers = call.trailing_metadata() or ()
            self._split_traffic_detector.check([*headers, *trailers, *model_fields(reply).items()])
        return reply


def _status_fault(code: Any, details: str) -> Fault:
    """Returns the fault that a gRPC status code and its message stand for."""
    message = f"{code.name}: {details}"
    if code in _POSSIBLE_SIZE_CODES:
        too_large = size_fault(message)
        if too_large is not None:
            return too_large
    if code == grpc.StatusCode.UNIMPLEMENTED:
        return Unimplemented(message)
    if code == grpc.StatusCode.NOT_FOUND:
        return NotFound(message)
    is_untrusted = "CERTIFICATE_VERIFY_FAILED" in details or "verification" in details.lower()
    if code == grpc.StatusCode.UNAVAILABLE and is_untrusted:
        return Fault(f"its TLS certificate is not trusted (see --ca_cert): {details}")
    if code in (grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED):
        return AccessRefused(message)
    if "failed to connect" in details and "refused" not in details:
        message += "; is this its gRPC port?"
    if code in _TRANSIENT_CODES:
        return TransientFault(message)
    return Fault(message)
