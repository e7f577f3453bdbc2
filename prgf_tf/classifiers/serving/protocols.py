"""Finds out which serving protocol an address speaks, and connects with that one.

A REST address shows its protocol by its path. A gRPC address does not, so TF Serving's service is
tried first, and then the Open Inference Protocol.
"""

from collections.abc import Iterator

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.serving.address import Address
from prgf_tf.classifiers.serving.faults import Unimplemented
from prgf_tf.classifiers.serving.grpc_channel import GrpcChannel
from prgf_tf.classifiers.serving.hosted import HostedTransport
from prgf_tf.classifiers.serving.http_connection import HttpConnection
from prgf_tf.classifiers.serving.open_inference import OpenInferenceTransport
from prgf_tf.classifiers.serving.open_inference_grpc import OpenInferenceGrpcApi
from prgf_tf.classifiers.serving.open_inference_rest import OpenInferenceRestApi
from prgf_tf.classifiers.serving.tf_serving_rest import TfServingRestTransport
from prgf_tf.classifiers.serving.transport import ServedModelInfo, Transport
from prgf_tf.core.errors import InputError


def connect(
    address: Address, card: Card, options: LoadOptions, token: str | None
) -> tuple[Transport, ServedModelInfo]:
    """Returns a transport for the server's protocol, and what the server reports of the model."""
    if not address.is_grpc:
        transport = _rest_transport(address, HttpConnection(address, options, token), card)
        return transport, transport.describe()

    refusals = []
    for transport in _grpc_transports(address, GrpcChannel(address, options, token), card):
        try:
            return transport, transport.describe()
        except Unimplemented as fault:
            refusals.append(str(fault))
    distinct_refusals = "; ".join(dict.fromkeys(refusals))
    raise InputError(
        "this gRPC port offers neither TF Serving's service nor the Open Inference Protocol "
        f"({distinct_refusals}). Check the port, or give the HTTP address, such as "
        f"http://HOST:8000/v2/models/{address.name}"
    )


def _rest_transport(address: Address, connection: HttpConnection, card: Card) -> Transport:
    if address.is_open_inference:
        return OpenInferenceTransport(address, OpenInferenceRestApi(address, connection), card)
    if address.is_hosted:
        return HostedTransport(address, connection, card)
    return TfServingRestTransport(address, connection, card)


def _grpc_transports(address: Address, channel: GrpcChannel, card: Card) -> Iterator[Transport]:
    """Yields the gRPC transports in the order in which to try them.

    TF Serving's needs an optional package. If that is missing, the Open Inference Protocol is still
    tried, and the error is raised only when the caller asks for another transport.
    """
    open_inference = OpenInferenceTransport(address, OpenInferenceGrpcApi(address, channel), card)
    try:
        from prgf_tf.classifiers.serving.tf_serving_grpc import TfServingGrpcTransport
    except ImportError as error:
        yield open_inference
        raise InputError(
            "this gRPC port does not speak the Open Inference Protocol (as /v2/models does). "
            "TF Serving's gRPC needs the serving extra: pip install '.[serving]'"
        ) from error
    yield TfServingGrpcTransport(address, channel)
    yield open_inference
