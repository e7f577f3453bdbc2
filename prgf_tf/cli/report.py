"""`prgf report`."""

from dataclasses import dataclass

from prgf_tf.cli.flags import Flags
from prgf_tf.cli.terminal import say
from prgf_tf.core.options import OUTPUT, Options, option


@dataclass(frozen=True, kw_only=True)
class ReportOptions(Options):
    """Where the page goes."""

    output: str | None = option(
        None, OUTPUT, "The page to write: report.html in a single RUN, or else here."
    )


def main(arguments: list[str]) -> int:
    flags = Flags(
        "report", "Writes one HTML page for output folders, a curve each.", operands="RUN..."
    )
    flags.add(ReportOptions)
    folders = flags.parse(arguments)

    from prgf_tf.results.api import report

    say(f"Report: {report(*folders, output=flags.build(ReportOptions).output)}")
    return 0
