"""Implements `scripts/benchmark.py`, which runs the chosen cases and prints a table for each."""

from benchmarks.options import CaseOptions
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.benchmark import show_measurements
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = Flags("benchmark", "Measures the manual's figures. Run nothing else beside it.")
    cases_help = "The cases to run, as benchmarks/cases.py names them. By default all are run."
    flags.add(CaseOptions, help_texts={"cases": cases_help})
    flags.add(DeviceOptions)
    flags.parse(arguments)
    options = flags.build(CaseOptions)
    device = flags.build(DeviceOptions)

    # The cases import TensorFlow, which must be set up first and which `--help` does not need.
    start_tensorflow(device.device)
    from benchmarks.cases import cases_with_reference_files, cases_without_files

    without_files = cases_without_files(options, device)
    measurements = without_files | cases_with_reference_files(options, device)
    cases = options.cases or list(measurements)

    unknown = set(cases) - set(measurements)
    if unknown:
        raise InputError(f"--cases={min(unknown)}: expected any of {', '.join(measurements)}")
    needs_files = any(case not in without_files for case in cases)
    if needs_files and not (options.reference / "data").is_dir():
        raise InputError(
            f"--reference_dir: {options.reference} has no benchmark images; "
            f"--cases={','.join(without_files)} need none"
        )
    show_measurements(cases, measurements, options.output)
    return 0
