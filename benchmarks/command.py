"""The command `scripts/benchmark.py`."""

from benchmarks.options import CaseOptions
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.benchmark import show_measurements
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError


def main(arguments: list[str]) -> int:
    flags = Flags("benchmark", "Measures the manual's figures. Run nothing else beside it.")
    flags.add(CaseOptions, help_texts={"cases": "Those of benchmarks/cases.py. By default all."})
    flags.add(DeviceOptions)
    flags.parse(arguments)
    asked, device = flags.build(CaseOptions), flags.build(DeviceOptions)

    start_tensorflow(device.device)
    from benchmarks.cases import cases_with_reference_files, cases_without_files

    without_files = cases_without_files(asked, device)
    measurements = without_files | cases_with_reference_files(asked, device)
    cases = asked.cases or list(measurements)
    if unknown := set(cases) - set(measurements):
        raise InputError(f"--cases={min(unknown)}: expected any of {', '.join(measurements)}")
    if set(cases) - set(without_files) and not (asked.reference / "data").is_dir():
        raise InputError(
            f"--reference_dir: {asked.reference} has no benchmark images; "
            f"--cases={','.join(without_files)} need none"
        )
    show_measurements(cases, measurements, asked.output)
    return 0
