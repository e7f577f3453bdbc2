"""Model cards: what cannot be read from a model itself."""

import difflib
import json
import math
import os
import textwrap
from collections.abc import Callable
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import LONGEST_SIDE
from prgf_tf.data.class_lists import ClassList, is_heading, read_class_list
from prgf_tf.data.class_names import KNOWN_CLASSES
from prgf_tf.data.framing import INTERPOLATIONS, LIBRARIES, RESIZES

_MOST_CLASSES = 1_000_000
_MOST_CHANNELS = 4096


@dataclass(frozen=True, kw_only=True)
class Card:
    """The keys of a `.toml` card. `None` means: read it from the model, or take the default."""

    source: str | None = None
    description: str | None = None
    url: str | None = None
    input_range: tuple[float, float] | None = None
    mean: tuple[float, ...] | None = None
    std: tuple[float, ...] | None = None
    image_size: tuple[int, int] | None = None
    resize: str | None = None
    crop_fraction: float | None = None
    interpolation: str | None = None
    resize_like: str | None = None
    channels: int | None = None
    channel_order: str | None = None
    layout: str | None = None
    outputs: str | None = None
    multi_label: bool | None = None
    tag_thresholds: tuple[float, ...] | None = None
    label_offset: int | None = None
    num_classes: int | None = None
    class_names: tuple[str, ...] | None = None
    class_ids: tuple[str, ...] | None = None
    signature: str | None = None
    input_name: str | None = None
    example_feature: str | None = None
    encoding: str | None = None
    output_name: str | None = None
    other_inputs: tuple[tuple[str, str], ...] | None = None  # values as JSON, to be hashable
    custom_objects: tuple[str, ...] | None = None
    surrogates: tuple[str, ...] | None = None
    defence: str | None = None

    def over(self, base: "Card") -> "Card":
        """`base`, with every key that this card sets replaced."""
        return replace(base, **{k: v for k, v in vars(self).items() if v is not None})

    def fitted(self, classes: int, label_offset: int, is_stated: bool) -> "Card":
        """A list of names may begin with a heading, or with outputs that are not classes.

        Names that the user has not stated may be those of a head that has since been replaced.
        """
        names = self.class_names
        if not names or not (extra := len(names) - classes):
            return self
        if extra != label_offset + is_heading(names[0]) and (extra, is_heading(names[0])) != (
            1,
            True,
        ):
            if not is_stated:
                return replace(self, class_names=None, class_ids=None)
            raise InputError(f"it has {classes} classes, but {len(names)} `class_names`")
        return replace(self, class_names=names[extra:], class_ids=(self.class_ids or ())[extra:])


def parse_card(values: dict[str, Any], origin: str, folder: Path = Path()) -> Card:
    known = [field.name for field in fields(Card)]
    parsed: dict[str, Any] = {}
    for key, value in values.items():
        if key not in known:
            guess = difflib.get_close_matches(key, known, n=1)
            hint = f"did you mean `{guess[0]}`?" if guess else f"the keys are {', '.join(known)}"
            raise InputError(f"{origin}: unknown key `{key}`; {hint}")
        if value is None:
            continue
        if key == "class_names":
            ids: tuple[str, ...] = ()  # another card's would be for other names
            if isinstance(value, str | os.PathLike):
                value, ids = astuple(_named_classes(value, folder))
            parsed.setdefault("class_ids", ids)
        expected, parse = _RULES.get(key, ("text", _text))
        try:
            parsed[key] = parse(value)
        except (TypeError, ValueError, OverflowError):
            shown = textwrap.shorten(repr(value), 200, placeholder=" ...")
            raise InputError(f"{origin}: `{key}` is {shown}; expected {expected}") from None
    return Card(**parsed)


def _named_classes(name: Any, folder: Path) -> ClassList:
    if name in KNOWN_CLASSES:
        return ClassList(tuple(KNOWN_CLASSES[name]()))
    return read_class_list(folder / name)


def _require(condition: object, value: Any) -> Any:
    if not condition:
        raise ValueError
    return value


def _text(value: Any) -> str:
    return _require(isinstance(value, str) and value, value)


def _several(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _numbers(value: Any) -> tuple[float, ...]:
    numbers = tuple(float(_require(not isinstance(v, str | bool), v)) for v in _several(value))
    return _require(numbers and all(map(math.isfinite, numbers)), numbers)


def _whole(value: Any, lowest: int = 0, highest: int = _MOST_CLASSES) -> int:
    return _require(type(value) is int and lowest <= value <= highest, value)


def _range(value: Any) -> tuple[float, float]:
    low, high = _numbers(value)
    return _require(low < high, (low, high))


def _size(value: Any) -> tuple[int, int]:
    height, width = value if isinstance(value, list | tuple) else (value, value)
    return _whole(height, 1, LONGEST_SIDE), _whole(width, 1, LONGEST_SIDE)


def _fraction(value: Any) -> float:
    (fraction,) = _numbers(value)
    return _require(0.1 <= fraction <= 2, fraction)


def _probabilities(value: Any) -> tuple[float, ...]:
    numbers = tuple(number for each in _several(value) for number in _numbers(each))
    return _require(numbers and min(numbers) > 0 and max(numbers) < 1, numbers)


def _values_by_name(table: Any) -> tuple[tuple[str, str], ...]:
    return tuple((_text(name), json.dumps(value)) for name, value in sorted(dict(table).items()))


def _module(value: Any) -> str:
    return _text(os.fspath(value))


def _choice(*choices: str) -> tuple[str, Callable[[Any], str]]:
    return " or ".join(choices), lambda v: _require(_text(v).lower() in choices, v.lower())


_RULES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "input_range": ("[low, high]", _range),
    "mean": ("one number, or one a channel", _numbers),
    "std": ("positive numbers", lambda v: _require(min(_numbers(v)) > 0, _numbers(v))),
    "image_size": (f"a side of up to {LONGEST_SIDE:,} pixels, or [height, width]", _size),
    "resize": _choice(*RESIZES),
    "crop_fraction": ("a number from 0.1 to 2", _fraction),
    "interpolation": _choice(*INTERPOLATIONS),
    "resize_like": _choice(*LIBRARIES),
    "channels": (
        f"a whole number from 1 to {_MOST_CHANNELS:,}",
        lambda v: _whole(v, 1, _MOST_CHANNELS),
    ),
    "channel_order": _choice("rgb", "bgr"),
    "encoding": _choice("png", "raw", "floats", "integers"),
    "layout": _choice("channels_last", "channels_first"),
    "outputs": _choice("logits", "probabilities", "labels"),
    "multi_label": ("true or false", lambda v: _require(isinstance(v, bool), v)),
    "tag_thresholds": ("a probability between 0 and 1, or one for each tag", _probabilities),
    "num_classes": (f"a whole number from 2 to {_MOST_CLASSES:,}", lambda v: _whole(v, 2)),
    "label_offset": ("a whole number", _whole),
    "class_names": ("a list of names, or a file", lambda v: tuple(map(_text, _several(v)))),
    "class_ids": ("a list of WordNet ids", lambda v: tuple(map(_text, _several(v)))),
    "other_inputs": ("a table of names and values", _values_by_name),
    "custom_objects": ("a module, or a list of them", lambda v: tuple(map(_module, _several(v)))),
    "surrogates": ("a list of models", lambda v: tuple(map(_text, _several(v)))),
    "defence": _choice("jpeg", "random"),
}
