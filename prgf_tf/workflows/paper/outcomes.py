"""Reads and writes outcomes files, each of which keeps what became of every image of one cell.

A cell takes hours to run, and a paired comparison needs the queries of each image. So `--outcomes`
keeps them in files that are small enough to commit. This module does not import TensorFlow.
"""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, get_args

from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.files import write_atomically, writing_to
from prgf_tf.engine.settings import Settings
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result, Status
from prgf_tf.results.saved_files import FORMAT_VERSION, read_json
from prgf_tf.results.statistics import summarize_attack
from prgf_tf.workflows.paper.cells import Cell, file_name_for, paper_cells, with_added_rows

# Every file has these columns first. Any other key of a result follows them.
_FIRST_COLUMNS = ("image", "digest", "label", "status", "queries")
# These keys of a result are only kept in the run's own folder.
_OMITTED_KEYS = ("output", "trace")
# Floats, such as a distance, are rounded to this many significant digits to keep the file small.
_SIGNIFICANT_DIGITS = 6


class OutcomesLocation(NamedTuple):
    """Says where a cell's outcomes are kept."""

    folder: Path  # the value of --outcomes
    table: int
    cell: Cell

    @property
    def path(self) -> Path:
        name = f"{file_name_for(self.cell.target)}_table{self.table}_row{self.cell.row}.json"
        return self.folder / name


def outcomes_files(folder: Path) -> list[Path]:
    """Returns the paths in the folder that are named as outcomes files, and are not hidden."""
    return sorted(folder.glob("[!.]*_table[1-5]_row*.json"))


@dataclass(frozen=True, kw_only=True)
class CellOutcomes:
    """Holds the content of one outcomes file. All fields but `results` are keys of that file.

    Attributes:
        table: The number of the paper's table. With `row` and `paper_target`, it names the cell.
        command: The command of the largest run that has ended.
        finished: The number of images of that run, whose results come first. Any later ones are of
            a larger run that has not ended. They enter no figure, since easy images end sooner.
        warnings: The warnings of that run.
        versions: The versions of the software that it ran with.
        settings: The settings of its summary, and what identifies the weights and the method.
        results: A result for each image.
    """

    table: int
    row: int
    paper_target: str
    command: str | None = None
    finished: int = 0
    warnings: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any]
    results: list[Result] = field(default_factory=list)
    format_version: int = FORMAT_VERSION

    def as_finished_cell(self) -> tuple[Cell, Run]:
        """Rebuilds the cell with the models and budget that it ran with, and its finished run."""
        table_cells = with_added_rows(paper_cells(self.table, Settings(), Path()))
        (paper_cell,) = (
            cell
            for cell in table_cells
            if cell.row == self.row and cell.paper_target == self.paper_target
        )
        cell = replace(
            paper_cell,
            target=str(self.settings["model"]),
            surrogates=tuple(str(name) for name in self.settings["surrogates"]),
            settings=replace(paper_cell.settings, max_queries=self.settings["max_queries"]),
        )
        results = self.results[: self.finished]
        summary: Any = summarize_attack(results, self.settings["max_queries"])
        summary |= {"settings": self.settings, "warnings": self.warnings, "command": self.command}
        return cell, Run(results, summary)

    def write(self, path: Path) -> None:
        """Writes JSON with a line for each key and each image, so that a diff is easy to read."""
        records = [_compact_record(result) for result in self.results]
        columns: list[str] = list(_FIRST_COLUMNS)
        for record in records:
            columns += [key for key in record if key not in columns]

        # The format's version is named first, so that it comes first in the file.
        header = {"format_version": self.format_version, **vars(self), "columns": columns}
        del header["results"]
        header_lines = [f"{json.dumps(key)}: {json.dumps(value)}," for key, value in header.items()]
        rows = []
        for record in records:
            values = [record.get(column) for column in columns]
            rows.append(json.dumps(values, separators=(",", ":")))

        text = "\n".join(["{", *header_lines, '"rows": [', ",\n".join(rows), "]", "}\n"])
        with writing_to(path.parent):
            write_atomically(path, text, in_shared_folder=True)

    @classmethod
    def read(cls, path: Path) -> "CellOutcomes":
        """Reads an outcomes file, and raises `InputError` if it is damaged."""
        content = read_json(path)
        try:
            rows = content["rows"]
            header = {key: content[key] for key in cls.__dataclass_fields__ if key != "results"}
            results = []
            for row in rows:
                record = dict(zip(content["columns"], row, strict=True))
                results.append(Result.from_record(record))
            outcomes = cls(**header, results=results)
            outcomes._validate()
        except (KeyError, TypeError, ValueError, InputError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else brief(error)
            raise InputError(f"--outcomes: {path} is damaged: {cause}") from error
        return outcomes

    def _validate(self) -> None:
        """Raises an error if the content is not what a run could have written."""
        for result in self.results:
            has_valid_queries = isinstance(result.queries, int) and result.queries >= 0
            if result.status not in get_args(Status) or not has_valid_queries:
                raise ValueError(
                    f"{result.image} cannot have the status {result.status!r} after "
                    f"{result.queries!r} queries"
                )
        if len({result.image for result in self.results}) < len(self.results):
            raise ValueError("it has an image twice")
        if not (isinstance(self.finished, int) and 0 <= self.finished <= len(self.results)):
            raise ValueError(f"`finished` is {self.finished!r}, with {len(self.results)} images")
        if self.finished and not str(self.command).startswith("prgf "):
            raise ValueError("it has no command")
        self.as_finished_cell()  # this fails if there is no such cell, or a setting is missing


def _compact_record(result: Result) -> dict[str, Any]:
    """Returns a result's record as an outcomes file keeps it."""
    record = {}
    for key, value in result.as_record().items():
        if key in _OMITTED_KEYS:
            continue
        if isinstance(value, float):
            value = float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
        record[key] = value
    return record
