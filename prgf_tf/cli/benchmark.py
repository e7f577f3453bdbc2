"""Implements `prgf benchmark`, which describes the user's machine and measures its speed.

The project's own measurements are in `benchmarks/`, outside the package. They share this command's
options and its way of printing.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import ATTACK, INPUTS, OUTPUT, RUNNING, Options, option

# Measures one case, and returns the rows of its table. Each row maps the headings to its cells.
Measurement = Callable[[], Iterable[dict[str, Any]]]

_CASES = ("machine", "device")


@dataclass(frozen=True, kw_only=True)
class BenchmarkOptions(Options):
    """What is measured, and on how much work."""

    cases: Sequence[str] = option(
        (),
        RUNNING,
        "What is measured: machine (the versions) or device (the speed). By default both.",
    )
    number_images: int | None = option(
        None, INPUTS, "Takes fewer images than usual, for a quick look.", lowest=1
    )
    max_queries: int = option(1000, ATTACK, "The budget for each image.", lowest=51)
    output: str | None = option(None, OUTPUT, "A JSON file for the figures.")


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = Flags("benchmark", "Measures speed on this machine. Run nothing else beside it.")
    flags.add(BenchmarkOptions)
    flags.add(DeviceOptions)
    flags.parse(arguments)
    options = flags.build(BenchmarkOptions)
    device = flags.build(DeviceOptions)
    unknown = set(options.cases) - set(_CASES)
    if unknown:
        raise InputError(
            f"--cases={min(unknown)}: expected machine or device. The cases of the manual's "
            "figures run from a checkout, with `python scripts/benchmark.py`"
        )

    start_tensorflow(device.device)
    from prgf_tf.workflows.throughput import describe_machine, measure_device

    measurements: dict[str, Measurement] = {
        "machine": describe_machine,
        "device": lambda: measure_device(options.number_images, options.max_queries, device),
    }
    show_measurements(options.cases or _CASES, measurements, options.output)
    return 0


def show_measurements(
    cases: Collection[str], measurements: Mapping[str, Measurement], output: str | None
) -> None:
    """Measures each of the `cases`, and prints its table.

    If `output` names a file, the figures so far are saved there after each case. An existing file
    is replaced only if it holds an earlier benchmark's figures.
    """
    from prgf_tf.cli.terminal import say, show_table
    from prgf_tf.core.files import json_text, refuse_foreign_file, write_atomically
    from prgf_tf.results.saved_files import json_object

    def holds_figures(content: bytes) -> bool:
        earlier = json_object(content)
        return bool(earlier) and set(earlier) <= set(measurements)

    if output:
        refuse_foreign_file(Path(output), "--output", holds_figures)
    figures = {}
    for case in cases:
        say(f"Measuring: {case}")
        rows = list(measurements[case]())
        figures[case] = rows
        for headings, group in itertools.groupby(rows, key=list):  # a table for each kind of row
            show_table(headings, [_format_cells(row) for row in group])
        if output:
            write_atomically(Path(output), json_text(figures))


def _format_cells(row: dict[str, Any]) -> list[object]:
    return [f"{cell:.2f}" if isinstance(cell, float) else cell for cell in row.values()]
