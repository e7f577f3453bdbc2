"""The flags of `scripts/benchmark.py`."""

import os
from pathlib import Path

from prgf_tf.cli.benchmark import define_measuring, show_measurements
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError


def main(arguments: list[str]) -> int:
    flag = FlagSet("benchmark", "Measures the manual's figures. Run nothing else beside it.")
    flag.several("cases", "Those that benchmarks/cases.py lists. By default all.")
    flag.text(
        "reference_dir",
        os.environ.get("PRGF_REFERENCE_DIR") or "../shared",
        "The benchmark models and images (docs/reference.md); PRGF_REFERENCE_DIR sets the default.",
    )
    flag.whole("rounds", 5, "How often a timing is repeated beside its yardstick.", 1)
    flag.whole("seeds", 3, "How many seeds the cases that count queries take, from 0.", 1)
    flag.text("baseline_dir", None, "Another checkout, which first_figure and host_time time too.")
    define_measuring(flag)
    flag.parse(arguments)
    if flag.baseline_dir and not Path(flag.baseline_dir, "prgf_tf").is_dir():
        raise InputError(f"--baseline_dir: {flag.baseline_dir} has no folder prgf_tf")

    start_tensorflow(flag)
    from benchmarks.cases import cases_with_reference_files, cases_without_files

    without_files = cases_without_files(flag)
    measurements = without_files | cases_with_reference_files(flag)
    cases = flag.cases or list(measurements)
    if unknown := set(cases) - set(measurements):
        raise InputError(f"--cases={min(unknown)}: expected any of {', '.join(measurements)}")
    if set(cases) - set(without_files) and not Path(flag.reference_dir, "data").is_dir():
        raise InputError(
            f"--reference_dir: {flag.reference_dir} has no benchmark images; "
            f"--cases={','.join(without_files)} need none"
        )
    show_measurements(cases, measurements, flag.output)
    return 0
