"""Rebuilds all tables and verdicts from a folder of outcomes files, without any model or image.

This is what `prgf reproduce --outcomes=FOLDER` does when it is given no table to run. It writes a
short headline table, a page with every verdict and every table, and the figure of queries.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.results.blocks import Table
from prgf_tf.results.rendering import as_markdown, commands_as_markdown
from prgf_tf.workflows.paper import findings, tables
from prgf_tf.workflows.paper.cells import Cell, short_name
from prgf_tf.workflows.paper.claims import CLAIMS
from prgf_tf.workflows.paper.figures import draw_queries_by_success_rate, results_by_cell
from prgf_tf.workflows.paper.findings import ClaimVerdict
from prgf_tf.workflows.paper.outcomes import CellOutcomes, outcomes_files
from prgf_tf.workflows.paper.outputs import as_csv, require_writable, write_output
from prgf_tf.workflows.paper.tables import FinishedCell, FinishedCells

HEADERS = (
    "finding",
    "table",
    "target",
    "method",
    "against",
    "paper's ratio",
    "ratio",
    "cost",
    "cheaper / costlier",
    "verdict",
    "images needed",
)
HEADLINE_HEADERS = (
    "table",
    "target",
    "surrogate",
    "images",
    "RGF",
    "PRGF-GA",
    "ratio",
    "the paper's target",
    "its RGF",
    "its PRGF-GA",
    "its ratio",
)
_STUDY_HEADERS = ("row", "surrogates", "method", "images", *tables.METRIC_HEADERS)


class TableVerdict(NamedTuple):
    """Holds a verdict, and the number of the paper's table that it is from."""

    table: int
    verdict: ClaimVerdict


@dataclass(frozen=True)
class TableStudy:
    """Holds the finished cells of one of the paper's tables on one target, in the order of rows."""

    table: int
    finished: FinishedCells

    @property
    def title(self) -> str:
        first_cell, _ = self.finished[0]
        return f"Table {self.table} on {first_cell.target}"

    @cached_property
    def verdicts(self) -> list[ClaimVerdict]:
        """The verdicts on the paper's claims. Each takes a bootstrap, so they are kept."""
        return findings.judge_claims(self.finished)

    @cached_property
    def headline_row(self) -> dict[str, str] | None:
        """The comparison of PRGF-GA with RGF by `HEADLINE_HEADERS`, or None if there is none."""
        rgf = self._cell_without_data_prior("rgf")
        prgf = self._cell_without_data_prior("prgf_ga")
        if rgf is None or prgf is None:
            return None
        for verdict in self.verdicts:
            if verdict.row == prgf.row and verdict.against_row == rgf.row:
                texts = findings.texts_by_header(verdict)
                return {
                    "table": str(self.table),
                    "target": verdict.target,
                    "surrogate": " + ".join(prgf.surrogates),
                    "images": str(verdict.images),
                    "RGF": f"{verdict.against_cost:.0f}",
                    "PRGF-GA": f"{verdict.cost:.0f}",
                    "ratio": texts["ratio"],
                    "the paper's target": verdict.paper_target,
                    "its RGF": f"{rgf.paper['mean_queries']:.0f}",
                    "its PRGF-GA": f"{prgf.paper['mean_queries']:.0f}",
                    "its ratio": texts["paper's ratio"],
                }
        return None

    def _cell_without_data_prior(self, method: str) -> Cell | None:
        """Returns the study's cell of that method without the data prior, if it has exactly one."""
        cells = [
            cell
            for cell, _ in self.finished
            if cell.settings.method == method and not cell.settings.dataprior
        ]
        return cells[0] if len(cells) == 1 else None

    def markdown(self) -> str:
        """Returns the study's section of the page: a heading, its commands, and its table."""
        commands = dict.fromkeys(str(run.summary["command"]) for _, run in self.finished)
        table_rows = []
        for cell, run in self.finished:
            surrogates = " + ".join(cell.surrogates)
            images = str(run.summary["attacked"])
            metrics = tables.beside_the_paper(cell, run)
            table_rows.append([str(cell.row), surrogates, cell.title, images, *metrics])
        heading = as_markdown([], self.title, level=3)
        table = as_markdown([*tables.warnings(self.finished), Table(_STUDY_HEADERS, table_rows)])
        return "\n".join([heading, commands_as_markdown(list(commands)), table])


