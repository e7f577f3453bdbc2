"""`prgf report`."""

from pathlib import Path

from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.core.errors import InputError


def main(arguments: list[str]) -> int:
    flag = FlagSet("report", "Writes one HTML page for output folders, a curve each.", "RUN...")
    flag.text("output", None, "The page to write: report.html in a single RUN, or else here.")
    folders = [Path(operand) for operand in flag.parse(arguments)]
    if not folders:
        raise InputError("name at least one output folder: prgf report RUN...")

    from prgf_tf.audits.outcome import read_audits
    from prgf_tf.audits.report import render_audits
    from prgf_tf.cli.terminal import say
    from prgf_tf.reports.report import render_report
    from prgf_tf.reports.saved_run import REPORT, read_run
    from prgf_tf.runs.files import write_atomically
    from prgf_tf.runs.ownership import refuse_foreign_file
    from prgf_tf.runs.recognition import is_report

    page = Path(flag.output or (folders[0] / REPORT if len(folders) == 1 else REPORT))
    audits = read_audits(folders)
    report = render_audits(audits) if audits else render_report(list(map(read_run, folders)))
    refuse_foreign_file(page, "--output", is_report)
    write_atomically(page, report)
    say(f"Report: {page}")
    return 0
