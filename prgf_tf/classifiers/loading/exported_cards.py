"""Writes and reads the card that is saved within an exported SavedModel.

An export's graph holds the range and the normalisation. This card holds what a graph cannot, and
an audit of the export needs: how images are resized, the class names, and what the outputs are.
"""

import json
from pathlib import Path
from typing import Any

import tensorflow as tf

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.network import Network
from prgf_tf.core.errors import InputError

CARD_FILE = "assets.extra/prgf_card.json"  # TensorFlow leaves this folder to other programs

# A server shows an export's signatures, but not its files. So a multi-label export has a further
# signature of this name, which stands for this card.
MULTI_LABEL_SIGNATURE = "multi_label_logits"
MULTI_LABEL_CARD = Card(multi_label=True, outputs="logits", label_offset=0)

# The keys that are copied from the model's card, and count as its declared preprocessing.
_COPIED_KEYS = (
    "resize",
    "crop_fraction",
    "interpolation",
    "resize_like",
    "class_names",
    "class_ids",
)
# The keys that describe the input and the output of the exported signature.
_SIGNATURE_KEYS = ("image_size", "channels", "outputs", "multi_label", "label_offset")


def write_exported_card(model: Classifier, shape: tuple[int, ...], folder: Path) -> None:
    """Writes the card into the folder of an export.

    Args:
        model: The exported model, without its defence. It has been prepared for `shape`.
        shape: The height, width and channels of the export's images.
        folder: The SavedModel's folder.
    """
    values: dict[str, Any] = {key: getattr(model.card, key) for key in _COPIED_KEYS}
    values["image_size"] = shape[:2]
    values["channels"] = shape[2]
    values["label_offset"] = 0  # the graph has dropped the outputs that are not classes

    has_probabilities = model.format.probabilities
    surely_picks_one = model.format.width == 1 or (has_probabilities and not model.is_multi_label)
    values["multi_label"] = False if surely_picks_one else model.card.multi_label

    # The graph turns probabilities into logits. Scores of an unknown kind pass through as they are,
    # and are not called logits, since an audit of the export must still examine them.
    has_logits = model.network.gives_logits or model.card.outputs == "logits"
    if has_logits or has_probabilities or model.is_multi_label:
        values["outputs"] = "logits"

    stated = {key: value for key, value in values.items() if value not in (None, ())}
    path = folder / CARD_FILE
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps(stated, indent=2))


def apply_exported_card(network: Network, folder: str) -> None:
    """Makes the card in a SavedModel's folder, if there is one, what the network declares.

    The card comes with the model and may be untrusted, so no key is taken from it that could name
    code or another file.
    """
    path = f"{folder}/{CARD_FILE}"
    if not tf.io.gfile.exists(path):
        return
    try:
        with tf.io.gfile.GFile(path, "rb") as file:
            values = dict(json.loads(file.read()))
    except (tf.errors.OpError, TypeError, ValueError, RecursionError) as error:
        raise InputError(f"its {CARD_FILE} is damaged: {error}") from error
    if not isinstance(values.get("class_names", []), list):  # text would be the path of a file
        raise InputError(f"its {CARD_FILE} is damaged: `class_names` is not a list")

    def card_with(keys: tuple[str, ...]) -> Card:
        return parse_card({key: values.get(key) for key in keys}, CARD_FILE)

    network.declared.card = card_with(_SIGNATURE_KEYS)
    network.declared.add(card_with(_COPIED_KEYS))
