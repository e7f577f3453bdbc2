"""`prgf report`."""

from prgf_tf.cli.flag_sets import FlagSet


def main(arguments: list[str]) -> int:
    flag = FlagSet("report", "Writes one HTML page for output folders, a curve each.", "RUN...")
    flag.text("output", None, "The page to write: report.html in a single RUN, or else here.")
    folders = flag.parse(arguments)

    from prgf_tf.cli.terminal import say
    from prgf_tf.comparing import report

    say(f"Report: {report(*folders, output=flag.output)}")
    return 0
