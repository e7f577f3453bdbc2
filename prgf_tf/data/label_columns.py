"""Which columns of a table hold the labels. Where two readings disagree, none is guessed."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.core.goal import Label
from prgf_tf.data.class_names import WORDNET_ID, Classes, LabelError
from prgf_tf.data.tags import describe_stray, stray_row

# From the plainest to the least: `target` may also be the class that an attack aims at.
_HEADINGS = (
    ("truelabel", "groundtruth"),
    (
        *("label", "labels", "labelid", "labelname", "y", "category"),
        *("class", "classes", "classid", "classindex", "classname"),
    ),
    ("target",),
)
_MARKS = {"1": True, "true": True, "0": False, "false": False, "": False}


@dataclass(frozen=True)
class Column:
    number: int  # from 1
    heading: str
    cells: list[str]

    def __str__(self) -> str:
        return f"`{self.heading}`" if self.heading else str(self.number)


@dataclass(frozen=True)
class Labels:
    values: Sequence[Label]
    reading: str  # what was chosen, for the user
    column: Column | None = None
    stray_line: str = ""  # describes the first line that names no image


def heading_key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def is_label_heading(heading: str) -> bool:
    return any(heading_key(heading) in tier for tier in _HEADINGS)


def choose_labels(columns: Sequence[Column], classes: Classes) -> Labels:
    """`columns` lack the images' names. Raises `LabelError`."""
    used = [column for column in columns if any(column.cells)]
    if len(used) <= 1:
        return _read((used or columns)[0], classes)
    for tier in _HEADINGS:
        if headed := [column for column in used if heading_key(column.heading) in tier]:
            return _agreed(headed, classes)
    if marks := _marking(columns, classes):
        return _read_marks(marks, classes)
    full = [c for c in used if sum(map(bool, c.cells)) > len(c.cells) / 2]
    with_ids = [c for c in full if all(re.fullmatch(WORDNET_ID, cell) for cell in c.cells)]
    if len(candidates := with_ids or full) == 1:
        return _read(candidates[0], classes)
    numbers = ", ".join(str(column.number) for column in used)
    raise LabelError(f"columns {numbers} could each be the label; head one of them `label`")


def _read(column: Column, classes: Classes) -> Labels:
    key = heading_key(column.heading)
    kind = "numbers" if key.endswith(("id", "index")) else "names" if key.endswith("name") else None
    values, reading = classes.parse_all(column.cells, kind)
    return Labels(values, f"column {column}, as {reading}", column)


def _agreed(columns: list[Column], classes: Classes) -> Labels:
    found, errors = [], []
    for column in columns:
        try:
            found.append(_read(column, classes))
        except LabelError as error:
            if re.fullmatch(r"\d+", column.cells[0]):
                raise  # a number out of range casts doubt on the others; an unknown name does not
            errors.append(error)
    if not found:
        raise errors[0]
    for other in found[1:]:
        for row, (first, second) in enumerate(zip(found[0].values, other.values, strict=True)):
            if first != second:
                raise LabelError(
                    f"column {found[0].column} gives class {first}, and column {other.column} "
                    f"class {second}; head the right one `true_label`",
                    row,
                )
    return found[0]


def _mark(cell: str) -> bool | None:
    plain = unicodedata.normalize("NFKC", cell).lower()
    return _MARKS.get(re.sub(r"([.,]0*)?(e[+-]?0+)?$", "", plain))


def _marking(columns: Sequence[Column], classes: Classes) -> list[Column]:
    """The one-hot or multi-hot columns, if there are any."""
    marks = [
        column
        for column in columns
        if (column.heading or any(column.cells)) and None not in map(_mark, column.cells)
    ]
    counts = [
        sum(map(bool, row)) for row in zip(*(map(_mark, c.cells) for c in marks), strict=True)
    ]
    if sum(classes.knows(column.heading) for column in marks) > 1:
        for column in (c for c in columns if c not in marks and classes.knows(c.heading)):
            row = [*map(_mark, column.cells)].index(None)
            raise LabelError(f"column {column} has {column.cells[row]!r}; expected 0 or 1", row)
    is_named = all(classes.knows(column.heading) for column in marks)
    is_one_hot = counts.count(1) >= len(counts) / 2
    return (
        marks if len(marks) > 1 and (is_one_hot or is_named or len(marks) == classes.count) else []
    )


def _read_marks(columns: list[Column], classes: Classes) -> Labels:
    """Headings such as `dog`, `2` and `class_2` name the class; else the place does."""
    marked = [column for column in columns if any(map(_mark, column.cells))]
    headings = [re.sub(r"(?i)^(class|label|y|c)[ _-]?(?=\d+$)", "", c.heading) for c in columns]
    if known := [h for h in headings if classes.knows(h) or h.isdecimal()]:
        wanted = {
            c.number: heading
            for c, heading in zip(columns, headings, strict=True)
            if heading in known or c in marked
        }
        try:
            values, kind = classes.parse_all([*wanted.values()])
        except LabelError as error:
            raise LabelError(f"a heading of the one-hot columns: {error}") from error
        by_number, reading = dict(zip(wanted, values, strict=True)), f"headed by {kind}"
    elif len(columns) == classes.count and not (classes.is_named and any(headings)):
        by_number, reading = {c.number: place for place, c in enumerate(columns)}, "in class order"
    else:
        raise LabelError(
            f"its {len(columns)} one-hot columns are not headed by the model's {classes.count} "
            "classes; a card can give `class_names`"
        )
    rows = range(len(columns[0].cells))
    tags = [tuple(sorted({by_number[c.number] for c in marked if _mark(c.cells[r])})) for r in rows]
    if all(len(each) == 1 for each in tags):
        return Labels([each[0] for each in tags], f"one-hot columns, {reading}")
    if (stray := stray_row(tags)) is not None and not classes.are_tags:
        raise LabelError(describe_stray(tags[stray]), stray)
    if missing := sorted(set(range(classes.count)) - set(by_number.values())):
        raise LabelError(f"its multi-hot columns have none for the model's tag {missing[0]}")
    return Labels(tags, f"multi-hot columns, {reading}")
