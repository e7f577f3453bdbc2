"""Splitting a label file into cells, and finding the images that they name.

The images' names decide what is ambiguous: the separator and the column chosen are those with
which most cells name an image.
"""

import csv
import io
import re
import shlex
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from prgf_tf.data.label_columns import Column, heading_key, is_label_heading
from prgf_tf.data.pixels import image_suffixes

Row = tuple[int, list[str]]  # the line number, and the cells

_LOOSEST = 4
_NAME_HEADING = re.compile(r"(image|img|file|picture)?(id|name|path|file|filename)?")
_ROW_INDEX_HEADING = re.compile(r"|index|unnamed0|row")


class NameIndex:
    """Finds an image by its path, and else by a looser form that only one image has."""

    def __init__(self, names: Sequence[str], trusts_accents: bool = True) -> None:
        """Where a file's code page is only a guess, an accented letter may stand for any other."""
        self._trusts_accents = trusts_accents
        self._exact = {_normal(name): index for index, name in enumerate(names)}
        owners: dict[str, set[int]] = {}
        for index, name in enumerate(names):
            path = PurePosixPath(_normal(name).casefold())
            forms = [str(path), str(path.with_suffix("")), path.name, path.stem]
            if name.isdecimal():
                forms.append(str(int(name)))
            for form in [*forms, *map(_without_accents, [] if trusts_accents else forms)]:
                owners.setdefault(form, set()).add(index)
        self._short = {form: min(owner) for form, owner in owners.items() if len(owner) == 1}

    def find(self, cell: str) -> tuple[int, int] | None:
        """The image, and how loosely the cell names it."""
        cell = _normal(cell)
        stem, dot, suffix = cell.rpartition(".")
        has_suffix = dot + suffix.lower() in image_suffixes()
        for looseness, form in enumerate([cell, stem] if has_suffix else [cell]):
            while form:  # the file may give the path from further up
                if (index := self._exact.get(form)) is not None:
                    return index, 2 * looseness
                if (index := self._short.get(form.casefold())) is not None:
                    return index, 2 * looseness + 1
                plain = None if self._trusts_accents else _without_accents(form.casefold())
                if plain is not None and (index := self._short.get(plain)) is not None:
                    return index, _LOOSEST + looseness
                form = form.partition("/")[2]
        return None


def _without_accents(name: str) -> str:
    """Returns a name in Latin letters with a mark for each accented one, and any other as it is."""
    marked, count = re.subn(r"[^\x00-\x7f]", "\0", name)
    return marked if count <= len(re.findall(r"[a-z]", PurePosixPath(name).stem)) else name


@dataclass(frozen=True)
class DataTable:
    rows: list[Row]
    name_column: int
    found: dict[int, tuple[int, int]]  # by line: what `NameIndex.find` gives

    @property
    def headings(self) -> list[str]:
        """Of the last line above the data that looks like one, or none."""
        first = min(self.found)
        above = [cells for line, cells in self.rows if line < first]
        labelled = [cells for cells in above if any(map(is_label_heading, cells))]
        wide = [cells for cells in above if sum(map(bool, cells)) > 1][:1]
        usable = labelled[-1:] or [c for c in wide if self._may_head(cell_at(c, self.name_column))]
        return usable[0] if usable else []

    @staticmethod
    def _may_head(cell: str) -> bool:
        return not re.search(r"[\d./]", cell)

    @property
    def data(self) -> list[tuple[int, list[str], int]]:
        """Line, cells and image. An image that one line names exactly is not meant by another."""
        best: dict[int, int] = {}
        for image, looseness in self.found.values():
            best[image] = min(looseness, best.get(image, looseness))
        return [
            (line, cells, match[0])
            for line, cells in self.rows
            if (match := self.found.get(line)) and match[1] == best[match[0]]
        ]

    def other_columns(self) -> list[Column]:
        """Without the names, and without a leading row index."""
        rows, headings = [cells for _, cells, _ in self.data], self.headings
        width = max(*map(len, rows), len(headings), 2)
        columns = [
            Column(index + 1, cell_at(headings, index), [cell_at(cells, index) for cells in rows])
            for index in range(width)
            if index != self.name_column
        ]
        has_more = sum(any(column.cells) for column in columns) > 1
        return columns[1:] if has_more and self.name_column and self.counts_rows(0) else columns

    def whole_column(self, index: int) -> list[str]:
        """Of the lines for other images too."""
        cells = (cell_at(cells, index) for _, cells in self.rows if len(cells) > 1)
        return [cell for cell in cells if cell.isdecimal()]

    def counts_rows(self, index: int) -> bool:
        heading, numbers = cell_at(self.headings, index), [*map(int, self.whole_column(index))]
        if self.headings:
            return bool(numbers and _ROW_INDEX_HEADING.fullmatch(heading_key(heading)))
        return len(numbers) > 1 and numbers in ([*range(n, n + len(numbers))] for n in (0, 1))

    @property
    def merit(self) -> tuple[int, ...]:
        """Numbers can pass for names such as `7.png`, so among those the headings decide."""
        by_line, heading = dict(self.rows), cell_at(self.headings, self.name_column)
        words = sum(not by_line[line][self.name_column].isdecimal() for line in self.found)
        is_wide = len(by_line[min(self.found)]) > 2
        return (
            words,
            not is_label_heading(heading),
            bool(heading and _NAME_HEADING.fullmatch(heading_key(heading))),
            not (is_wide and self.counts_rows(self.name_column)),
            len({image for image, _ in self.found.values()}),
        )


def best_table(text: str, index: NameIndex) -> DataTable | None:
    tables = []
    for rows in _splittings(text):
        found: dict[int, dict[int, tuple[int, int]]] = {}
        for line, cells in rows:
            for column, cell in enumerate(cells if len(cells) > 1 else []):
                if match := index.find(cell):
                    found.setdefault(column, {})[line] = match
        tables += [DataTable(rows, column, found[column]) for column in sorted(found)]
    return max(tables, key=lambda table: table.merit, default=None)


def cell_at(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def clean(cell: str) -> str:
    cell = re.sub("[\u200b\u200e\u200f\u2060]", "", cell).strip()
    quoted = re.fullmatch(r"""=?"(.*)"|'(.*)'|“(.*)”|'([\d.]+)""", cell)
    return "".join(filter(None, quoted.groups())).strip() if quoted else cell


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name.replace("\\", "/").replace("\xa0", " "))


def _splittings(text: str) -> Iterator[list[Row]]:
    def tidy(rows: Iterator[Row]) -> list[Row]:
        cleaned = ((line, [clean(cell) for cell in cells]) for line, cells in rows)
        return [(line, cells) for line, cells in cleaned if any(cells)]

    for separator in ",;\t|":
        if separator in text:
            reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
            try:
                yield tidy((reader.line_num, cells) for cells in reader)
            except csv.Error:
                continue
    lines = [(number, clean(line)) for number, line in enumerate(text.split("\n"), 1)]
    yield tidy((number, _words(line)) for number, line in lines)
    yield tidy((number, line.rsplit(None, 1)) for number, line in lines)  # spaces in the names
    yield tidy((number, line.split(None, 1)) for number, line in lines)  # spaces in the classes


def _words(line: str) -> list[str]:
    try:
        return shlex.split(line.replace("\\", "/")) if '"' in line else line.split()
    except ValueError:
        return line.split()
