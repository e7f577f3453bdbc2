"""Chooses the columns of a label file that hold the labels, and reads them.

The labels are in one column of classes, or in one-hot or multi-hot columns. Where two readings
disagree, the file is refused, and neither is guessed.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from prgf_tf.core.goal import Label
from prgf_tf.data.class_names import WORDNET_ID, Classes, LabelError

# The headings of label columns, from the clearest to the least clear. `target` comes last, since it
# may also be the class that an attack aims at.
_TRUE_LABEL_HEADINGS = ("truelabel", "groundtruth")
_LABEL_HEADINGS = ("label", "labels", "labelid", "labelname", "y", "category")
_CLASS_HEADINGS = ("class", "classes", "classid", "classindex", "classname")
_HEADING_TIERS = (_TRUE_LABEL_HEADINGS, _LABEL_HEADINGS + _CLASS_HEADINGS, ("target",))

# What a cell of a one-hot column may hold, after any `.0` or `e+00` has been removed from it.
_MARKS = {"1": True, "true": True, "0": False, "false": False, "": False}
_ZERO_FRACTION = re.compile(r"([.,]0*)?(e[+-]?0+)?$")
# What stands before the number in a heading such as `class_2` or `y2`.
_CLASS_PREFIX = re.compile(r"(?i)^(class|label|y|c)[ _-]?(?=\d+$)")

# Up to this share of rows with no class or several are taken for mistakes in one-hot labels. More
# of them show that the labels are multi-hot.
_MAX_OUTLIER_SHARE = 0.05


@dataclass(frozen=True)
class LabelColumn:
    """A column of a label file that may hold labels, with a cell for each line of data."""

    number: int  # counted from 1, as the user sees it
    heading: str  # empty if it has none
    cells: list[str]

    def __str__(self) -> str:
        return f"`{self.heading}`" if self.heading else str(self.number)


@dataclass(frozen=True)
class ParsedLabels:
    """The labels that were read from a file.

    Attributes:
        values: The class or the tags of each image.
        reading: Tells the user which columns were chosen, and how they were read.
        column: The column that held the labels, if a single one did.
        unmatched_line: Describes the first line of the file that names no image.
    """

    values: Sequence[Label]
    reading: str
    column: LabelColumn | None = None
    unmatched_line: str = ""


def labels_from_columns(columns: Sequence[LabelColumn], classes: Classes) -> ParsedLabels:
    """Returns a label for each line, from all columns but that of the images' names.

    The labels are in the only column with content, or else in those with a heading such as
    `label`, or else in one-hot columns, or else in the only column that could hold them.

    Raises:
        LabelError: The choice is ambiguous, or a label cannot be read.
    """
    used = [column for column in columns if any(column.cells)]
    if len(used) <= 1:
        return _read_column(used[0] if used else columns[0], classes)
    for tier in _HEADING_TIERS:
        headed = [column for column in used if heading_key(column.heading) in tier]
        if headed:
            return _read_agreeing_columns(headed, classes)
    if one_hot := _find_one_hot_columns(columns, classes):
        return _read_one_hot_columns(one_hot, classes)

    mostly_filled = [column for column in used if _is_mostly_filled(column)]
    candidates = [column for column in mostly_filled if _holds_wordnet_ids(column)]
    if not candidates:
        candidates = mostly_filled
    if len(candidates) == 1:
        return _read_column(candidates[0], classes)
    numbers = ", ".join(str(column.number) for column in used)
    raise LabelError(f"columns {numbers} could each be the label; head one of them `label`")


def heading_key(heading: str) -> str:
    """Returns a heading in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]", "", heading.lower())


def is_label_heading(heading: str) -> bool:
    return any(heading_key(heading) in tier for tier in _HEADING_TIERS)


def _is_mostly_filled(column: LabelColumn) -> bool:
    return sum(map(bool, column.cells)) > len(column.cells) / 2


def _holds_wordnet_ids(column: LabelColumn) -> bool:
    return all(re.fullmatch(WORDNET_ID, cell) for cell in column.cells)


def _read_column(column: LabelColumn, classes: Classes) -> ParsedLabels:
    """Reads a column of classes. Its heading may say whether they are numbers or names."""
    key = heading_key(column.heading)
    if key.endswith(("id", "index")):
        preferred = "numbers"
    elif key.endswith("name"):
        preferred = "names"
    else:
        preferred = None
    values, reading = classes.parse_all(column.cells, preferred)
    return ParsedLabels(values, f"column {column}, as {reading}", column)


def _read_agreeing_columns(columns: list[LabelColumn], classes: Classes) -> ParsedLabels:
    """Reads columns that are all headed as labels, such as an id and a name, which must agree."""
    readable = []
    errors = []
    for column in columns:
        try:
            readable.append(_read_column(column, classes))
        except LabelError as error:
            # A number out of range casts doubt on the other columns. An unknown name does not.
            if re.fullmatch(r"\d+", column.cells[0]):
                raise
            errors.append(error)
    if not readable:
        raise errors[0]

    chosen, *others = readable
    for other in others:
        for row, (label, other_label) in enumerate(zip(chosen.values, other.values, strict=True)):
            if label != other_label:
                raise LabelError(
                    f"column {chosen.column} gives class {label}, and column {other.column} "
                    f"class {other_label}; head the right one `true_label`",
                    row,
                )
    return chosen


