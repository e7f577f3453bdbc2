"""The cells of the paper's tables, and their counterparts on other models."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.engine.settings import Settings

FIGURES = ("success_rate", "mean_queries", "median_queries")
IMAGES_HOME = "the `images` folder of github.com/prior-guided-rgf/Prior-Guided-RGF"
# The paper's surrogates, by the place in --surrogates of the model that stands in for each.
SURROGATE_PLACES = {"resnet-v2-152": 0, "wrn-34-10": 0, "inception-v4": 1, "inception-resnet-v2": 2}


@dataclass(frozen=True)
class Cell:
    """One run: a method against a target. `paper` has the paper's `FIGURES`, if it has the row."""

    row: int
    dataset: str
    paper_target: str
    target: str
    surrogates: tuple[str, ...]
    settings: Settings
    paper: dict[str, float]

    @property
    def title(self) -> str:
        return method_title(self.settings, len(self.surrogates))

    @property
    def title_with_surrogates(self) -> str:
        guides = " + ".join(map(short_name, self.surrogates))
        return f"{self.title} ({guides})" if guides else self.title


def method_title(settings: Settings, surrogates: int = 1) -> str:
    title = settings.attack.title
    if settings.attack.name.endswith("_fixed"):
        title = title.replace("fixed ", "") + f"={settings.fixed_const:g}"
    if settings.attack.name == "bandits":
        return "Bandits-TD" if settings.dataprior else "Bandits-T"
    if settings.dataprior:
        title += ", data prior"
    return f"{title}, {settings.combine}" if surrogates > 1 else title


def short_name(model: str) -> str:
    """A file's name without its folder and extension; any other model without its credentials."""
    model = without_secrets(model)
    return Path(model).stem if model.endswith((".keras", ".h5", ".toml")) else model


def file_name_for(model: str) -> str:
    return re.sub(r"\W+", "-", short_name(model))[-40:]


def paper_cells(table: int, base: Settings, cifar10_dir: Path) -> list[Cell]:
    """Every cell of a table, with the paper's models and settings over `base`."""
    with Path(__file__).with_name("paper_tables.csv").open(encoding="utf-8") as file:
        records = [record for record in csv.DictReader(file) if record["table"] == str(table)]
    targets = len({record["target"] for record in records})
    return [_cell(r, 1 + index // targets, base, cifar10_dir) for index, r in enumerate(records)]


def _cell(record: dict[str, str], row: int, base: Settings, cifar10_dir: Path) -> Cell:
    def model(name: str) -> str:
        return str(cifar10_dir / f"{name}.keras") if record["dataset"] == "cifar10" else name

    settings = replace(
        base,
        method=record["method"],
        norm=record["norm"],
        preset=record["dataset"],
        combine=record["combine"] or base.combine,
        fixed_const=float(record["fixed_const"] or base.fixed_const),
        dataprior=record["dataprior"] == "true",
    )
    paper = {key: float(record[key]) for key in FIGURES[1:]}
    return Cell(
        row=row,
        dataset=record["dataset"],
        paper_target=record["target"],
        target=model(record["target"]),
        surrogates=tuple(model(name) for name in record["surrogates"].split("+") if name),
        settings=settings,
        paper={"success_rate": float(record["success_percent"]) / 100, **paper},
    )


def with_further_rows(cells: list[Cell]) -> list[Cell]:
    """Table 2 goes on with the average of three surrogates, which the paper leaves out."""
    of_three = [cell for cell in cells if len(cell.surrogates) == 3]
    added = len({cell.row for cell in of_three})
    return cells + [
        replace(c, row=c.row + added, settings=replace(c.settings, combine="average"), paper={})
        for c in of_three
    ]


def select(cells: list[Cell], rows: Sequence[str], targets: Sequence[str]) -> list[Cell]:
    """`rows` are row numbers or methods. A row that the paper lacks is taken only by number."""
    for flag, chosen, known in (
        ("rows", rows, [key for c in cells for key in (str(c.row), c.settings.attack.name)]),
        ("targets", targets, [cell.paper_target for cell in cells]),
    ):
        if unknown := [name for name in chosen if name not in known]:
            listed = ", ".join(dict.fromkeys(known))
            raise InputError(f"--{flag}: this table has no {unknown[0]}; it has {listed}")
    return [
        cell
        for cell in cells
        if (str(cell.row) in rows or (cell.paper and (not rows or cell.settings.method in rows)))
        and (not targets or cell.paper_target in targets)
    ]


def carries_main_findings(cell: Cell) -> bool:
    """Tells whether a cell is RGF, or PRGF with its optimal coefficient, without the data prior."""
    return cell.settings.method in ("rgf", "prgf_bs", "prgf_ga") and not cell.settings.dataprior


def substitute(cell: Cell, target: str | None, surrogates: Sequence[str]) -> Cell | None:
    """`cell` on other models, or None where it needs more surrogates than were given."""
    if target:
        cell = replace(cell, target=target, settings=replace(cell.settings, preset=None))
    if not (target or surrogates):
        return cell
    slots = [SURROGATE_PLACES[short_name(name)] for name in cell.surrogates]
    if any(slot >= len(surrogates) for slot in slots):
        return None
    return replace(cell, surrogates=tuple(surrogates[slot] for slot in slots))
