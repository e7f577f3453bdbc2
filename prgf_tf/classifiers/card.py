"""Defines the model card, which states what cannot be read from a model itself.

A card comes from a `.toml` file, from the keyword arguments of `load_model`, or from what a model
declares. `parse_card` checks the values, wherever they come from.
"""

import difflib
import json
import math
import os
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.shapes import LONGEST_SIDE
from prgf_tf.data.class_lists import ClassList, is_heading, read_class_list
from prgf_tf.data.class_names import KNOWN_CLASSES
from prgf_tf.data.framing import INTERPOLATIONS, LIBRARIES, RESIZES

# These limits refuse a mistaken value before arrays of that size are made.
_MAX_CLASSES = 1_000_000
_MAX_CHANNELS = 4096
_MIN_CROP_FRACTION = 0.1
_MAX_CROP_FRACTION = 2


@dataclass(frozen=True, kw_only=True)
class Card:
    """The keys of a model card. A key that is None is read from the model, or takes its default.

    Attributes:
        source: The model, in any form that `--model` takes. It may be another card.
        description: The text that `prgf models` shows.
        url: Where a Slim checkpoint is downloaded from.
        input_range: The values that black and white are scaled to.
        mean: What is subtracted after that scaling: one number, or one for each channel.
        std: What the values are then divided by, in the same form.
        image_size: The height and width of the model's input.
        resize: Whether an image of another shape is stretched, cropped or padded.
        crop_fraction: An image is resized to `image_size` over this, and its middle is kept.
        interpolation: The filter for resizing.
        resize_like: The library whose details of resizing are followed.
        channels: The number of channels of the model's input.
        channel_order: "rgb" or "bgr".
        layout: "channels_last" or "channels_first".
        outputs: Whether the model returns "logits", "probabilities" or "labels".
        multi_label: Whether each output is a tag of its own.
        tag_thresholds: The probability above which an image has a tag: one, or one for each tag.
        label_offset: The number of leading outputs that are not classes.
        num_classes: The number of classes, for a model that lists only its best ones.
        class_names: The classes' names, in the model's order.
        class_ids: The classes' WordNet ids.
        signature: The signature to call, where there are several.
        input_name: The input that takes the images.
        example_feature: The feature that holds the image, where the input is a `tf.Example`.
        encoding: How an image is stored in a string or in such a feature.
        output_name: The output that holds the scores.
        other_inputs: The names and values of the other inputs. The values are JSON text, so that a
            card is hashable.
        custom_objects: The modules that define a Keras file's own layers.
        surrogates: The surrogates to use where the user names none.
        defence: The paper's defence to put in front of the model, "jpeg" or "random".
    """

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
    other_inputs: tuple[tuple[str, str], ...] | None = None
    custom_objects: tuple[str, ...] | None = None
    surrogates: tuple[str, ...] | None = None
    defence: str | None = None

    def over(self, base: "Card") -> "Card":
        """Returns a card with the keys that this one sets, and those of `base` for the rest."""
        set_keys = {key: value for key, value in vars(self).items() if value is not None}
        return replace(base, **set_keys)

    def with_aligned_class_names(
        self, num_classes: int, label_offset: int, are_names_stated: bool
    ) -> "Card":
        """Returns a card that has exactly one name for each of the model's classes, or no names.

        A list of names may begin with a heading, or with outputs that are not classes, and those
        entries are dropped. If the length is wrong for any other reason, names that the user has
        not stated are dropped altogether: they may be those of a head that has been replaced.

        Raises:
            InputError: If names that the user has stated do not fit the classes.
        """
        names = self.class_names
        if not names or len(names) == num_classes:
            return self
        surplus = len(names) - num_classes
        explained_surpluses = (label_offset + 1, 1) if is_heading(names[0]) else (label_offset,)
        if surplus in explained_surpluses:
            ids = self.class_ids or ()
            return replace(self, class_names=names[surplus:], class_ids=ids[surplus:])
        if are_names_stated:
            raise InputError(f"it has {num_classes} classes, but {len(names)} `class_names`")
        return replace(self, class_names=None, class_ids=None)


