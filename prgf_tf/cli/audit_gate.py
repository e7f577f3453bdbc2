"""The gates of `prgf audit`, and its exit status."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from prgf_tf.audits.gates import BLACK_BOX_ACCURACY, CLASS, CLEAN, GATE_FLAGS, ROBUST, Gate
from prgf_tf.cli.flag_sets import FlagSet

if TYPE_CHECKING:
    from prgf_tf.audits.plan import AuditPlan


def define_gates(flag: FlagSet) -> None:
    flag.repeated(
        ROBUST,
        "Exits with 3 unless the audit shows that robust accuracy (0 to 1) at the largest epsilon "
        "is at least this. Or one for each epsilon: 1/255:0.6,4/255:0.3, and in a profile "
        "patch:5:0.4. It needs labels, and a white-box attack or a grid.",
    )
    flag.repeated(CLASS, "The same, for the weakest class.")
    flag.repeated(
        BLACK_BOX_ACCURACY,
        "The same, for an attacker with --max_queries queries and no weights. It suits a server.",
    )
    flag.repeated(CLEAN, "Exits with 3 unless clean accuracy is at least this.")


def gate_from(flag: FlagSet) -> Gate:
    return Gate.of(**{name: getattr(flag, name) for name in GATE_FLAGS})


def warn_of_failures(plans: Iterable["AuditPlan"], gate: Gate) -> None:
    """Says at the start what will block the gate, so that nobody waits hours to learn it."""
    from prgf_tf.audits.planning import foreseen_failures
    from prgf_tf.cli.terminal import warn

    for reason in foreseen_failures(plans, gate):
        warn(f"the gate will not be passed: {reason}")
