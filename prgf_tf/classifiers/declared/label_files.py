"""A list of class names that a model's file or server carries."""

import tempfile
from pathlib import Path

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.core.errors import InputError


def classes_in(content: bytes) -> Card:
    """The scores mean the same without names, so a list that cannot be read is only left out."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "labels.txt")).write_bytes(content)
        try:
            return parse_card({"class_names": path}, "its label file")
        except InputError:
            return Card()
