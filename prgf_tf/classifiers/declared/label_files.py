"""Reads the list of class names that is packed into a LiteRT file or reported by a server."""

import tempfile
from pathlib import Path

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.core.errors import InputError


def card_from_label_file(content: bytes) -> Card:
    """Returns a card with the class names in a label file, or an empty one if it is unreadable.

    The scores mean the same without names, so an unreadable list is no reason to refuse the model.
    """
    with tempfile.TemporaryDirectory() as folder:
        # A card takes a path, and reads it like any class list of the user's.
        path = Path(folder, "labels.txt")
        path.write_bytes(content)
        try:
            return parse_card({"class_names": path}, "its label file")
        except InputError:
            return Card()
