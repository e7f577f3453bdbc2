"""Our figures beside the paper's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.paper.cells import FIGURES, Cell, short_name
from prgf_tf.paper.outputs import write_formats
from prgf_tf.reports.saved_run import Run
from prgf_tf.reports.statistics import describe, format_figure

HEADERS = ("target", "surrogates", "method", "success", "paper", "mean", "paper", "median", "paper")
Finished = Sequence[tuple[Cell, Run]]
_LEGEND = (
    "Mean and median are queries over successes. Brackets hold our 95% interval; ✓ marks a value "
    "of the paper that lies in it, and ✗ one that does not."
)


def caption(table: int, finished: Finished, other_models: bool, legend: str = _LEGEND) -> list[str]:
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
    warnings = dict.fromkeys(w for _, run in finished for w in run.summary["warnings"])
    errors = sum(run.summary["errors"] for _, run in finished)
    return [
        title,
        f"{settings['number_images']} images from {settings['input_dir']}; {settings['norm']}, "
        f"preset {settings['preset']}, at most {settings['max_queries']} queries, seed "
        f"{settings['seed']}. {legend}",
        *(f"Warning: {warning}." for warning in warnings),
        *([f"Warning: {errors} attacks ended in an error and are left out."] if errors else []),
    ]


def rows(finished: Finished) -> list[list[str]]:
    def pair(cell: Cell, run: Run, key: str) -> list[str]:
        mark = "✓" if _contains(run, cell, key) else "✗"
        return [describe(run.summary, key), f"{format_figure(key, cell.paper[key])} {mark}"]

    return [
        [
            short_name(run.summary["settings"]["model"]),
            " + ".join(map(short_name, cell.surrogates)),
            cell.title,
            *(text for key in FIGURES for text in pair(cell, run, key)),
        ]
        for cell, run in finished
    ]


def write_table(stem: Path, table: int, finished: Finished, other_models: bool) -> None:
    records = [_record(cell, run, other_models) for cell, run in finished]
    write_formats(stem, caption(table, finished, other_models), HEADERS, rows(finished), records)


def _contains(run: Run, cell: Cell, key: str) -> bool:
    interval = run.summary[f"{key}_interval"]
    return interval is not None and interval[0] <= cell.paper[key] <= interval[1]


def _record(cell: Cell, run: Run, other_models: bool) -> dict[str, Any]:
    settings = run.summary["settings"]
    record = {
        "row": cell.row,
        "target": settings["model"],
        "surrogates": "+".join(cell.surrogates),
        **{key: settings[key] for key in ("norm", "method", "combine", "fixed_const", "dataprior")},
        "paper_target": cell.paper_target,
        "paper_models": not other_models,
        "attacked": run.summary["attacked"],
    }
    for key in FIGURES:
        low, high = run.summary[f"{key}_interval"] or (None, None)
        record |= {
            key: run.summary[key],
            f"{key}_low": low,
            f"{key}_high": high,
            f"paper_{key}": cell.paper[key],
            f"paper_{key}_in_interval": _contains(run, cell, key),
        }
    return record | {"folder": str(run.folder)}
