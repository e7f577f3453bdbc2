"""The gates of `prgf audit`, and its exit status."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.job_setup import GATE_CLOSED

if TYPE_CHECKING:
    from prgf_tf.audits.outcome import Audit


def define_gates(flag: FlagSet) -> None:
    flag.text(
        "min_robust_accuracy",
        None,
        "Exits with 3 where robust accuracy (0 to 1) at the largest epsilon is lower, or the audit "
        "is unreliable. Or one for each epsilon: 1/255:0.6,4/255:0.3, and in a profile "
        "patch:5:0.4. On fewer images than were asked for, the interval's lower end counts.",
    )
    flag.text("min_class_accuracy", None, "The same, for the weakest class.")


def exit_status(audits: Sequence["Audit"], reasons: list[str] | None) -> int:
    """`reasons` are those to block the model, or None without a gate."""
    from prgf_tf.audits.job_summary import describe_gate
    from prgf_tf.cli.terminal import say

    if reasons is not None:
        say(describe_gate(audits, reasons))
    return GATE_CLOSED if reasons else int(any(audit.summary["errors"] for audit in audits))
