"""Our figures beside the paper's."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from prgf_tf.core.credentials import without_secrets
from prgf_tf.results.attack.run import Run
from prgf_tf.results.statistics import (
    FEWEST_FOR_MEAN,
    FEWEST_FOR_MEDIAN,
    describe_figure,
    format_figure,
)
from prgf_tf.workflows.paper.cells import FIGURES, Cell, short_name
from prgf_tf.workflows.paper.outputs import write_formats

HEADERS = ("target", "surrogates", "method", "success", "paper", "mean", "paper", "median", "paper")
Finished = Sequence[tuple[Cell, Run]]
LEGEND = (
    "Mean and median are queries over successes. Brackets hold our 95% interval; ✓ marks a value "
    "of the paper that lies in it, and ✗ one that does not. The interval of a mean needs "
    f"{FEWEST_FOR_MEAN} successes, and that of a median {FEWEST_FOR_MEDIAN}."
)


def caption(table: int, finished: Finished, other_models: bool, legend: str = LEGEND) -> list[str]:
    cell, run = finished[0]
    settings = run.summary["settings"]
    if other_models:
        columns = ", ".join(dict.fromkeys(cell.paper_target for cell, _ in finished))
        title = (
            f"The design of Table {table} on other models than the paper's. The paper's values "
            f"are for its own {columns}, surrogates and images, and are only for orientation."
        )
    elif cell.dataset == "cifar10":
        title = f"Table {table}, with the paper's architectures but weights trained anew."
    else:
        title = f"Table {table}, with the paper's models."
    return [
        title,
        f"{settings['number_images']} images from {settings['input_dir']}; {settings['norm']}, "
        f"preset {settings['preset']}, at most {settings['max_queries']} queries, seed "
        f"{settings['seed']}. {legend}",
        *warnings(finished),
    ]


def warnings(finished: Finished) -> list[str]:
    messages = dict.fromkeys(w for _, run in finished for w in run.summary["warnings"])
    errors = sum(run.summary["errors"] for _, run in finished)
    return [
        *(f"Warning: {message}." for message in messages),
        *([f"Warning: {errors} attacks ended in an error and are left out."] if errors else []),
    ]


def rows(finished: Finished) -> list[list[str]]:
    return [
        [
            short_name(run.summary["settings"]["model"]),
            " + ".join(map(short_name, cell.surrogates)),
            cell.title,
            *beside_the_paper(cell, run),
        ]
        for cell, run in finished
    ]


def beside_the_paper(cell: Cell, run: Run) -> Iterator[str]:
    for key in FIGURES:
        yield describe_figure(run.summary, key)
        mark = {True: " ✓", False: " ✗", None: ""}[_contains(run, cell, key)]
        yield format_figure(key, cell.paper[key]) + mark if cell.paper else ""


def write_table(stem: Path, table: int, finished: Finished, other_models: bool) -> None:
    records = [_record(cell, run, other_models) for cell, run in finished]
    write_formats(stem, caption(table, finished, other_models), HEADERS, rows(finished), records)


def _contains(run: Run, cell: Cell, key: str) -> bool | None:
    _, interval = run.figure(key)
    return interval[0] <= cell.paper[key] <= interval[1] if interval and cell.paper else None


def _record(cell: Cell, run: Run, other_models: bool) -> dict[str, Any]:
    settings = run.summary["settings"]
    record = {
        "row": cell.row,
        "target": settings["model"],
        "surrogates": "+".join(map(without_secrets, cell.surrogates)),
        **{key: settings[key] for key in ("norm", "method", "combine", "fixed_const", "dataprior")},
        "paper_target": cell.paper_target,
        "paper_models": not other_models,
        "attacked": run.summary["attacked"],
    }
    for key in FIGURES:
        value, interval = run.figure(key)
        low, high = interval or (None, None)
        record |= {
            key: value,
            f"{key}_low": low,
            f"{key}_high": high,
            f"paper_{key}": cell.paper.get(key),
            f"paper_{key}_in_interval": _contains(run, cell, key),
        }
    return record | {"folder": str(run.folder)}
