"""Defines the cells of the paper's tables, selects among them, and moves them to other models.

A cell is one method against one target. `paper_tables.csv` has a line for each, with its settings
and the figures that the paper reports. A table's rows are its methods, and its columns its targets.
"""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.engine.settings import Settings

# The paper reports these for each cell. The names are also keys of a run's summary.
METRICS = ("success_rate", "mean_queries", "median_queries")
IMAGES_HOME = "the `images` folder of github.com/prior-guided-rgf/Prior-Guided-RGF"
# For each of the paper's surrogates, this is the position in --surrogates of its replacement.
SURROGATE_POSITIONS = {
    "resnet-v2-152": 0,
    "wrn-34-10": 0,
    "inception-v4": 1,
    "inception-resnet-v2": 2,
}

_PAPER_TABLES = Path(__file__).with_name("paper_tables.csv")
# A model's part of a file name is cut to this many characters. Its end tells the most.
_MAX_FILE_NAME_PART = 40


@dataclass(frozen=True)
class Cell:
    """Describes one run of a table: a method against a target.

    Attributes:
        row: The number of the table's row, from 1.
        dataset: "imagenet" or "cifar10".
        paper_target: The paper's name for the target of this column.
        target: The model that is attacked, which may be another than the paper's.
        surrogates: The models that give the transfer prior. Some methods have none.
        settings: The attack's settings.
        paper: The paper's value of each of the `METRICS`. It is empty for a row that we have added.
    """

    row: int
    dataset: str
    paper_target: str
    target: str
    surrogates: tuple[str, ...]
    settings: Settings
    paper: dict[str, float]

    @property
    def title(self) -> str:
        """The method's name in a table, such as "PRGF-BS, λ=0.05" or "RGF, data prior"."""
        settings = self.settings
        if settings.attack.name == "bandits":
            return "Bandits-TD" if settings.dataprior else "Bandits-T"
        title = settings.attack.title
        if settings.attack.name.endswith("_fixed"):
            title = title.replace("fixed ", "") + f"={settings.fixed_const:g}"
        if settings.dataprior:
            title += ", data prior"
        if len(self.surrogates) > 1:
            title += f", {settings.combine}"
        return title

    @property
    def title_with_surrogates(self) -> str:
        """The title, followed by the names of any surrogates in brackets."""
        names = " + ".join(short_name(surrogate) for surrogate in self.surrogates)
        return f"{self.title} ({names})" if names else self.title


def short_name(model: str) -> str:
    """Returns a model's name without credentials, and a file's also without folder or extension."""
    name = without_secrets(model)
    if name.endswith((".keras", ".h5", ".toml")):
        return Path(name).stem
    return name


def file_name_for(model: str) -> str:
    """Returns a short form of a model's name that can be part of a file's name."""
    return re.sub(r"\W+", "-", short_name(model))[-_MAX_FILE_NAME_PART:]


def paper_cells(table: int, base: Settings, cifar10_dir: Path) -> list[Cell]:
    """Returns every cell of one of the paper's tables, row by row.

    Args:
        table: The number of the table.
        base: The settings that the table leaves open, such as the budget and the seed.
        cifar10_dir: The folder of the CIFAR-10 models, which the user has to train.
    """
    with _PAPER_TABLES.open(encoding="utf-8") as file:
        records = [record for record in csv.DictReader(file) if record["table"] == str(table)]
    columns = len({record["target"] for record in records})
    cells = []
    for index, record in enumerate(records):
        row = 1 + index // columns
        cells.append(_cell_from_record(record, row, base, cifar10_dir))
    return cells


def _cell_from_record(record: dict[str, str], row: int, base: Settings, cifar10_dir: Path) -> Cell:
    def model_source(name: str) -> str:
        if record["dataset"] == "cifar10":
            return str(cifar10_dir / f"{name}.keras")
        return name

    settings = replace(
        base,
        method=record["method"],
        norm=record["norm"],
        preset=record["dataset"],
        combine=record["combine"] if record["combine"] else base.combine,
        fixed_const=float(record["fixed_const"] if record["fixed_const"] else base.fixed_const),
        dataprior=record["dataprior"] == "true",
    )
    surrogates = record["surrogates"].split("+") if record["surrogates"] else []
    return Cell(
        row=row,
        dataset=record["dataset"],
        paper_target=record["target"],
        target=model_source(record["target"]),
        surrogates=tuple(model_source(name) for name in surrogates),
        settings=settings,
        paper={
            "success_rate": float(record["success_percent"]) / 100,
            "mean_queries": float(record["mean_queries"]),
            "median_queries": float(record["median_queries"]),
        },
    )


def with_added_rows(cells: list[Cell]) -> list[Cell]:
    """Returns a table's cells, followed by those of the rows that we add to it.

    Only Table 2 gets any. It ends with the projection onto three surrogates, and the added rows
    average the same three, which the paper leaves out.
    """
    with_three_surrogates = [cell for cell in cells if len(cell.surrogates) == 3]
    row_offset = len({cell.row for cell in with_three_surrogates})
    added = []
    for cell in with_three_surrogates:
        settings = replace(cell.settings, combine="average")
        added.append(replace(cell, row=cell.row + row_offset, settings=settings, paper={}))
    return cells + added


def select(cells: list[Cell], rows: Sequence[str], targets: Sequence[str]) -> list[Cell]:
    """Returns the cells that `--rows` and `--targets` choose.

    Args:
        cells: All cells of a table.
        rows: Numbers of rows or names of methods. If it is empty, all of the paper's rows are
            taken. A row that the paper lacks is only taken by its number.
        targets: The paper's names of targets. If it is empty, all are taken.

    Raises:
        InputError: If the table has no such row or target.
    """
    known_rows = []
    for cell in cells:
        known_rows += [str(cell.row), cell.settings.attack.name]
    _require_known("rows", rows, known_rows)
    _require_known("targets", targets, [cell.paper_target for cell in cells])

    def is_chosen(cell: Cell) -> bool:
        if targets and cell.paper_target not in targets:
            return False
        if str(cell.row) in rows:
            return True
        return bool(cell.paper) and (not rows or cell.settings.method in rows)

    return [cell for cell in cells if is_chosen(cell)]


def _require_known(flag: str, chosen: Sequence[str], known: Sequence[str]) -> None:
    for name in chosen:
        if name not in known:
            listed = ", ".join(dict.fromkeys(known))
            raise InputError(f"--{flag}: this table has no {name}; it has {listed}")


def carries_main_findings(cell: Cell) -> bool:
    """Tells whether a cell is RGF, or PRGF with its optimal coefficient, without the data prior."""
    return cell.settings.method in ("rgf", "prgf_bs", "prgf_ga") and not cell.settings.dataprior


def substitute(cell: Cell, target: str | None, surrogates: Sequence[str]) -> Cell | None:
    """Returns the cell on the user's models, or None if it needs more surrogates than were given.

    Another target never keeps the paper's surrogates, or the preset of the paper's data set.
    """
    if not target and not surrogates:
        return cell
    if target:
        cell = replace(cell, target=target, settings=replace(cell.settings, preset=None))
    positions = [SURROGATE_POSITIONS[short_name(name)] for name in cell.surrogates]
    if any(position >= len(surrogates) for position in positions):
        return None
    return replace(cell, surrogates=tuple(surrogates[position] for position in positions))
