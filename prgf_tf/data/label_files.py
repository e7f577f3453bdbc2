"""Reads a text file of labels, and matches its lines to the images.

The file has `name class` lines as the paper's authors write them, or is a CSV or TSV file, or has
one label a line. `label_tables.py` splits it, and `label_columns.py` finds the labels among the
columns.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.data.class_names import FIRST_LABEL_HINT, WORDNET_ID, Classes, LabelError
from prgf_tf.data.label_columns import ParsedLabels, is_label_heading, labels_from_columns
from prgf_tf.data.label_tables import (
    ImageNameIndex,
    ImageRow,
    LabelTable,
    best_table,
    cell_at,
    clean_cell,
)
from prgf_tf.data.text import MAX_TABLE_BYTES, read_text

MISSING = -1  # the label of an image for which the file has no line

_SINGLE_CELL = re.compile(r"[^\s,;|]*")  # a line without any separator
_IMAGENET_VALIDATION_NAME = re.compile(r"ILSVRC2012_val_(\d{8})\.\w+$")

_NumberedLine = tuple[int, str]  # the line's number, counted from 1, and its text


def read_labels(path: Path, names: Sequence[str], needed: int, classes: Classes) -> ParsedLabels:
    """Returns a label for each of the images called `names`.

    The first `needed` images must have one. Any of the others may get `MISSING`.
    """
    decoded = read_text(path, MAX_TABLE_BYTES)
    index = ImageNameIndex(names, trusts_accents=decoded.is_unicode)
    if decoded.is_unicode:
        return _parse(path, decoded.text, index, names, needed, classes)
    try:
        labels = _parse(path, decoded.text, index, names, needed, classes)
    except InputError as error:
        raise InputError(
            f"{error}. The file is not UTF-8, and was read as {decoded.encoding}; save it as UTF-8"
        ) from error
    return replace(labels, reading=f"{labels.reading}, in {decoded.encoding}")


def mentions_images(path: Path, names: Sequence[str]) -> bool:
    """Returns whether a line names one of the images by more than a number.

    That tells a label file from a list of classes, whose numbers can pass for images' names.
    """
    table = best_table(read_text(path, MAX_TABLE_BYTES).text, ImageNameIndex(names))
    return table is not None and table.score.non_numeric_matches > 0


def _parse(
    path: Path,
    text: str,
    index: ImageNameIndex,
    names: Sequence[str],
    needed: int,
    classes: Classes,
) -> ParsedLabels:
    """Reads the text as a plain list if no line has a separator, and otherwise as a table."""
    numbered = enumerate(text.split("\n"), 1)
    lines = [(number, clean_cell(line)) for number, line in numbered if line.strip()]
    if lines and all(_SINGLE_CELL.fullmatch(line) for _, line in lines):
        _, first_line = lines[0]
        if is_label_heading(first_line):
            lines = lines[1:]
        return _parse_list(path, lines, names, classes)

    table = best_table(text, index)
    if table is None:
        raise InputError(
            f"{path}: no line names one of the images; expected lines such as `{names[0]} 3`"
        )
    return _parse_table(path, table, names, needed, classes)


def _parse_table(
    path: Path, table: LabelTable, names: Sequence[str], needed: int, classes: Classes
) -> ParsedLabels:
    """Reads a file whose lines each name an image."""
    rows = table.image_rows
    try:
        labels = labels_from_columns(table.candidate_columns(), classes)
        _refuse_misread_numbers(table, labels, classes)
    except LabelError as error:
        if error.row is None:
            raise InputError(f"{path}: {error}") from error
        row = rows[error.row]
        reason = str(error) or f"the label of {names[row.image]} is missing"
        raise InputError(f"{path}, line {row.line}: {reason}") from error

    label_by_image = _labels_by_image(path, rows, labels.values, names)
    unmatched_line = _describe_unmatched_line(table, rows[0])
    missing = [names[image] for image in range(needed) if image not in label_by_image]
    if missing:
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        hint = f" ({unmatched_line})" if unmatched_line else ""
        raise InputError(f"{path}: the label of {missing[0]}{more} is missing{hint}")

    heading = cell_at(table.headings, table.name_column)
    name_column = f"`{heading}`" if heading else str(table.name_column + 1)
    return ParsedLabels(
        values=[label_by_image.get(image, MISSING) for image in range(len(names))],
        reading=f"{labels.reading}; images in column {name_column}",
        unmatched_line=unmatched_line,
    )


def _refuse_misread_numbers(table: LabelTable, labels: ParsedLabels, classes: Classes) -> None:
    """Refuses a column of numbers that counts the lines, or that counts the classes from 1.

    It looks at the lines for absent images too, since they may show what the others cannot.
    """
    if not labels.column or classes.first is not None or "numbers" not in labels.reading:
        return
    numbers = table.numbers_in_column(labels.column.number - 1)
    if len(numbers) > classes.count and numbers == list(range(1, len(numbers) + 1)):
        raise LabelError(f"column {labels.column} counts the lines, and holds no labels")
    if numbers and min(numbers) == 1 and max(numbers) == classes.count:
        raise LabelError(f"its labels run from 1 to {classes.count}; {FIRST_LABEL_HINT}")


def _labels_by_image(
    path: Path, rows: list[ImageRow], labels: Sequence[Label], names: Sequence[str]
) -> dict[int, Label]:
    """Returns each image's label by its index, and refuses two lines that disagree about one."""
    label_by_image: dict[int, Label] = {}
    line_by_image: dict[int, int] = {}
    for row, label in zip(rows, labels, strict=True):
        if row.image not in label_by_image:
            label_by_image[row.image] = label
            line_by_image[row.image] = row.line
        elif label != label_by_image[row.image]:
            raise InputError(
                f"{path}, line {row.line}: {names[row.image]} has label {label}, which "
                f"conflicts with {label_by_image[row.image]} on line {line_by_image[row.image]}"
            )
    return label_by_image


