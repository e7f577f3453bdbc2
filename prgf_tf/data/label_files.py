"""Label files: the authors' `name class` lines, or a CSV or TSV as a spreadsheet writes it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.data.class_names import STARTS_AT_ONE, WORDNET_ID, Classes, LabelError
from prgf_tf.data.label_columns import Labels, choose_labels, is_label_heading
from prgf_tf.data.tables import DataTable, NameIndex, best_table, cell_at, clean
from prgf_tf.data.text import LARGEST_TABLE, read_text

MISSING = -1
_IMAGENET_VALIDATION = re.compile(r"ILSVRC2012_val_(\d{8})\.\w+$")


def read_labels(path: Path, names: Sequence[str], needed: int, classes: Classes) -> Labels:
    """Of the images called `names`. The first `needed` must have one; others may be `MISSING`."""
    text, encoding = read = read_text(path, LARGEST_TABLE)
    if read.is_unicode:
        return _read(path, text, NameIndex(names), names, needed, classes)
    try:
        labels = _read(path, text, NameIndex(names, trusts_accents=False), names, needed, classes)
    except InputError as error:
        raise InputError(
            f"{error}. The file is not UTF-8, and was read as {encoding}; save it as UTF-8"
        ) from error
    return replace(labels, reading=f"{labels.reading}, in {encoding}")


def names_images(path: Path, names: Sequence[str]) -> bool:
    """Whether a line names one of the images by more than a number, as no class list does."""
    table = best_table(read_text(path, LARGEST_TABLE).text, NameIndex(names))
    return bool(table and table.merit[0])


def _read(
    path: Path, text: str, index: NameIndex, names: Sequence[str], needed: int, classes: Classes
) -> Labels:
    lines = [(n, clean(line)) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if lines and all(re.fullmatch(r"[^\s,;|]*", line) for _, line in lines):
        return _from_list(path, lines[is_label_heading(lines[0][1]) :], names, classes)
    if not (table := best_table(text, index)):
        raise InputError(
            f"{path}: no line names one of the images; expected lines such as `{names[0]} 3`"
        )
    data = table.data
    try:
        labels = choose_labels(table.other_columns(), classes)
        _check_whole_column(table, labels, classes)
    except LabelError as error:
        if error.row is None:
            raise InputError(f"{path}: {error}") from error
        line, _, image = data[error.row]
        reason = str(error) or f"the label of {names[image]} is missing"
        raise InputError(f"{path}, line {line}: {reason}") from error

    found: dict[int, tuple[Label, int]] = {}
    for (line, _, image), label in zip(data, labels.values, strict=True):
        first_label, first_line = found.setdefault(image, (label, line))
        if first_label != label:
            raise InputError(
                f"{path}, line {line}: {names[image]} has label {label}, "
                f"which conflicts with {first_label} on line {first_line}"
            )
    top_line, top_cells, _ = data[0]
    stray = _describe_stray_line(table, top_line, len(top_cells))
    if missing := [names[image] for image in range(needed) if image not in found]:
        more = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        hint = f" ({stray})" if stray else ""
        raise InputError(f"{path}: the label of {missing[0]}{more} is missing{hint}")
    heading = cell_at(table.headings, table.name_column)
    images = f"images in column {f'`{heading}`' if heading else table.name_column + 1}"
    values = [found.get(image, (MISSING,))[0] for image in range(len(names))]
    return Labels(values, f"{labels.reading}; {images}", stray_line=stray)


def _describe_stray_line(table: DataTable, first_line: int, width: int) -> str:
    """Returns a phrase for the first line that names no image, and is no title or heading.

    The `first_line` of the table's data has `width` cells.
    """
    headings = table.headings
    for line, cells in table.rows:
        is_data = line > first_line or (len(cells) == width and cells != headings)
        if is_data and line not in table.found:
            return f"line {line}, {' '.join(cells)!r}, names no image"
    return ""


def _check_whole_column(table: DataTable, labels: Labels, classes: Classes) -> None:
    """The lines for images that are not there may show what the others cannot."""
    if not labels.column or classes.first is not None or "numbers" not in labels.reading:
        return
    numbers = [*map(int, table.whole_column(labels.column.number - 1))]
    if len(numbers) > classes.count and numbers == [*range(1, len(numbers) + 1)]:
        raise LabelError(f"column {labels.column} counts the lines, and holds no labels")
    if numbers and (min(numbers), max(numbers)) == (1, classes.count):
        raise LabelError(f"its labels run from 1 to {classes.count}; {STARTS_AT_ONE}")


def _from_list(
    path: Path, lines: list[tuple[int, str]], names: Sequence[str], classes: Classes
) -> Labels:
    """One label a line, without the images' names."""
    places = [int(found[1]) for name in names if (found := _IMAGENET_VALIDATION.search(name))]
    if len(places) == len(names) and 0 < min(places) <= max(places) <= len(lines):
        if not re.fullmatch(WORDNET_ID, lines[0][1]):
            raise InputError(
                f"{path}: ImageNet's development kit numbers the classes in another order than "
                "models do; give a list of WordNet ids, LOC_val_solution.csv, or `name class` lines"
            )
        lines, order = [lines[place - 1] for place in places], "by the number in the image's name"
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
    return Labels(values, f"one a line {order}, as {kind}")
