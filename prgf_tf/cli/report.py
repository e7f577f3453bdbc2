"""Implements `prgf report`, which draws one HTML page from the results in output folders."""

from dataclasses import dataclass

from prgf_tf.cli.flags import Flags
from prgf_tf.cli.terminal import say
from prgf_tf.core.options import OUTPUT, Options, option


@dataclass(frozen=True, kw_only=True)
class ReportOptions(Options):
    """Where the page goes."""

    output: str | None = option(
        None,
        OUTPUT,
        "The page to write. By default it is report.html: in the folder of a single RUN, and for "
        "several in the working folder.",
    )


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    purpose = "Writes one HTML page for output folders, with a curve for each."
    flags = Flags("report", purpose, operands="RUN...")
    flags.add(ReportOptions)
    folders = flags.parse(arguments)
    options = flags.build(ReportOptions)

    from prgf_tf.results.api import report

    page = report(*folders, output=options.output)
    say(f"Report: {page}")
    return 0