def parse_card(values: dict[str, Any], origin: str, folder: Path = Path()) -> Card:
    """Checks keys and values as a user has written them, and returns them as a card.

    Args:
        values: The keys of the card. A value of None leaves its key unset.
        origin: Where the values come from, for error messages.
        folder: The folder that a file of class names is relative to.

    Raises:
        InputError: If a key is unknown, or a value is not of the form that its key takes.
    """
    parsed: dict[str, Any] = {}
    for key, value in values.items():
        _require_known_key(key, origin)
        if value is None:
            continue
        if key == "class_names":
            # The ids are set even where there are none, since another card's are for other names.
            class_ids: tuple[str, ...] = ()
            if isinstance(value, str | os.PathLike):
                class_list = _find_class_list(value, folder)
                value = class_list.names
                class_ids = class_list.ids
            parsed.setdefault("class_ids", class_ids)
        parsed[key] = _parse_value(key, value, origin)
    return Card(**parsed)


def _require_known_key(key: str, origin: str) -> None:
    known_keys = [field.name for field in fields(Card)]
    if key in known_keys:
        return
    similar = difflib.get_close_matches(key, known_keys, n=1)
    hint = f"did you mean `{similar[0]}`?" if similar else f"the keys are {', '.join(known_keys)}"
    raise InputError(f"{origin}: unknown key `{key}`; {hint}")


def _find_class_list(name: Any, folder: Path) -> ClassList:
    """Returns the built-in list of that name, such as "imagenet", or else that in the file."""
    if name in KNOWN_CLASSES:
        return ClassList(tuple(KNOWN_CLASSES[name]()))
    return read_class_list(folder / name)


def _parse_value(key: str, value: Any, origin: str) -> Any:
    rule = _RULES.get(key, _TEXT_RULE)
    try:
        return rule.parse(value)
    except (TypeError, ValueError, OverflowError):
        shown = textwrap.shorten(repr(value), 200, placeholder=" ...")
        raise InputError(f"{origin}: `{key}` is {shown}; expected {rule.expected}") from None


class _CardKeyRule(NamedTuple):
    """How the value of one key is checked."""

    expected: str  # the valid values, in the words of an error message
    # Returns the value as a card holds it, or raises TypeError, ValueError or OverflowError.
    parse: Callable[[Any], Any]


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def _as_list(value: Any) -> list[Any]:
    """Returns the items of a list or tuple. A lone value stands for a list of one."""
    return list(value) if isinstance(value, list | tuple) else [value]


def _parse_text(value: Any) -> str:
    _require(isinstance(value, str) and value != "")
    return value


def _parse_texts(value: Any) -> tuple[str, ...]:
    return tuple(_parse_text(item) for item in _as_list(value))


def _parse_modules(value: Any) -> tuple[str, ...]:
    return tuple(_parse_text(os.fspath(item)) for item in _as_list(value))


def _parse_boolean(value: Any) -> bool:
    _require(isinstance(value, bool))
    return value


def _parse_whole_number(value: Any, lowest: int = 0, highest: int = _MAX_CLASSES) -> int:
    _require(type(value) is int and lowest <= value <= highest)  # `isinstance` would allow a bool
    return value


def _parse_numbers(value: Any) -> tuple[float, ...]:
    """Returns one or more finite numbers. Text and booleans do not count as numbers."""
    items = _as_list(value)
    _require(len(items) > 0)
    _require(not any(isinstance(item, str | bool) for item in items))
    numbers = tuple(float(item) for item in items)
    _require(all(math.isfinite(number) for number in numbers))
    return numbers


def _parse_positive_numbers(value: Any) -> tuple[float, ...]:
    numbers = _parse_numbers(value)
    _require(min(numbers) > 0)
    return numbers


