"""Reads cards from disk, and follows a card whose source is another card.

The built-in models are cards too. A card can lead to Python code, so a file that is not plainly a
card by its name is never allowed to.
"""

import os
import tomllib
from dataclasses import replace
from pathlib import Path

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.loading.backbones import AUTO, NONE, SEARCH
from prgf_tf.core.errors import InputError
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.text import read_text

MODEL_SUFFIXES = (
    ".keras",
    ".h5",
    ".hdf5",
    ".hdf",
    ".pb",
    ".pbtxt",
    ".savedmodel",
    ".tflite",
    ".lite",
    ".litert",
    ".onnx",
    ".ort",
    ".pt2",
    ".safetensors",
)
_MODEL_PART_SUFFIXES = (".pt", ".pth", ".bin", ".ckpt", ".pkl", ".model", ".weights", ".json")
# No file with one of these in its name is a card, unless the name ends in .toml.
_NON_CARD_SUFFIXES = (*MODEL_SUFFIXES, *_MODEL_PART_SUFFIXES)

_PACKAGE_FOLDER = Path(__file__).resolve().parents[2]


def built_in_cards() -> dict[str, Path]:
    """Returns the card of each built-in model, by the model's name."""
    folder = _PACKAGE_FOLDER / "models"  # in an installed package
    if not folder.is_dir():
        folder = _PACKAGE_FOLDER.parent / "models"  # in a checkout
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_card(path: Path) -> Card:
    """Reads one card. The paths of its source and its surrogates become absolute."""
    text = read_text(path).text
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: its values are nested too deeply") from None
    folder = path.parent
    card = parse_card(values, str(path), folder)
    if card.source is None:
        raise InputError(f"{path}: `source` is missing; it names the model")
    card = replace(card, source=_resolve_relative_to(folder, card.source))
    if card.surrogates:
        surrogates = tuple(_resolve_relative_to(folder, name) for name in card.surrogates)
        card = replace(card, surrogates=surrogates)
    return card


def follow_cards(source: str, card: Card) -> tuple[Card, list[Path]]:
    """Follows `source` through any number of cards, until it names a model.

    Args:
        source: A built-in name, the path of a card, or any other source of a model.
        card: The keys that override those of every card on the way.

    Returns:
        The merged card, whose `source` is the model, and the folders of the cards on the way. The
        keys of an outer card override those of an inner one.

    Raises:
        InputError: If the cards form a circle, or if one whose name does not end in .toml leads
            to Python code.
    """
    built_in = built_in_cards()
    visited: list[Path] = []
    first_disguised: str | None = None  # the first card whose name does not show that it is one
    while source in built_in or _is_card(Path(source)):
        path = built_in.get(source, Path(source).expanduser()).resolve()
        if path in visited:
            raise InputError(f"{path} names itself as its source")
        visited.append(path)
        inner = read_card(path)
        is_named_as_card = source in built_in or source.lower().endswith(".toml")
        if not is_named_as_card and not first_disguised:
            first_disguised = source
        if first_disguised and _may_import_code(inner):
            raise InputError(
                f"{first_disguised} is a card that leads to Python code, and its name does not "
                "show that. If you trust it, rename it to end in .toml"
            )
        card = card.over(inner)
        source = inner.source or ""
    return replace(card, source=source), [path.parent for path in visited]


def _may_import_code(card: Card) -> bool:
    """Returns whether the card names Python code, or surrogates that are cards and so might."""
    surrogates = card.surrogates or ()
    names_python = any(name.startswith("python:") for name in (card.source or "", *surrogates))
    has_further_cards = any(_is_card(Path(name)) for name in surrogates)
    return bool(card.custom_objects) or names_python or has_further_cards


def _is_card(path: Path) -> bool:
    """Returns whether the file is a card: by its name, or else by being TOML with a `source`."""
    path = Path(os.path.expanduser(path))
    if format_of(path) != "unknown":
        return False
    if path.suffix.lower() == ".toml":
        return True
    if any(suffix.lower() in _NON_CARD_SUFFIXES for suffix in path.suffixes):
        return False
    try:
        return os.path.isfile(path) and "source" in tomllib.loads(read_text(path).text)
    except (ValueError, RecursionError):
        return False


def _resolve_relative_to(folder: Path, source: str) -> str:
    """Makes a path in a card absolute. Built-in names, keywords and addresses stay as they are."""
    if source in (*built_in_cards(), AUTO, SEARCH, NONE):
        return source
    is_address = ":" in source and not (folder / source).exists()
    if is_address:
        return source
    return str((folder / Path(source).expanduser()).absolute())