def _parse_mark(cell: str) -> bool | None:
    """Returns whether a cell of a one-hot column is set, or None if it is neither 0 nor 1."""
    plain = unicodedata.normalize("NFKC", cell).lower()
    return _MARKS.get(_ZERO_FRACTION.sub("", plain))


def _is_binary(column: LabelColumn) -> bool:
    """Returns whether the column has a heading or some content, and holds only 0 and 1."""
    is_blank = not column.heading and not any(column.cells)
    return not is_blank and all(_parse_mark(cell) is not None for cell in column.cells)


def _find_one_hot_columns(columns: Sequence[LabelColumn], classes: Classes) -> list[LabelColumn]:
    """Returns the one-hot or multi-hot columns, or an empty list if there are none.

    Several columns of 0 and 1 count as such if at least half of the rows have exactly one 1, or
    if classes head all of them, or if there is one for each class.
    """
    binary = [column for column in columns if _is_binary(column)]
    if len(binary) <= 1:
        return []
    headed_by_class = [column for column in binary if classes.knows(column.heading)]
    if len(headed_by_class) > 1:
        for column in columns:
            if column not in binary and classes.knows(column.heading):
                row = [_parse_mark(cell) for cell in column.cells].index(None)
                raise LabelError(f"column {column} has {column.cells[row]!r}; expected 0 or 1", row)

    rows = zip(*(column.cells for column in binary), strict=True)
    ones_by_row = [sum(bool(_parse_mark(cell)) for cell in cells) for cells in rows]
    is_mostly_one_hot = ones_by_row.count(1) >= len(ones_by_row) / 2
    if is_mostly_one_hot or len(headed_by_class) == len(binary) or len(binary) == classes.count:
        return binary
    return []


def _read_one_hot_columns(columns: list[LabelColumn], classes: Classes) -> ParsedLabels:
    """Returns a class for each row if all rows are one-hot, and otherwise a tuple of tags."""
    marked = [column for column in columns if any(map(_parse_mark, column.cells))]
    class_by_column, reading = _classes_of_columns(columns, marked, classes)
    tags_by_row = []
    for row in range(len(columns[0].cells)):
        numbers = [column.number for column in marked if _parse_mark(column.cells[row])]
        tags_by_row.append(tuple(sorted({class_by_column[number] for number in numbers})))
    if all(len(tags) == 1 for tags in tags_by_row):
        return ParsedLabels([tags[0] for tags in tags_by_row], f"one-hot columns, {reading}")

    outlier = find_one_hot_outlier(tags_by_row)
    if outlier is not None and not classes.are_tags:
        raise LabelError(describe_one_hot_outlier(tags_by_row[outlier]), outlier)
    missing = set(range(classes.count)) - set(class_by_column.values())
    if missing:
        raise LabelError(f"its multi-hot columns have none for the model's tag {min(missing)}")
    return ParsedLabels(tags_by_row, f"multi-hot columns, {reading}")


def _classes_of_columns(
    columns: list[LabelColumn], marked: list[LabelColumn], classes: Classes
) -> tuple[dict[int, int], str]:
    """Returns the class of each one-hot column by its number, and how the classes were found.

    Headings such as `dog`, `2` and `class_2` name the class. Without any such heading, the columns
    are in the order of the classes. A column that is not `marked` with any 1 needs no class.
    """
    headings = [_CLASS_PREFIX.sub("", column.heading) for column in columns]
    known = {heading for heading in headings if classes.knows(heading) or heading.isdecimal()}
    if known:
        heading_by_column = {
            column.number: heading
            for column, heading in zip(columns, headings, strict=True)
            if heading in known or column in marked
        }
        try:
            values, kind = classes.parse_all(list(heading_by_column.values()))
        except LabelError as error:
            raise LabelError(f"a heading of the one-hot columns: {error}") from error
        return dict(zip(heading_by_column, values, strict=True)), f"headed by {kind}"

    contradicts_names = classes.is_named and any(headings)
    if len(columns) != classes.count or contradicts_names:
        raise LabelError(
            f"its {len(columns)} one-hot columns are not headed by the model's {classes.count} "
            "classes; a card can give `class_names`"
        )
    return {column.number: index for index, column in enumerate(columns)}, "in class order"


def find_one_hot_outlier(labels: Sequence[Label | None]) -> int | None:
    """Returns the first row with no class or several, if such rows are rare enough to be slips."""
    rows = [row for row, label in enumerate(labels) if isinstance(label, tuple) and len(label) != 1]
    if 0 < len(rows) <= max(1, _MAX_OUTLIER_SHARE * len(labels)):
        return rows[0]
    return None


def describe_one_hot_outlier(tags: Any) -> str:
    """Returns the error for the tags of the row that `find_one_hot_outlier` has found."""
    return (
        f"it marks {len(tags)} classes, where nearly all others mark exactly one. If the model is "
        "multi-label, set `multi_label = true` in a card"
    )
