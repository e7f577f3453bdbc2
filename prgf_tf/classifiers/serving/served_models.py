"""Wraps a model on a server as a `Network`, so that attacks query it like any local model."""

from dataclasses import dataclass
from typing import Any, ClassVar

import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.label_files import card_from_label_file
from prgf_tf.classifiers.input_form import InputForm
from prgf_tf.classifiers.loading.exported_cards import MULTI_LABEL_CARD, MULTI_LABEL_SIGNATURE
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import ModelDeclarations, Network
from prgf_tf.classifiers.serving.address import parse_address
from prgf_tf.classifiers.serving.client import ServingClient
from prgf_tf.core.errors import InputError

# Asking for the class names takes an image. It has this shape where the model takes any.
_DEFAULT_IMAGE_SIZE = (224, 224)
_DEFAULT_CHANNELS = 3


@dataclass(kw_only=True)
class ServedNetwork(Network):
    """Stands for one version of a model on a server. It has no gradient."""

    is_remote: ClassVar[bool] = True

    client: ServingClient

    def details(self) -> dict[str, Any]:
        binding = self.client.binding
        return {
            "model_version": self.client.version,
            "signature": binding.name,
            "input_name": binding.input_name,
            "output_name": binding.output_name,
        }

    def repeated(self) -> int:
        return self.client.num_repeated


def serving_network(source: str, card: Card, options: LoadOptions) -> Network:
    """Connects to the address `source`, and returns the version that replies as a network."""
    address = parse_address(source)
    client = ServingClient(address, card, options)
    binding = client.binding
    input_shape = binding.image_shape
    if input_shape:
        # The batch axis is free, since the client pads to a fixed batch size itself.
        input_shape = (None, *input_shape[1:])
    # The address with its version identifies the model, also when a newer version arrives.
    pinned_address = f"{address.scheme}://{address.host}{address.path(client.version)}"
    network = ServedNetwork(
        call=client.predict,
        input_shape=input_shape,
        input_dtype=binding.image_dtype,
        output_name=binding.output_name,
        lacks_gradient="it is served",
        fingerprint=pinned_address,
        declared=ModelDeclarations(Card(source=pinned_address)),
        client=client,
    )
    # A server does not show an export's card, so a multi-label export has a signature as its mark.
    if MULTI_LABEL_SIGNATURE in client.signature_names:
        network.declared.card = MULTI_LABEL_CARD.over(network.declared.card)
    if client.has_class_names and not card.class_names:
        names = _fetch_class_names(network, card)
        network.declared.add(card_from_label_file("\n".join(names).encode()))
    return network


def _fetch_class_names(network: ServedNetwork, card: Card) -> list[str]:
    """Sends a black image to a server that lists its class names only with a prediction."""
    form = InputForm.of(network, card)
    if network.client.binding.takes_encoded and not form.image_size:
        raise InputError(
            "it takes image files, and the server does not show of which size; give the "
            "model's size with --image_size"
        )
    image_size = form.image_size or _DEFAULT_IMAGE_SIZE
    channels = form.channels or _DEFAULT_CHANNELS
    black_image = tf.zeros([1, *image_size, channels])
    return network.client.class_names(form.convert(black_image, card).numpy())
