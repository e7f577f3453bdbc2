"""One server over gRPC: the connection, TLS, the token, and what each failure means."""

from collections.abc import Callable, Mapping
from typing import Any

import grpc
from google.protobuf.message import DecodeError

from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.serving.address import Address
from prgf_tf.classifiers.serving.transport import (
    LARGEST_REPLY,
    Fault,
    NotFound,
    NotImplementedThere,
    OneModel,
    PassingFault,
    Refused,
    fault_of_size,
    read_certificates,
)

_Code = grpc.StatusCode
_PASSING_CODES = (
    _Code.UNAVAILABLE,
    _Code.DEADLINE_EXCEEDED,
    _Code.RESOURCE_EXHAUSTED,
    _Code.CANCELLED,
)
_OPTIONS = [
    ("grpc.max_send_message_length", -1),
    ("grpc.max_receive_message_length", LARGEST_REPLY),
    ("grpc.enable_http_proxy", 0),
    ("grpc.enable_retries", 0),  # retries are counted, so they are ours to make
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
]


class Channel:
    def __init__(self, address: Address, options: LoadOptions, token: str | None) -> None:
        self._timeout = options.timeout
        self._metadata = [("authorization", f"Bearer {token}")] if token else []
        self._one_model = OneModel()
        if address.uses_tls:
            roots = read_certificates(options)
            credentials = grpc.ssl_channel_credentials(roots.encode() if roots else None)
            self._channel = grpc.secure_channel(address.host, credentials, _OPTIONS)
        else:
            self._channel = grpc.insecure_channel(address.host, _OPTIONS)

    def call(
        self,
        method: str,
        request: bytes,
        reply_type: Any,
        model_of: Callable[[Any], Mapping[str, Any]] | None = None,
    ) -> Any:
        """For a prediction, `model_of` gives the fields of the reply that name its model."""
        send = self._channel.unary_unary(method)
        try:
            data, call = send.with_call(request, timeout=self._timeout, metadata=self._metadata)
            reply = reply_type.FromString(data)
        except grpc.RpcError as error:
            raise _fault(error.code(), error.details() or "") from None
        except DecodeError:
            raise Fault(f"the reply is not a {reply_type.__name__}") from None
        if model_of:
            headers = [*(call.initial_metadata() or ()), *(call.trailing_metadata() or ())]
            self._one_model.require([*headers, *model_of(reply).items()])
        return reply


def _fault(code: Any, details: str) -> Fault:
    message = f"{code.name}: {details}"
    if code in (_Code.INVALID_ARGUMENT, _Code.RESOURCE_EXHAUSTED, _Code.INTERNAL) and (
        fault := fault_of_size(message)
    ):
        return fault
    if code == _Code.UNIMPLEMENTED:
        return NotImplementedThere(message)
    if code == _Code.NOT_FOUND:
        return NotFound(message)
    is_untrusted = "CERTIFICATE_VERIFY_FAILED" in details or "verification" in details.lower()
    if code == _Code.UNAVAILABLE and is_untrusted:
        return Fault(f"its TLS certificate is not trusted (see --ca_cert): {details}")
    if code in (_Code.UNAUTHENTICATED, _Code.PERMISSION_DENIED):
        return Refused(message)
    if "failed to connect" in details and "refused" not in details:
        message += "; is this its gRPC port?"
    return PassingFault(message) if code in _PASSING_CODES else Fault(message)
