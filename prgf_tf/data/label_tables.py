"""Splits a label file into cells, and finds the image that each line names.

A file declares neither its separator nor which column names the images. So every plausible
splitting is tried, and the separator and the column with which most cells name an image are chosen.
"""

import csv
import io
import re
import shlex
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import NamedTuple

from prgf_tf.data.label_columns import LabelColumn, heading_key, is_label_heading
from prgf_tf.data.pixels import image_suffixes

NumberedRow = tuple[int, list[str]]  # the line's number, counted from 1, and its cells

# These match headings as `heading_key` gives them. pandas leaves its index's heading empty.
_NAME_HEADING = re.compile(r"(image|img|file|picture)?(id|name|path|file|filename)?")
_ROW_INDEX_HEADING = re.compile(r"|index|unnamed0|row")

_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")  # zero-width and direction marks
# Text in quotes. A spreadsheet writes ="007" or '007 to keep a number as text.
_QUOTED = re.compile(r"""=?"(.*)"|'(.*)'|“(.*)”|'([\d.]+)""")


class ImageMatch(NamedTuple):
    """The image that a cell names, and how loosely. A looseness of 0 is its exact path."""

    image: int
    looseness: int


class _Looseness(NamedTuple):
    """How loose each of the three ways is in which a cell can match an image."""

    exact: int
    alias: int
    without_accents: int


_AS_WRITTEN = _Looseness(exact=0, alias=1, without_accents=4)
_WITHOUT_SUFFIX = _Looseness(exact=2, alias=3, without_accents=5)


class ImageNameIndex:
    """Finds an image by its path, or else by an alias that only one image has.

    An alias ignores case, and may lack the folders, the suffix or a number's leading zeros.

    Args:
        names: The images' relative paths.
        trusts_accents: False where the file's code page is only a guess. An accented letter may
            then stand for any other.
    """

    def __init__(self, names: Sequence[str], trusts_accents: bool = True) -> None:
        self._trusts_accents = trusts_accents
        self._by_path = {_normalised_path(name): image for image, name in enumerate(names)}
        owners: dict[str, set[int]] = {}
        for image, name in enumerate(names):
            for alias in self._aliases(name):
                owners.setdefault(alias, set()).add(image)
        self._by_alias = {
            alias: min(images) for alias, images in owners.items() if len(images) == 1
        }

    def _aliases(self, name: str) -> list[str]:
        path = PurePosixPath(_normalised_path(name).casefold())
        aliases = [str(path), str(path.with_suffix("")), path.name, path.stem]
        if name.isdecimal():
            aliases.append(str(int(name)))
        if not self._trusts_accents:
            aliases += [_mask_accents(alias) for alias in aliases]
        return aliases

    def find(self, cell: str) -> ImageMatch | None:
        """Returns the image that a cell names. `a.JPEG` finds `a.png` if nothing fits better."""
        path = _normalised_path(cell)
        match = self._find_path(path, _AS_WRITTEN)
        stem, dot, suffix = path.rpartition(".")
        if match is None and dot + suffix.lower() in image_suffixes():
            return self._find_path(stem, _WITHOUT_SUFFIX)
        return match

    def _find_path(self, path: str, looseness: _Looseness) -> ImageMatch | None:
        """Drops one leading folder after another, since the path may begin above the input."""
        while path:
            if path in self._by_path:
                return ImageMatch(self._by_path[path], looseness.exact)
            alias = path.casefold()
            if alias in self._by_alias:
                return ImageMatch(self._by_alias[alias], looseness.alias)
            if not self._trusts_accents:
                masked = _mask_accents(alias)
                if masked in self._by_alias:
                    return ImageMatch(self._by_alias[masked], looseness.without_accents)
            path = path.partition("/")[2]
        return None


def _normalised_path(name: str) -> str:
    """Returns a path with forward slashes, plain spaces and composed accents."""
    return unicodedata.normalize("NFC", name.replace("\\", "/").replace("\xa0", " "))


def _mask_accents(name: str) -> str:
    """Replaces each non-ASCII letter with one placeholder, if the name is mostly in Latin letters.

    Any other name stays as it is, since nothing but its length would be left of it.
    """
    masked, count = re.subn(r"[^\x00-\x7f]", "\0", name)
    latin_letters = len(re.findall(r"[a-z]", PurePosixPath(name).stem))
    return masked if count <= latin_letters else name


class ImageRow(NamedTuple):
    """A line of a label file that names an image."""

    line: int
    cells: list[str]
    image: int


class TableScore(NamedTuple):
    """How well a column names the images. Scores are compared field by field, and higher is better.

    A label or a row index such as `7` can pass for the name of `7.png`. So matches by more than a
    number count first, and between columns of numbers the headings decide.
    """

    non_numeric_matches: int
    lacks_label_heading: bool
    has_name_heading: bool
    is_no_row_index: bool
    distinct_images: int