def _parse_probabilities(value: Any) -> tuple[float, ...]:
    """Returns one or more numbers strictly between 0 and 1. A list of lists is flattened."""
    numbers: list[float] = []
    for item in _as_list(value):
        numbers.extend(_parse_numbers(item))
    _require(len(numbers) > 0 and min(numbers) > 0 and max(numbers) < 1)
    return tuple(numbers)


def _parse_range(value: Any) -> tuple[float, float]:
    low, high = _parse_numbers(value)
    _require(low < high)
    return low, high


def _parse_image_size(value: Any) -> tuple[int, int]:
    height, width = value if isinstance(value, list | tuple) else (value, value)
    return _parse_whole_number(height, 1, LONGEST_SIDE), _parse_whole_number(width, 1, LONGEST_SIDE)


def _parse_crop_fraction(value: Any) -> float:
    (fraction,) = _parse_numbers(value)
    _require(_MIN_CROP_FRACTION <= fraction <= _MAX_CROP_FRACTION)
    return fraction


def _parse_other_inputs(table: Any) -> tuple[tuple[str, str], ...]:
    """Returns pairs of a name and its value as JSON, sorted by name."""
    pairs = sorted(dict(table).items())
    return tuple((_parse_text(name), json.dumps(value)) for name, value in pairs)


def _choice_rule(*choices: str) -> _CardKeyRule:
    """Returns the rule for a key that takes one of these words, in upper or lower case."""

    def parse(value: Any) -> str:
        word = _parse_text(value).lower()
        _require(word in choices)
        return word

    return _CardKeyRule(" or ".join(choices), parse)


_TEXT_RULE = _CardKeyRule("text", _parse_text)  # for every key that is not listed below
_RULES = {
    "input_range": _CardKeyRule("[low, high]", _parse_range),
    "mean": _CardKeyRule("one number, or one a channel", _parse_numbers),
    "std": _CardKeyRule("positive numbers", _parse_positive_numbers),
    "image_size": _CardKeyRule(
        f"a side of up to {LONGEST_SIDE:,} pixels, or [height, width]", _parse_image_size
    ),
    "resize": _choice_rule(*RESIZES),
    "crop_fraction": _CardKeyRule(
        f"a number from {_MIN_CROP_FRACTION} to {_MAX_CROP_FRACTION}", _parse_crop_fraction
    ),
    "interpolation": _choice_rule(*INTERPOLATIONS),
    "resize_like": _choice_rule(*LIBRARIES),
    "channels": _CardKeyRule(
        f"a whole number from 1 to {_MAX_CHANNELS:,}",
        lambda value: _parse_whole_number(value, lowest=1, highest=_MAX_CHANNELS),
    ),
    "channel_order": _choice_rule("rgb", "bgr"),
    "encoding": _choice_rule("png", "raw", "floats", "integers"),
    "layout": _choice_rule("channels_last", "channels_first"),
    "outputs": _choice_rule("logits", "probabilities", "labels"),
    "multi_label": _CardKeyRule("true or false", _parse_boolean),
    "tag_thresholds": _CardKeyRule(
        "a probability between 0 and 1, or one for each tag", _parse_probabilities
    ),
    "num_classes": _CardKeyRule(
        f"a whole number from 2 to {_MAX_CLASSES:,}",
        lambda value: _parse_whole_number(value, lowest=2),
    ),
    "label_offset": _CardKeyRule("a whole number", _parse_whole_number),
    "class_names": _CardKeyRule("a list of names, or a file", _parse_texts),
    "class_ids": _CardKeyRule("a list of WordNet ids", _parse_texts),
    "other_inputs": _CardKeyRule("a table of names and values", _parse_other_inputs),
    "custom_objects": _CardKeyRule("a module, or a list of them", _parse_modules),
    "surrogates": _CardKeyRule("a list of models", _parse_texts),
    "defence": _choice_rule("jpeg", "random"),
}
