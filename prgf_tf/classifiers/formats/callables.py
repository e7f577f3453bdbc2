"""Makes a `Network` from a Python object: a Keras or PyTorch model, or a function to scores.

The object is either given to `load_model` or named as `python:MODULE:CALLABLE`.
"""

import hashlib
from functools import reduce
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.objects import card_from_module, is_pipeline, record_timm_lineage
from prgf_tf.classifiers.formats.keras_models import is_keras_model, renewable_keras_network
from prgf_tf.classifiers.formats.torch_modules import is_torch_module, torch_network
from prgf_tf.classifiers.formats.torch_programs import unwrap_exported_program
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import pick_reply
from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.user_code import import_module


def callable_network(model: Any, card: Card) -> Network:
    """Returns the network for a model object.

    The object may be a Keras model, a PyTorch module, an exported PyTorch program or a transformers
    pipeline. Anything else is taken for a function from a batch of images to scores.
    """
    if is_keras_model(model):
        return renewable_keras_network(model, card)

    if is_pipeline(model):
        module = model.model
        processor = model.image_processor
    else:
        module = unwrap_exported_program(model)
        processor = None
    if not is_torch_module(module):
        return Network(call=lambda batch: pick_reply(model(batch), card.output_name))

    network = torch_network(module, card)
    declared_card = card_from_module(module, card, processor)
    if declared_card is not None:
        network.declared.add(declared_card, expected=True)
        record_timm_lineage(module, network)
    return network


def import_network(address: str, card: Card, folders: list[Path]) -> Network:
    """Imports a model object and returns its network.

    Args:
        address: The object's name, as `MODULE:CALLABLE`. The second part may have dots in it.
        card: The user's card for the model.
        folders: Further folders in which to look for the module.
    """
    module_name, _, attribute = address.rpartition(":")
    if not module_name or not attribute:
        raise InputError("expected python:MODULE:CALLABLE")
    module = import_module(module_name, folders)
    try:
        model: Any = reduce(getattr, attribute.split("."), module)
    except Exception as error:
        raise InputError(f"cannot import it: {type(error).__name__}: {brief(error)}") from error
    if not callable(model):
        raise InputError(f"`{attribute}` is a {type(model).__name__}, which cannot be called")

    network = callable_network(model, card)
    source_file = getattr(module, "__file__", None)
    if not network.fingerprint and source_file:
        # Without a hash of the weights, the name and the module's source identify the model.
        source = Path(source_file).read_bytes()
        network.fingerprint = hashlib.sha256(attribute.encode() + source).hexdigest()
    return network
