"""Finding out which protocol an address speaks."""

from collections.abc import Iterator

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.serving.address import Address
from prgf_tf.classifiers.serving.channel import Channel
from prgf_tf.classifiers.serving.hosted import HostedTransport
from prgf_tf.classifiers.serving.http import Http
from prgf_tf.classifiers.serving.inference_grpc import GrpcWire
from prgf_tf.classifiers.serving.inference_rest import RestWire
from prgf_tf.classifiers.serving.open_inference import OpenInferenceTransport
from prgf_tf.classifiers.serving.tf_serving_rest import RestTransport
from prgf_tf.classifiers.serving.transport import NotImplementedThere, Served, Transport
from prgf_tf.core.errors import InputError


def connect(
    address: Address, card: Card, options: LoadOptions, token: str | None
) -> tuple[Transport, Served]:
    """The first protocol that answers, and what it says of the model."""
    answers = []
    for transport in _candidates(address, card, options, token):
        try:
            return transport, transport.describe()
        except NotImplementedThere as fault:
            if not address.is_grpc:
                raise
            answers.append(str(fault))
    raise InputError(
        "this gRPC port offers neither TF Serving's service nor the Open Inference Protocol "
        f"({'; '.join(dict.fromkeys(answers))}). Check the port, or give the HTTP address, such as "
        f"http://HOST:8000/v2/models/{address.name}"
    )


def _candidates(
    address: Address, card: Card, options: LoadOptions, token: str | None
) -> Iterator[Transport]:
    if address.is_open_inference:
        yield OpenInferenceTransport(
            address, RestWire(address, Http(address, options, token)), card
        )
    elif address.is_hosted:
        yield HostedTransport(address, Http(address, options, token), card)
    elif not address.is_grpc:
        yield RestTransport(address, Http(address, options, token), card)
    else:
        channel = Channel(address, options, token)
        open_inference = OpenInferenceTransport(address, GrpcWire(address, channel), card)
        try:
            from prgf_tf.classifiers.serving.tf_serving_grpc import GrpcTransport
        except ImportError as error:
            yield open_inference
            raise InputError(
                "this gRPC port does not speak the Open Inference Protocol (as /v2/models does). "
                "TF Serving's gRPC needs the serving extra: pip install '.[serving]'"
            ) from error
        yield from (GrpcTransport(address, channel), open_inference)
