"""Cards on disk: the built-in ones, and those that name one another."""

import os
import tomllib
from dataclasses import replace
from pathlib import Path

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.core.errors import InputError
from prgf_tf.data.file_formats import format_of
from prgf_tf.data.text import read_text
from prgf_tf.loading.backbones import AUTO, NONE, SEARCH

_PACKAGE = Path(__file__).resolve().parents[1]


def built_in_cards() -> dict[str, Path]:
    installed = _PACKAGE / "models"
    folder = installed if installed.is_dir() else _PACKAGE.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_card(path: Path) -> Card:
    text = read_text(path)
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
    while source in built_in_cards() or _is_card(Path(source)):
        path = built_in_cards().get(source, Path(source).expanduser()).resolve()
        if path in seen:
            raise InputError(f"{path} names itself as its source")
        seen.append(path)
        inner = read_card(path)
        card, source = card.over(inner), inner.source or ""
    return replace(card, source=source), [path.parent for path in seen]


def _is_card(path: Path) -> bool:
    path = Path(os.path.expanduser(path))
    if format_of(path) != "unknown":
        return False
    if path.suffix.lower() == ".toml":
        return True
    try:
        return os.path.isfile(path) and "source" in tomllib.loads(read_text(path))
    except (ValueError, RecursionError):
        return False


def _beside(source: str, folder: Path) -> str:
    if source in (*built_in_cards(), AUTO, SEARCH, NONE) or (
        ":" in source and not (folder / source).exists()
    ):
        return source
    return str((folder / Path(source).expanduser()).absolute())
