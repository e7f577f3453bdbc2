"""One page with the verdicts and the tables of a folder of kept outcomes."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.results.attack.run import Run
from prgf_tf.results.blocks import Table
from prgf_tf.results.rendering import as_markdown, commands_as_markdown
from prgf_tf.workflows.paper import findings, formats, tables
from prgf_tf.workflows.paper.cells import Cell, short_name
from prgf_tf.workflows.paper.claims import CLAIMS
from prgf_tf.workflows.paper.figures import queries_by_success_rate, results_by_cell
from prgf_tf.workflows.paper.findings import ClaimVerdict
from prgf_tf.workflows.paper.outcomes import Outcomes, files_in
from prgf_tf.workflows.paper.outputs import check_room, write_output

HEADERS = (
    *("finding", "table", "target", "method", "against", "paper's ratio", "ratio", "cost"),
    *("cheaper / costlier", "verdict", "images needed"),
)
_TABLE_HEADERS = "row", "surrogates", "method", "images", *tables.HEADERS[3:]
HEADLINE_HEADERS = (
    *("table", "target", "surrogate", "images", "RGF", "PRGF-GA", "ratio"),
    *("the paper's target", "its RGF", "its PRGF-GA", "its ratio"),
)
_FILES = "headline.md", "verdicts.md", "verdicts.csv", "figure_queries.png", "figure_queries.csv"
Judged = list[tuple[int, ClaimVerdict]]  # each with the number of its table


@dataclass(frozen=True)
class Study:
    """One of the paper's tables on one target."""

    table: int
    finished: tables.Finished

    @property
    def title(self) -> str:
        return f"Table {self.table} on {self.finished[0][0].target}"

    def markdown(self) -> str:
        summaries = [run.summary for _, run in self.finished]
        commands = list(dict.fromkeys(summary["command"] for summary in summaries))
        rows = [
            [
                *(str(cell.row), " + ".join(cell.surrogates), cell.title),
                *(str(run.summary["attacked"]), *tables.beside_the_paper(cell, run)),
            ]
            for cell, run in self.finished
        ]
        table = as_markdown([*tables.warnings(self.finished), Table(_TABLE_HEADERS, rows)])
        heading = as_markdown([], self.title, level=3)
        return "\n".join([heading, commands_as_markdown(list(map(str, commands))), table])


def read_studies(folder: Path, warn: Callable[[str], None]) -> list[Study]:
    groups: dict[tuple[int, str], list[tuple[Cell, Run]]] = defaultdict(list)
    for path in files_in(folder):
        outcomes = Outcomes.read(path)
        if unfinished := len(outcomes.results) - outcomes.finished:
            warn(f"{path}: {unfinished} images are left out, since their run has not ended")
        if outcomes.finished:
            cell, run = outcomes.as_finished()
            target, *surrogates = map(_without_owner, (cell.target, *cell.surrogates))
            named = replace(cell, target=target, surrogates=tuple(surrogates))
            groups[outcomes.table, cell.target].append((named, run))
    if not groups:
        raise InputError(f"--outcomes: {folder} holds no finished cell; add --table to run some")
    return [
        Study(table, sorted(groups[table, target], key=lambda pair: pair[0].row))
        for table, target in sorted(groups)
    ]


def _without_owner(model: str) -> str:
    return model.rpartition("/")[2] if model.startswith("hf://") else short_name(model)


def judge(studies: Sequence[Study]) -> Judged:
    """In the order of the claims."""
    found = [(study.table, each) for study in studies for each in findings.judge(study.finished)]
    return sorted(found, key=lambda pair: list(CLAIMS).index(pair[1].finding))


def _texts_by_header(verdict: ClaimVerdict) -> dict[str, str]:
    return dict(zip(findings.HEADERS, findings.rows([verdict])[0], strict=True))


def rows(judged: Judged) -> list[list[str]]:
    def row(table: int, verdict: ClaimVerdict) -> list[str]:
        texts = _texts_by_header(verdict) | {"table": str(table)}
        return [texts[header] for header in HEADERS]

    return [row(*pair) for pair in judged]


def headline(studies: Sequence[Study]) -> list[list[str]]:
    """Returns RGF and PRGF-GA beside the paper's, for each target in the first table with both."""
    by_target: dict[str, list[str]] = {}
    for study in studies:
        pair = [
            (cell, run)
            for cell, run in study.finished
            if cell.settings.method in ("rgf", "prgf_ga") and not cell.settings.dataprior
        ]
        if len(pair) != 2 or pair[0][0].settings.method != "rgf":
            continue
        (rgf, _), (prgf, _) = pair
        for verdict in findings.judge(pair):
            texts = _texts_by_header(verdict)
            ours = [f"{cost:.0f}" for cost in (verdict.against_cost, verdict.cost)]
            theirs = [f"{cell.paper['mean_queries']:.0f}" for cell in (rgf, prgf)]
            setting = [str(study.table), verdict.target, *prgf.surrogates, str(verdict.images)]
            row = [*setting, *ours, texts["ratio"]]
            by_target.setdefault(
                verdict.target, [*row, verdict.paper_target, *theirs, texts["paper's ratio"]]
            )
    return list(by_target.values())


def tally(judged: Judged) -> list[str]:
    return findings.tally([verdict for _, verdict in judged])


def write(folder: Path, studies: Sequence[Study], judged: Judged) -> list[Path]:
    check_room(folder, _FILES)
    opening, page, records, figure, _ = (folder / name for name in _FILES)
    write_output(opening, as_markdown([Table(HEADLINE_HEADERS, headline(studies))]))
    sections = [
        "## Verdicts\n",
        "".join(f"- {line}\n" for line in tally(judged)),
        as_markdown([findings.LEGEND, Table(HEADERS, rows(judged))]),
        "## Tables\n",
        f"{tables.LEGEND}\n",
        *(study.markdown() for study in studies),
    ]
    write_output(page, "\n".join(sections))
    lines = [{"table": table, **asdict(verdict)} for table, verdict in judged]
    write_output(records, formats.comma_separated(lines))
    curves = {study.title: results_by_cell(study.finished) for study in studies}
    queries_by_success_rate(figure, "Queries by success rate", curves)
    return [opening, page, records, figure]