def read_studies(folder: Path, warn: Callable[[str], None]) -> list[TableStudy]:
    """Reads the folder's outcomes files, and groups their finished cells by table and target.

    `warn` is told of each file that has results of a run that has not ended.

    Raises:
        InputError: If a file is damaged, or no cell has finished.
    """
    groups: dict[tuple[int, str], list[FinishedCell]] = defaultdict(list)
    for path in outcomes_files(folder):
        outcomes = CellOutcomes.read(path)
        unfinished = len(outcomes.results) - outcomes.finished
        if unfinished:
            warn(f"{path}: {unfinished} images are left out, since their run has not ended")
        if outcomes.finished:
            cell, run = outcomes.as_finished_cell()
            groups[outcomes.table, cell.target].append((_with_display_names(cell), run))
    if not groups:
        raise InputError(f"--outcomes: {folder} holds no finished cell; add --table to run some")

    studies = []
    for table, target in sorted(groups):
        by_row = sorted(groups[table, target], key=lambda cell_and_run: cell_and_run[0].row)
        studies.append(TableStudy(table, by_row))
    return studies


def _with_display_names(cell: Cell) -> Cell:
    surrogates = tuple(_display_name(name) for name in cell.surrogates)
    return replace(cell, target=_display_name(cell.target), surrogates=surrogates)


def _display_name(model: str) -> str:
    """Returns a model's short name, which for one on Hugging Face also leaves out its owner."""
    if model.startswith("hf://"):
        return model.rpartition("/")[2]
    return short_name(model)


def collect_verdicts(studies: Sequence[TableStudy]) -> list[TableVerdict]:
    """Returns the verdicts of all studies, in the order of `CLAIMS`."""
    collected = []
    for study in studies:
        collected += [TableVerdict(study.table, verdict) for verdict in study.verdicts]
    claims = list(CLAIMS)
    return sorted(collected, key=lambda entry: claims.index(entry.verdict.finding))


def headline(studies: Sequence[TableStudy]) -> list[list[str]]:
    """Returns a row of `HEADLINE_HEADERS` for each target, from its first study that has one."""
    rows_by_target: dict[str, list[str]] = {}
    for study in studies:
        texts = study.headline_row
        if texts is not None and texts["target"] not in rows_by_target:
            rows_by_target[texts["target"]] = [texts[header] for header in HEADLINE_HEADERS]
    return list(rows_by_target.values())


def rows(verdicts: Sequence[TableVerdict]) -> list[list[str]]:
    """Returns a row for each verdict, with a text for each of the `HEADERS`."""
    table_rows = []
    for table, verdict in verdicts:
        texts = findings.texts_by_header(verdict) | {"table": str(table)}
        table_rows.append([texts[header] for header in HEADERS])
    return table_rows


def tally(verdicts: Sequence[TableVerdict]) -> list[str]:
    """Returns a line for each claim that counts its verdicts over all tables."""
    return findings.tally([entry.verdict for entry in verdicts])


def write_verdicts(
    folder: Path, studies: Sequence[TableStudy], verdicts: Sequence[TableVerdict]
) -> list[Path]:
    """Writes the headline, the page, the CSV and the figure, and returns their paths."""
    headline_path = folder / "headline.md"
    page_path = folder / "verdicts.md"
    csv_path = folder / "verdicts.csv"
    figure_path = folder / "figure_queries.png"
    paths = [headline_path, page_path, csv_path, figure_path]
    require_writable(folder, [path.name for path in (*paths, figure_path.with_suffix(".csv"))])

    write_output(headline_path, as_markdown([Table(HEADLINE_HEADERS, headline(studies))]))
    write_output(page_path, _page(studies, verdicts))
    records = [{"table": table, **asdict(verdict)} for table, verdict in verdicts]
    write_output(csv_path, as_csv(records))
    results_by_panel = {study.title: results_by_cell(study.finished) for study in studies}
    draw_queries_by_success_rate(figure_path, "Queries by success rate", results_by_panel)
    return paths


def _page(studies: Sequence[TableStudy], verdicts: Sequence[TableVerdict]) -> str:
    sections = [
        "## Verdicts\n",
        "".join(f"- {line}\n" for line in tally(verdicts)),
        as_markdown([findings.LEGEND, Table(HEADERS, rows(verdicts))]),
        "## Tables\n",
        f"{tables.LEGEND}\n",
        *(study.markdown() for study in studies),
    ]
    return "\n".join(sections)
