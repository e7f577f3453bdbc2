"""Cards on disk: the built-in ones, and those that name one another."""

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
    *(".keras", ".h5", ".hdf5", ".hdf", ".pb", ".pbtxt", ".savedmodel", ".tflite", ".lite"),
    *(".litert", ".onnx", ".ort", ".pt2", ".safetensors"),
)
# No file with one of these in its name is a card, unless the name ends in .toml.
_NOT_CARDS = (
    *MODEL_SUFFIXES,
    ".pt",
    ".pth",
    ".bin",
    ".ckpt",
    ".pkl",
    ".model",
    ".weights",
    ".json",
)
_PACKAGE = Path(__file__).resolve().parents[2]


def built_in_cards() -> dict[str, Path]:
    installed = _PACKAGE / "models"
    folder = installed if installed.is_dir() else _PACKAGE.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_card(path: Path) -> Card:
    text = read_text(path).text
    try:
        values = tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from error
    except RecursionError:
        raise InputError(f"{path}: not valid TOML: its values are nested too deeply") from None
    card = parse_card(values, str(path), path.parent)
    if card.source is None:
        raise InputError(f"{path}: `source` is missing; it names the model")
    return replace(
        card,
        source=_beside(card.source, path.parent),
        surrogates=card.surrogates and tuple(_beside(s, path.parent) for s in card.surrogates),
    )


def follow_cards(source: str, card: Card) -> tuple[Card, list[Path]]:
    """The card that results from cards which name other cards, and the folders that they are in."""
    seen: list[Path] = []
    unlike_a_card: str | None = None
    while source in built_in_cards() or _is_card(Path(source)):
        path = built_in_cards().get(source, Path(source).expanduser()).resolve()
        if path in seen:
            raise InputError(f"{path} names itself as its source")
        seen.append(path)
        inner = read_card(path)
        if not (source in built_in_cards() or source.lower().endswith(".toml")):
            unlike_a_card = unlike_a_card or source
        if unlike_a_card and _may_import_code(inner):
            raise InputError(
                f"{unlike_a_card} is a card that leads to Python code, and its name does not show "
                "that. If you trust it, rename it to end in .toml"
            )
        card, source = card.over(inner), inner.source or ""
    return replace(card, source=source), [path.parent for path in seen]


def _may_import_code(card: Card) -> bool:
    surrogates = card.surrogates or ()
    names_python = any(name.startswith("python:") for name in (card.source or "", *surrogates))
    has_further_cards = any(_is_card(Path(name)) for name in surrogates)
    return bool(card.custom_objects) or names_python or has_further_cards


def _is_card(path: Path) -> bool:
    path = Path(os.path.expanduser(path))
    if format_of(path) != "unknown":
        return False
    if path.suffix.lower() == ".toml":
        return True
    if any(suffix.lower() in _NOT_CARDS for suffix in path.suffixes):
        return False
    try:
        return os.path.isfile(path) and "source" in tomllib.loads(read_text(path).text)
    except (ValueError, RecursionError):
        return False


def _beside(source: str, folder: Path) -> str:
    if source in (*built_in_cards(), AUTO, SEARCH, NONE) or (
        ":" in source and not (folder / source).exists()
    ):
        return source
    return str((folder / Path(source).expanduser()).absolute())
