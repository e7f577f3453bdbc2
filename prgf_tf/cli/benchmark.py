"""`prgf benchmark`, which measures the user's own machine."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import ATTACK, INPUTS, OUTPUT, RUNNING, Options, option

Measurement = Callable[[], Iterable[dict[str, Any]]]  # gives the rows of a table

CASES = "machine", "device"


@dataclass(frozen=True, kw_only=True)
class BenchmarkOptions(Options):
    """What is measured, and on how much work."""

    cases: Sequence[str] = option(
        (), RUNNING, "machine (the versions) or device (the speed). By default both."
    )
    number_images: int | None = option(
        None, INPUTS, "Fewer images than usual, for a quick look.", lowest=1
    )
    max_queries: int = option(1000, ATTACK, "The budget for each image.", lowest=51)
    output: str | None = option(None, OUTPUT, "A JSON file for the figures.")


def main(arguments: list[str]) -> int:
    flags = Flags("benchmark", "Measures speed on this machine. Run nothing else beside it.")
    flags.add(BenchmarkOptions)
    flags.add(DeviceOptions)
    flags.parse(arguments)
    asked, device = flags.build(BenchmarkOptions), flags.build(DeviceOptions)
    if unknown := set(asked.cases) - set(CASES):
        raise InputError(
            f"--cases={min(unknown)}: expected machine or device. The cases of the manual's "
            "figures run from a checkout, with `python scripts/benchmark.py`"
        )
    start_tensorflow(device.device)
    from prgf_tf.workflows.throughput import describe_machine, measure_device

    measurements: dict[str, Measurement] = {
        "machine": describe_machine,
        "device": lambda: measure_device(asked.number_images, asked.max_queries, device),
    }
    show_measurements(asked.cases or CASES, measurements, asked.output)
    return 0


def show_measurements(
    cases: Collection[str], measurements: Mapping[str, Measurement], output: str | None
) -> None:
    """Prints a table for each case, and saves the figures so far to `output`, if it is given."""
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
        figures[case] = records = list(measurements[case]())
        rows = [[f"{v:.2f}" if isinstance(v, float) else v for v in r.values()] for r in records]
        show_table(list(records[0]), rows)
        if output:
            write_atomically(Path(output), json_text(figures))
