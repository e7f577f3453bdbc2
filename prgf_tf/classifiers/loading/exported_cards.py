"""The part of a card that an export's graph cannot hold, and which is therefore saved with it."""

import json
from pathlib import Path
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.network import Network
from prgf_tf.core.errors import InputError

CARD_FILE = "assets.extra/prgf_card.json"  # TensorFlow leaves this folder to other programs
# A server shows only an export's signatures. It has one of this name if its logits are of tags.
MULTI_LABEL_SIGNATURE = "multi_label_logits"
MULTI_LABEL_CARD = Card(multi_label=True, outputs="logits", label_offset=0)

_OF_IMAGES_AND_CLASSES = (
    "resize",
    "crop_fraction",
    "interpolation",
    "resize_like",
    "class_names",
    "class_ids",
)
_OF_THE_SIGNATURE = ("image_size", "channels", "outputs", "multi_label", "label_offset")


def write_exported_card(model: Classifier, shape: tuple[int, ...], folder: Path) -> None:
    """`model` is without its defence, and has been prepared for images of `shape`."""
    values: dict[str, Any] = {key: getattr(model.card, key) for key in _OF_IMAGES_AND_CLASSES}
    values |= {"image_size": shape[:2], "channels": shape[2], "label_offset": 0}
    if model.format.width == 1 or (model.format.probabilities and not model.is_multi_label):
        values["multi_label"] = False
    else:
        values["multi_label"] = model.card.multi_label
    # Other scores pass through as they are, and an audit of the export must still examine them.
    are_logits = model.network.gives_logits or model.card.outputs == "logits"
    if are_logits or model.format.probabilities or model.is_multi_label:
        values["outputs"] = "logits"
    stated = {key: value for key, value in values.items() if value not in (None, ())}
    (folder / CARD_FILE).parent.mkdir(exist_ok=True)
    (folder / CARD_FILE).write_text(json.dumps(stated, indent=2))


def apply_exported_card(network: Network, folder: str) -> None:
    """It comes with a model, so no key is taken from it that could name code or another file."""
    if not tf.io.gfile.exists(path := f"{folder}/{CARD_FILE}"):
        return
    try:
        with tf.io.gfile.GFile(path, "rb") as file:
            values = dict(json.loads(file.read()))
    except (tf.errors.OpError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"its {CARD_FILE} is damaged: {error}") from error
    if not isinstance(values.get("class_names", []), list):
        raise InputError(f"its {CARD_FILE} is damaged: `class_names` is not a list")

    def card_of(keys: tuple[str, ...]) -> Card:
        return parse_card({key: values.get(key) for key in keys}, CARD_FILE)

    network.declared.card = card_of(_OF_THE_SIGNATURE)
    network.declared.add(card_of(_OF_IMAGES_AND_CLASSES))