def _describe_unmatched_line(table: LabelTable, first_row: ImageRow) -> str:
    """Returns a phrase for the first line of data that names no image, or "" if all do.

    A line above `first_row` is data only if it is as wide, and is not the line of headings.
    """
    headings = table.headings
    for line, cells in table.rows:
        looks_like_data = len(cells) == len(first_row.cells) and cells != headings
        if (line > first_row.line or looks_like_data) and line not in table.matches:
            return f"line {line}, {' '.join(cells)!r}, names no image"
    return ""


def _parse_list(
    path: Path, lines: list[_NumberedLine], names: Sequence[str], classes: Classes
) -> ParsedLabels:
    """Reads one label a line. That is safe only for images that have an order of their own.

    Those are the images of an array, and ImageNet's validation images, whose names are numbered.
    """
    numbers = _imagenet_validation_numbers(names)
    if len(numbers) == len(names) and min(numbers) >= 1 and max(numbers) <= len(lines):
        _, first_label = lines[0]
        if not re.fullmatch(WORDNET_ID, first_label):
            raise InputError(
                f"{path}: ImageNet's development kit numbers the classes in another order than "
                "models do; give a list of WordNet ids, LOC_val_solution.csv, or `name class` lines"
            )
        lines = [lines[number - 1] for number in numbers]
        order = "by the number in the image's name"
    elif not all(name.isdecimal() for name in names):
        raise InputError(
            f"{path}: a list without the images' names is for arrays only; expected lines such "
            f"as `{names[0]} 3`"
        )
    elif len(lines) != len(names):
        raise InputError(f"{path}: there are {len(lines)} labels for {len(names)} images")
    else:
        order = "in the array's order"

    try:
        values, kind = classes.parse_all([label for _, label in lines])
    except LabelError as error:
        where = "" if error.row is None else f", line {lines[error.row][0]}"
        raise InputError(f"{path}{where}: {error}") from error
    return ParsedLabels(values, f"one a line {order}, as {kind}")


def _imagenet_validation_numbers(names: Sequence[str]) -> list[int]:
    """Returns the number, counted from 1, of each name such as `ILSVRC2012_val_00000001.JPEG`."""
    matches = map(_IMAGENET_VALIDATION_NAME.search, names)
    return [int(match[1]) for match in matches if match]
