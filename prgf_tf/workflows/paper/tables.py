"""Sets our success rates and queries beside the paper's, in the form of one of its tables.

Each of our figures has its 95% interval, and the paper's value is marked by whether it lies in it.
"""

from collections.abc import Sequence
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
from prgf_tf.results.summaries import Interval
from prgf_tf.workflows.paper.cells import METRICS, Cell, short_name
from prgf_tf.workflows.paper.outputs import write_in_all_formats

FinishedCell = tuple[Cell, Run]
FinishedCells = Sequence[FinishedCell]

# These are the headers of the texts that `beside_the_paper` returns.
METRIC_HEADERS = ("success", "paper", "mean", "paper", "median", "paper")
HEADERS = ("target", "surrogates", "method", *METRIC_HEADERS)
LEGEND = (
    "Mean and median are queries over successes. Brackets hold our 95% interval; ✓ marks a value "
    "of the paper that lies in it, and ✗ one that does not. The interval of a mean needs "
    f"{FEWEST_FOR_MEAN} successes, and that of a median {FEWEST_FOR_MEDIAN}."
)

# The CSV has a column for each of these settings of a run.
_SETTINGS_IN_CSV = ("norm", "method", "combine", "fixed_const", "dataprior")


def write_table(stem: Path, table: int, finished: FinishedCells, other_models: bool) -> None:
    """Writes the table as Markdown, LaTeX and CSV.

    Args:
        stem: The path of the three files, without an extension.
        table: The number of the paper's table.
        finished: The cells that have run so far, each with its run. There is at least one.
        other_models: Whether the user has replaced the paper's target or surrogates.
    """
    records = [_csv_record(cell, run, other_models) for cell, run in finished]
    paragraphs = caption(table, finished, other_models)
    write_in_all_formats(stem, paragraphs, HEADERS, rows(finished), records)


def caption(
    table: int, finished: FinishedCells, other_models: bool, legend: str = LEGEND
) -> list[str]:
    """Returns the paragraphs above a table: its title, its setting with `legend`, and warnings."""
    first_cell, first_run = finished[0]
    if other_models:
        paper_targets = ", ".join(dict.fromkeys(cell.paper_target for cell, _ in finished))
        title = (
            f"The design of Table {table} on other models than the paper's. The paper's values "
            f"are for its own {paper_targets}, surrogates and images, and are only for orientation."
        )
    elif first_cell.dataset == "cifar10":
        title = f"Table {table}, with the paper's architectures but weights trained anew."
    else:
        title = f"Table {table}, with the paper's models."
    settings = first_run.summary["settings"]
    setting = (
        f"{settings['number_images']} images from {settings['input_dir']}; {settings['norm']}, "
        f"preset {settings['preset']}, at most {settings['max_queries']} queries, seed "
        f"{settings['seed']}."
    )
    return [title, f"{setting} {legend}", *warnings(finished)]


def warnings(finished: FinishedCells) -> list[str]:
    """Returns each distinct warning of the runs, and one more if any attack ended in an error."""
    messages = []
    for _, run in finished:
        messages += run.summary["warnings"]
    paragraphs = [f"Warning: {message}." for message in dict.fromkeys(messages)]
    errors = sum(run.summary["errors"] for _, run in finished)
    if errors:
        paragraphs.append(f"Warning: {errors} attacks ended in an error and are left out.")
    return paragraphs


def rows(finished: FinishedCells) -> list[list[str]]:
    """Returns a row for each cell, with a text for each of the `HEADERS`."""
    table = []
    for cell, run in finished:
        target = short_name(run.summary["settings"]["model"])
        surrogates = " + ".join(short_name(name) for name in cell.surrogates)
        table.append([target, surrogates, cell.title, *beside_the_paper(cell, run)])
    return table


def beside_the_paper(cell: Cell, run: Run) -> list[str]:
    """Returns two texts for each of the `METRICS`: our figure, and the paper's with its mark."""
    texts = []
    for metric in METRICS:
        texts += [describe_figure(run.summary, metric), _marked_paper_value(cell, run, metric)]
    return texts


def _marked_paper_value(cell: Cell, run: Run, metric: str) -> str:
    if not cell.paper:
        return ""
    value = format_figure(metric, cell.paper[metric])
    is_inside = _is_paper_in_interval(cell, run, metric)
    if is_inside is None:
        return value
    return f"{value} ✓" if is_inside else f"{value} ✗"


def _is_paper_in_interval(cell: Cell, run: Run, metric: str) -> bool | None:
    """Returns whether the paper's value lies in our interval, or None if either is missing."""
    _, interval = run.figure(metric)
    if not interval or not cell.paper:
        return None
    low, high = interval
    return low <= cell.paper[metric] <= high


def _csv_record(cell: Cell, run: Run, other_models: bool) -> dict[str, Any]:
    settings = run.summary["settings"]
    record = {
        "row": cell.row,
        "target": settings["model"],
        "surrogates": "+".join(without_secrets(name) for name in cell.surrogates),
        **{key: settings[key] for key in _SETTINGS_IN_CSV},
        "paper_target": cell.paper_target,
        "paper_models": not other_models,
        "attacked": run.summary["attacked"],
    }
    for metric in METRICS:
        value, interval = run.figure(metric)
        low, high = interval_ends(interval)
        record[metric] = value
        record[f"{metric}_low"] = low
        record[f"{metric}_high"] = high
        record[f"paper_{metric}"] = cell.paper.get(metric)
        record[f"paper_{metric}_in_interval"] = _is_paper_in_interval(cell, run, metric)
    record["folder"] = str(run.folder)
    return record


def interval_ends(interval: Interval) -> tuple[float | None, float | None]:
    """Returns the two ends of an interval for two columns. Both are None if there is none."""
    if not interval:
        return None, None
    low, high = interval
    return low, high
