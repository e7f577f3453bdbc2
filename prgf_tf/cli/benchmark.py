"""`prgf benchmark`, which measures the user's own machine."""

from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.flag_sets import FlagSet, define_device
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError

Measurement = Callable[[], Iterable[dict[str, Any]]]  # gives the rows of a table

CASES = "machine", "device"


def main(arguments: list[str]) -> int:
    flag = FlagSet("benchmark", "Measures speed on this machine. Run nothing else beside it.")
    flag.several("cases", "machine (the versions) or device (the speed). By default both.")
    define_measuring(flag)
    flag.parse(arguments)
    if unknown := set(flag.cases or ()) - set(CASES):
        raise InputError(
            f"--cases={min(unknown)}: expected machine or device. The cases of the manual's "
            "figures run from a checkout, with `python scripts/benchmark.py`"
        )
    start_tensorflow(flag)
    from prgf_tf.throughput import describe_machine, measure_device

    device = flag.build(DeviceOptions)
    measurements: dict[str, Measurement] = {
        "machine": describe_machine,
        "device": lambda: measure_device(flag.number_images, flag.max_queries, device),
    }
    show_measurements(flag.cases or CASES, measurements, flag.output)
    return 0


def define_measuring(flag: FlagSet) -> None:
    flag.whole("number_images", None, "Fewer images than usual, for a quick look.", 1)
    flag.whole("max_queries", 1000, "The budget for each image.", 51)
    flag.text("output", None, "A JSON file for the figures.")
    define_device(flag)


def show_measurements(
    cases: Collection[str], measurements: Mapping[str, Measurement], output: str | None
) -> None:
    """Prints a table for each case, and saves the figures so far to `output`, if it is given."""
    from prgf_tf.cli.terminal import say, show_table
    from prgf_tf.reports.saved_run import json_object
    from prgf_tf.runs.files import json_text, write_atomically
    from prgf_tf.runs.ownership import refuse_foreign_file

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
