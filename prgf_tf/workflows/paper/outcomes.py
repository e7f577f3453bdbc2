"""What became of each image of a cell, in a file that is small enough for a repository."""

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
from prgf_tf.workflows.paper.cells import Cell, file_name_for, paper_cells, with_further_rows

_ALWAYS = "image", "digest", "label", "status", "queries"
_LEFT_IN_THE_FOLDER = "output", "trace"
_DIGITS = 6  # of a distance


class Place(NamedTuple):
    """Where a cell's outcomes are kept."""

    folder: Path
    table: int
    cell: Cell

    @property
    def path(self) -> Path:
        name = f"{file_name_for(self.cell.target)}_table{self.table}_row{self.cell.row}.json"
        return self.folder / name


def files_in(folder: Path) -> list[Path]:
    return sorted(folder.glob("[!.]*_table[1-5]_row*.json"))


@dataclass(frozen=True, kw_only=True)
class Outcomes:
    """The first `finished` results are the whole run of `command`. Others are of a larger one
    that has not ended, and stay out of all figures, since easy images end sooner."""

    table: int
    row: int
    paper_target: str
    command: str | None = None
    finished: int = 0
    warnings: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    settings: dict[str, Any]  # the summary's, with what identifies the weights and the method
    results: list[Result] = field(default_factory=list)
    format_version: int = FORMAT_VERSION

    def as_finished(self) -> tuple[Cell, Run]:
        settings, results = self.settings, self.results[: self.finished]
        cells = with_further_rows(paper_cells(self.table, Settings(), Path()))
        (cell,) = (c for c in cells if (c.row, c.paper_target) == (self.row, self.paper_target))
        cell = replace(
            cell,
            target=str(settings["model"]),
            surrogates=tuple(map(str, settings["surrogates"])),
            settings=replace(cell.settings, max_queries=settings["max_queries"]),
        )
        known: Any = {"settings": settings, "warnings": self.warnings, "command": self.command}
        return cell, Run(results, summarize_attack(results, settings["max_queries"]) | known)

    def write(self, path: Path) -> None:
        """As JSON with a line for each key and each image, so that a change is easy to read."""
        records = [_record(result) for result in self.results]
        columns = list(dict.fromkeys([*_ALWAYS, *(key for record in records for key in record)]))
        head = {"format_version": self.format_version} | vars(self) | {"columns": columns}
        lines = [f"{json.dumps(k)}: {json.dumps(v)}," for k, v in head.items() if k != "results"]
        rows = (json.dumps([r.get(key) for key in columns], separators=(",", ":")) for r in records)
        text = "\n".join(["{", *lines, '"rows": [', ",\n".join(rows), "]", "}\n"])
        with writing_to(path.parent):
            write_atomically(path, text, in_shared_folder=True)

    @classmethod
    def read(cls, path: Path) -> "Outcomes":
        content = read_json(path)
        try:
            records = (dict(zip(content["columns"], row, strict=True)) for row in content["rows"])
            head = {key: content[key] for key in cls.__dataclass_fields__ if key != "results"}
            outcomes = cls(**head, results=list(map(Result.from_record, records)))
            outcomes._require_sense()
        except (KeyError, TypeError, ValueError, InputError) as error:
            cause = f"it has no {error}" if isinstance(error, KeyError) else brief(error)
            raise InputError(f"--outcomes: {path} is damaged: {cause}") from error
        return outcomes

    def _require_sense(self) -> None:
        for result in self.results:
            is_counted = isinstance(result.queries, int) and result.queries >= 0
            if result.status not in get_args(Status) or not is_counted:
                found = f"the status {result.status!r} after {result.queries!r} queries"
                raise ValueError(f"{result.image} cannot have {found}")
        if len({result.image for result in self.results}) < len(self.results):
            raise ValueError("it has an image twice")
        if not (isinstance(self.finished, int) and 0 <= self.finished <= len(self.results)):
            raise ValueError(f"`finished` is {self.finished!r}, with {len(self.results)} images")
        if self.finished and not str(self.command).startswith("prgf "):
            raise ValueError("it has no command")
        self.as_finished()


def _record(result: Result) -> dict[str, Any]:
    return {
        key: float(f"{value:.{_DIGITS}g}") if isinstance(value, float) else value
        for key, value in result.as_record().items()
        if key not in _LEFT_IN_THE_FOLDER
    }
