"""Reads files that list a model's classes in their order.

A file has one name a line: alone, beside its number, or after its WordNet id. Or it has all names
in one row of a table. Or it is JSON or a Python literal: a list, or a mapping between numbers and
names.
"""

import ast
import contextlib
import csv
import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, InputWarning
from prgf_tf.data.class_names import WORDNET_ID
from prgf_tf.data.text import MAX_TABLE_BYTES, read_text

# At least this share of a class list's names are distinct. It is below 1, since a few classes may
# share a name, as ImageNet's two kinds of `crane` do.
MIN_DISTINCT_SHARE = 0.9

# Lines such as `0: cat`, `cat = 0` and `n01440764 tench`.
_NUMBER_FIRST = re.compile(r"""["']?(?P<number>\d+)["']?(?:\s*[:;,|\t]\s*|\.?\s+)(?P<name>.+)""")
_NUMBER_LAST = re.compile(r"(?P<name>.+?)(?:\s*[:;,|=\t]\s*|\s+)(?P<number>\d+)")
_ID_FIRST = re.compile(rf"(?P<id>{WORDNET_ID})[\s:;,|]+(?P<name>.+)")

_HEADING = re.compile(r"((class|label|category)(es|s)?[ _]?)?(names?|ids?|index)?", re.IGNORECASE)
# The keys under which a larger JSON object, such as a model's configuration, holds the classes.
_CLASS_KEYS = ("id2label", "class_names", "classes", "labels", "names")


@dataclass(frozen=True)
class ClassList:
    """The names of a model's classes in their order, and their WordNet ids if the file has them."""

    names: tuple[str, ...]
    ids: tuple[str, ...] = ()


def read_class_list(path: Path) -> ClassList:
    """Reads a class list in any of its forms, or raises `InputError`."""
    text = _read_warning_of_code_page(path).strip()
    try:
        literal = _parse_literal(text)
        entries = _entries_of_lines(text) if literal is None else _entries_of_literal(literal)
        if not entries:
            raise ValueError("it lists no classes")
        if not all(entries):
            raise ValueError(f"class {entries.index('')} has no name")
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error

    with_ids = _full_matches(_ID_FIRST, entries)
    if len(with_ids) < len(entries):
        return ClassList(tuple(entries))
    names = tuple(_unquoted(match["name"]) for match in with_ids)
    return ClassList(names, tuple(match["id"] for match in with_ids))


def is_heading(name: str) -> bool:
    """Returns whether a list's first name may be a column's heading, such as `class_name`."""
    return bool(name and _HEADING.fullmatch(name))


def _read_warning_of_code_page(path: Path) -> str:
    """Returns the text. Nothing in a list can confirm a guessed code page, so the user is told."""
    decoded = read_text(path, MAX_TABLE_BYTES)
    if not decoded.is_unicode:
        example = next((word for word in decoded.text.split() if not word.isascii()), "")
        warnings.warn(
            f"{path} is not UTF-8, and is read as {decoded.encoding}. If {example!r} is wrong, "
            "save it as UTF-8",
            InputWarning,
            stacklevel=2,
        )
    return decoded.text


def _parse_literal(text: str) -> Any:
    """Returns the value of JSON or of a Python literal, or None if the text is plain lines."""
    if not text.startswith(("{", "[")):
        return None
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(text)
    # A bracket alone shows nothing, since a class may have a name such as `[background]`.
    if text.startswith("{") or re.match(r"""\[\s*["'\[{]""", text):
        raise ValueError("it begins like JSON, but is not valid JSON")
    return None


def _entries_of_literal(literal: Any) -> list[str]:
    """Returns an entry for each class: its name, which may follow its WordNet id."""
    if isinstance(literal, list):
        return [_as_entry(value) for value in literal]
    if not isinstance(literal, dict):
        raise ValueError("expected a list of names, or class numbers with their names")
    for key in _CLASS_KEYS:
        if isinstance(literal.get(key), dict | list):
            return _entries_of_literal(literal[key])
    return _entries_of_mapping(literal)


def _entries_of_mapping(mapping: dict[Any, Any]) -> list[str]:
    """Returns the entries of a mapping from numbers to names, or from names to numbers."""
    if all(type(value) is int for value in mapping.values()):
        pairs = [(number, name) for name, number in mapping.items()]
    else:
        pairs = list(mapping.items())
    if all(str(number).isdecimal() for number, _ in pairs):
        entries = _sorted_by_number([(int(number), _as_entry(name)) for number, name in pairs])
        if entries:
            return entries
    raise ValueError("expected the class numbers from 0 on, each once, with their names")


def _as_entry(value: Any) -> str:
    """Returns a name as text, or a pair [WordNet id, name], as Keras has them, as one line."""
    parts = value if isinstance(value, list | tuple) else [value]
    is_id_and_name = len(parts) == 2 and re.fullmatch(WORDNET_ID, str(parts[0]))
    has_plain_parts = all(type(part) in (str, int) for part in parts)
    if not (has_plain_parts and (len(parts) == 1 or is_id_and_name)):
        raise ValueError(f"{value!r} is not a class name")
    return " ".join(map(str, parts)).strip()


def _entries_of_lines(text: str) -> list[str]:
    """Returns an entry for each class: its name, which may follow its WordNet id."""
    # A spreadsheet pads its rows with separators, and may name the separator in a line `sep=;`.
    lines = [line.strip().strip(",;\t ") for line in text.split("\n")]
    lines = [line for line in lines if line and not re.fullmatch("sep=.?", line)]
    if len(lines) == 1:
        for separator in "\t;,":
            if separator in lines[0]:
                return [cell.strip() for cell in next(csv.reader(lines, delimiter=separator))]

    candidates = [lines]
    may_have_heading = len(lines) > 2 and not re.search(r"\d", lines[0])
    if may_have_heading:
        candidates.append(lines[1:])
    for rows in candidates:
        if names := _names_of_numbered_lines(rows):
            return names
        if rows and all(_ID_FIRST.fullmatch(row) for row in rows):
            return rows
    return [_unquoted(line) for line in lines]


def _names_of_numbered_lines(lines: list[str]) -> list[str] | None:
    """Returns the names in the order of their numbers, or None unless each line has a number."""
    for pattern in (_NUMBER_FIRST, _NUMBER_LAST):
        matches = _full_matches(pattern, lines)
        pairs = [(int(match["number"]), _unquoted(match["name"])) for match in matches]
        if len(pairs) < len(lines):
            continue
        if len({name for _, name in pairs}) < MIN_DISTINCT_SHARE * len(pairs):
            continue  # the number is a part of the name, as in `1 star` and `2 star`
        if names := _sorted_by_number(pairs):
            return names
    return None


def _sorted_by_number(pairs: list[tuple[int, str]]) -> list[str] | None:
    """Returns the names, or None unless their numbers run from 0 or 1 without a gap."""
    numbers = sorted(number for number, _ in pairs)
    if not numbers or numbers[0] > 1:
        return None
    if numbers != list(range(numbers[0], numbers[0] + len(numbers))):
        return None
    return [name for _, name in sorted(pairs)]


def _full_matches(pattern: re.Pattern[str], lines: list[str]) -> list[re.Match[str]]:
    return [match for match in map(pattern.fullmatch, lines) if match]


def _unquoted(cell: str) -> str:
    """Returns a name without the quotes around it, and with CSV's doubled quotes made single."""
    cell = cell.strip()
    if not re.fullmatch(r"""".*"|'.*'""", cell):
        return cell
    return cell[1:-1].replace('""', '"').strip()
