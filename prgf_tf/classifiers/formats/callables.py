"""Any Python function from a batch of images to scores."""

import hashlib
from functools import reduce
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared.objects import declared_by_module, is_pipeline, note_lineage
from prgf_tf.classifiers.formats.keras_models import is_keras_model, renewable_keras_network
from prgf_tf.classifiers.formats.torch_modules import is_torch_module, torch_network
from prgf_tf.classifiers.formats.torch_programs import module_of
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import pick_reply
from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.user_code import import_module


def callable_network(function: Any, card: Card) -> Network:
    if is_keras_model(function):
        return renewable_keras_network(function, card)
    module, processor = module_of(function), None
    if is_pipeline(function):
        module, processor = function.model, function.image_processor
    if is_torch_module(module):
        network = torch_network(module, card)
        if declared := declared_by_module(module, card, processor):
            network.declared.add(declared, expected=True)
            note_lineage(module, network)
        return network
    return Network(call=lambda batch: pick_reply(function(batch), card.output_name))


def import_network(address: str, card: Card, folders: list[Path]) -> Network:
    """`MODULE:CALLABLE`, with the module looked for in `folders` too."""
    module_name, _, attribute = address.rpartition(":")
    if not module_name or not attribute:
        raise InputError("expected python:MODULE:CALLABLE")
    module = import_module(module_name, folders)
    try:
        function: Any = reduce(getattr, attribute.split("."), module)
    except Exception as error:
        raise InputError(f"cannot import it: {type(error).__name__}: {brief(error)}") from error
    if not callable(function):
        raise InputError(f"`{attribute}` is a {type(function).__name__}, which cannot be called")
    network = callable_network(function, card)
    if not network.fingerprint and (file := getattr(module, "__file__", None)):
        network.fingerprint = hashlib.sha256(
            attribute.encode() + Path(file).read_bytes()
        ).hexdigest()
    return network
