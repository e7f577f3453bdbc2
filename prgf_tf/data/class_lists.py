"""Files that list a model's classes: plain, numbered, after WordNet ids, as a table, or as JSON."""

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
from prgf_tf.data.text import LARGEST_TABLE, read_text

_NUMBER_FIRST = re.compile(r"""["']?(?P<number>\d+)["']?(?:\s*[:;,|\t]\s*|\.?\s+)(?P<name>.+)""")
_NUMBER_LAST = re.compile(r"(?P<name>.+?)(?:\s*[:;,|=\t]\s*|\s+)(?P<number>\d+)")
_ID_FIRST = re.compile(rf"({WORDNET_ID})[\s:;,|]+(.+)")
_HEADING = re.compile(r"((class|label|category)(es|s)?[ _]?)?(names?|ids?|index)?", re.IGNORECASE)


@dataclass(frozen=True)
class ClassList:
    names: tuple[str, ...]
    ids: tuple[str, ...] = ()  # WordNet's, where the file has them


def read_class_list(path: Path) -> ClassList:
    text = _likeliest_text(path).strip()
    try:
        structure = _structure(text)
        entries = _from_lines(text) if structure is None else _from_structure(structure)
        if not entries:
            raise ValueError("it lists no classes")
        if not all(entries):
            raise ValueError(f"class {entries.index('')} has no name")
    except ValueError as error:
        raise InputError(f"{path}: {error}") from error
    with_ids = [_ID_FIRST.fullmatch(entry) for entry in entries]
    if all(with_ids):
        pairs = [(_unquoted(found[2]), found[1]) for found in with_ids if found]
        return ClassList(*zip(*pairs, strict=True))
    return ClassList(tuple(entries))


def _likeliest_text(path: Path) -> str:
    """Returns the text. Nothing here can confirm a code page, so the user is told of one."""
    text, encoding = read = read_text(path, LARGEST_TABLE)
    if not read.is_unicode:
        example = next((word for word in text.split() if not word.isascii()), "")
        warnings.warn(
            f"{path} is not UTF-8, and is read as {encoding}. If {example!r} is wrong, save it "
            "as UTF-8",
            InputWarning,
            stacklevel=2,
        )
    return text


def is_heading(name: str) -> bool:
    return bool(name and _HEADING.fullmatch(name))


def _structure(text: str) -> Any:
    """JSON, or the same as Python prints it. None for lines."""
    if not text.startswith(("{", "[")):
        return None
    for parse in (json.loads, ast.literal_eval):
        with contextlib.suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            return parse(text)
    if text.startswith("{") or re.match(r"""\[\s*["'\[{]""", text):
        raise ValueError("it begins like JSON, but is not valid JSON")
    return None


def _from_structure(found: Any) -> list[str]:
    if isinstance(found, dict):
        for key in ("id2label", "class_names", "classes", "labels", "names"):
            if isinstance(found.get(key), dict | list):
                return _from_structure(found[key])
        if all(type(value) is int for value in found.values()):
            pairs = [(number, name) for name, number in found.items()]
        else:
            pairs = [*found.items()]
        numbered = all(str(number).isdecimal() for number, _ in pairs)
        ordered = numbered and _in_order([(int(number), _entry(v)) for number, v in pairs])
        if not ordered:
            raise ValueError("expected the class numbers from 0 on, each once, with their names")
        return ordered
    if not isinstance(found, list):
        raise ValueError("expected a list of names, or class numbers with their names")
    return [_entry(each) for each in found]


def _entry(value: Any) -> str:
    parts = value if isinstance(value, list | tuple) else [value]
    is_pair = len(parts) == 2 and re.fullmatch(WORDNET_ID, str(parts[0]))
    if not (len(parts) == 1 or is_pair) or not all(type(part) in (str, int) for part in parts):
        raise ValueError(f"{value!r} is not a class name")
    return " ".join(map(str, parts)).strip()


def _from_lines(text: str) -> list[str]:
    # A spreadsheet fills its rows up with separators.
    lines = [line.strip().strip(",;\t ") for line in text.split("\n")]
    lines = [line for line in lines if line and not re.fullmatch("sep=.?", line)]
    if len(lines) == 1 and (separator := next((s for s in "\t;," if s in lines[0]), None)):
        return [cell.strip() for cell in next(csv.reader(lines, delimiter=separator))]
    has_heading = len(lines) > 2 and not re.search(r"\d", lines[0])
    for rows in (lines, lines[1:]) if has_heading else (lines,):
        if names := _numbered(rows):
            return names
        if rows and all(_ID_FIRST.fullmatch(row) for row in rows):
            return rows
    return [_unquoted(line) for line in lines]


def _numbered(lines: list[str]) -> list[str] | None:
    for pattern in (_NUMBER_FIRST, _NUMBER_LAST):
        matches = [match for line in lines if (match := pattern.fullmatch(line))]
        pairs = [(int(match["number"]), _unquoted(match["name"])) for match in matches]
        if len(pairs) < len(lines) or len({name for _, name in pairs}) < 0.9 * len(pairs):
            continue  # the number is part of the name, as in `1 star` and `2 star`
        if names := _in_order(pairs):
            return names
    return None


def _in_order(pairs: list[tuple[int, str]]) -> list[str] | None:
    """None unless the numbers run from 0 or 1 without a gap."""
    numbers = sorted(number for number, _ in pairs)
    if not numbers or numbers[0] > 1 or numbers != [*range(numbers[0], numbers[0] + len(pairs))]:
        return None
    return [name for _, name in sorted(pairs)]


def _unquoted(cell: str) -> str:
    quoted = re.fullmatch(r""""(.*)"|'(.*)'""", cell.strip())
    return (quoted[1] or quoted[2] or "").replace('""', '"').strip() if quoted else cell.strip()
