"""The exit status of `prgf audit`."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from prgf_tf.cli.job_setup import GATE_CLOSED
from prgf_tf.core.threats import saved_threat

if TYPE_CHECKING:
    from prgf_tf.audits.outcome import Audit


def exit_status(audits: Iterable["Audit"], reasons: list[str] | None) -> int:
    """`reasons` are those to block the model, or None without a gate."""
    from prgf_tf.cli.terminal import say

    summaries = [audit.summary for audit in audits]
    errors = sum(summary["errors"] for summary in summaries)
    if reasons is None:
        return int(errors > 0)
    faults = reasons + [f"{errors} of the images ended in an error"] * bool(errors)
    verdict = f"Gate not passed: {'; '.join(faults)}." if faults else "Gate passed."
    settings = (summary["settings"] for summary in summaries)
    if not all(each["white_box"] or saved_threat(each).describe_grid() for each in settings):
        verdict += " The figure rests on queries alone, and the true one may be far lower."
    say(verdict)
    return GATE_CLOSED if reasons else int(errors > 0)
