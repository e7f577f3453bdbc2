"""A served model as a `Network`."""

from dataclasses import dataclass
from typing import Any, ClassVar

import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.label_files import card_from_label_file
from prgf_tf.classifiers.input_form import InputForm
from prgf_tf.classifiers.loading.exported_cards import MULTI_LABEL_CARD, MULTI_LABEL_SIGNATURE
from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.classifiers.network import Declared, Network
from prgf_tf.classifiers.serving.address import parse_address
from prgf_tf.classifiers.serving.client import Client
from prgf_tf.core.errors import InputError

_USUAL_SIZE = (224, 224)  # for a model that declares that it takes any


@dataclass(kw_only=True)
class ServedNetwork(Network):
    """One version of a model on a server."""

    is_remote: ClassVar[bool] = True

    client: Client

    def details(self) -> dict[str, Any]:
        binding = self.client.binding
        return {
            "model_version": self.client.version,
            "signature": binding.name,
            "input_name": binding.input_name,
            "output_name": binding.output_name,
        }

    def repeated(self) -> int:
        return self.client.repeated


def serving_network(source: str, card: Card, options: LoadOptions) -> Network:
    address = parse_address(source)
    client = Client(address, card, options)
    binding, shape = client.binding, client.binding.image_shape
    pinned = f"{address.scheme}://{address.host}{address.path(client.version)}"
    network = ServedNetwork(
        call=client.predict,
        input_shape=shape and (None, *shape[1:]),  # the client fills fixed batches itself
        input_dtype=binding.image_dtype,
        output_name=binding.output_name,
        lacks_gradient="it is served",
        fingerprint=pinned,
        declared=Declared(Card(source=pinned)),
        client=client,
    )
    if MULTI_LABEL_SIGNATURE in client.signature_names:
        network.declared.card = MULTI_LABEL_CARD.over(network.declared.card)
    if client.has_class_names and not card.class_names:
        form = InputForm.of(network, card)
        if binding.takes_encoded and not form.image_size:
            raise InputError(
                "it takes image files, and the server does not show of which size; give the "
                "model's size with --image_size"
            )
        blank = tf.zeros([1, *(form.image_size or _USUAL_SIZE), form.channels or 3])
        names = client.class_names(form.convert(blank, card).numpy())
        network.declared.add(card_from_label_file("\n".join(names).encode()))
    return network