@dataclass(frozen=True)
class LabelTable:
    """One way to split a label file into cells, with one column taken for the images' names.

    Attributes:
        rows: All lines that are not blank, titles and headings too.
        name_column: The index of the column that names the images.
        matches: The image that a line names, by the line's number. There is at least one.
    """

    rows: list[NumberedRow]
    name_column: int
    matches: dict[int, ImageMatch]

    @property
    def headings(self) -> list[str]:
        """The cells of the line of headings above the data, or an empty list if there is none.

        It is the last line with a heading such as `label`. Or else it is the first with several
        cells, unless that line looks like the data of an image which is not there.
        """
        first_data_line = min(self.matches)
        above = [cells for line, cells in self.rows if line < first_data_line]
        for cells in reversed(above):
            if any(map(is_label_heading, cells)):
                return cells
        for cells in above:
            if sum(map(bool, cells)) > 1:
                looks_like_file_name = re.search(r"[\d./]", cell_at(cells, self.name_column))
                return [] if looks_like_file_name else cells
        return []

    @property
    def image_rows(self) -> list[ImageRow]:
        """The lines that name an image. Of those for one image, only the closest matches count."""
        closest: dict[int, int] = {}
        for image, looseness in self.matches.values():
            closest[image] = min(looseness, closest.get(image, looseness))
        rows = []
        for line, cells in self.rows:
            match = self.matches.get(line)
            if match is not None and match.looseness == closest[match.image]:
                rows.append(ImageRow(line, cells, match.image))
        return rows

    def candidate_columns(self) -> list[LabelColumn]:
        """Returns the columns that may hold labels: all but the names and a leading row index."""
        rows = [row.cells for row in self.image_rows]
        headings = self.headings
        width = max(*map(len, rows), len(headings), 2)
        columns = []
        for index in range(width):
            if index != self.name_column:
                cells = [cell_at(row, index) for row in rows]
                columns.append(LabelColumn(index + 1, cell_at(headings, index), cells))
        has_several = sum(any(column.cells) for column in columns) > 1
        if has_several and self.name_column > 0 and self._is_row_index(0):
            return columns[1:]
        return columns

    def numbers_in_column(self, index: int) -> list[int]:
        """Returns a column's whole numbers, also from the lines for images that are not there."""
        column = (cell_at(cells, index) for _, cells in self.rows if len(cells) > 1)
        return [int(cell) for cell in column if cell.isdecimal()]

    def _is_row_index(self, index: int) -> bool:
        """Goes by the column's heading, or without headings by whether it counts from 0 or 1."""
        numbers = self.numbers_in_column(index)
        if headings := self.headings:
            key = heading_key(cell_at(headings, index))
            return bool(numbers and _ROW_INDEX_HEADING.fullmatch(key))
        if len(numbers) <= 1 or numbers[0] not in (0, 1):
            return False
        return numbers == list(range(numbers[0], numbers[0] + len(numbers)))

    @property
    def score(self) -> TableScore:
        cells_by_line = dict(self.rows)
        names = [cells_by_line[line][self.name_column] for line in self.matches]
        heading = cell_at(self.headings, self.name_column)
        # With only two columns, one that counts the rows must be the names of an array's images.
        has_room_for_index = len(cells_by_line[min(self.matches)]) > 2
        return TableScore(
            non_numeric_matches=sum(not name.isdecimal() for name in names),
            lacks_label_heading=not is_label_heading(heading),
            has_name_heading=bool(heading and _NAME_HEADING.fullmatch(heading_key(heading))),
            is_no_row_index=not (has_room_for_index and self._is_row_index(self.name_column)),
            distinct_images=len({match.image for match in self.matches.values()}),
        )


def best_table(text: str, index: ImageNameIndex) -> LabelTable | None:
    """Returns the splitting and column that name the images best, or None if no line names one."""
    tables = []
    for rows in _splittings(text):
        matches = _matches_by_column(rows, index)
        tables += [LabelTable(rows, column, matches[column]) for column in sorted(matches)]
    return max(tables, key=lambda table: table.score, default=None)


def _matches_by_column(
    rows: list[NumberedRow], index: ImageNameIndex
) -> dict[int, dict[int, ImageMatch]]:
    """Returns the images that the cells name, by column and then by line."""
    matches: dict[int, dict[int, ImageMatch]] = {}
    for line, cells in rows:
        if len(cells) <= 1:  # it has no room for both a name and a label
            continue
        for column, cell in enumerate(cells):
            if match := index.find(cell):
                matches.setdefault(column, {})[line] = match
    return matches


def _splittings(text: str) -> Iterator[list[NumberedRow]]:
    """Yields the file's rows for each separator that it may have, and then for white space."""
    for separator in ",;\t|":
        if separator not in text:
            continue
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        try:
            rows = _clean_rows((reader.line_num, cells) for cells in reader)
        except csv.Error:
            continue
        yield rows

    lines = [(number, clean_cell(line)) for number, line in enumerate(text.split("\n"), 1)]
    yield _clean_rows((number, _split_words(line)) for number, line in lines)
    # An image's name, or else a class's name, may contain spaces.
    yield _clean_rows((number, line.rsplit(None, 1)) for number, line in lines)
    yield _clean_rows((number, line.split(None, 1)) for number, line in lines)


def _split_words(line: str) -> list[str]:
    """Splits a line at white space, but not within double quotes."""
    if '"' not in line:
        return line.split()
    try:
        return shlex.split(line.replace("\\", "/"))  # a backslash is in a path, and no escape
    except ValueError:
        return line.split()


def _clean_rows(rows: Iterable[NumberedRow]) -> list[NumberedRow]:
    """Cleans each cell, and drops the rows that are blank."""
    cleaned = ((line, [clean_cell(cell) for cell in cells]) for line, cells in rows)
    return [(line, cells) for line, cells in cleaned if any(cells)]


def clean_cell(cell: str) -> str:
    """Returns a cell without invisible characters, and without the spaces and quotes around it."""
    cell = _INVISIBLE.sub("", cell).strip()
    quoted = _QUOTED.fullmatch(cell)
    if not quoted:
        return cell
    return "".join(quoted.groups(default="")).strip()


def cell_at(cells: list[str], column: int) -> str:
    """Returns a row's cell, which is empty beyond the end of a short row."""
    return cells[column] if column < len(cells) else ""
