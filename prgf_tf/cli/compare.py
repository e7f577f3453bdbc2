"""Implements `prgf compare`, which compares two output folders image by image.

It can gate a release on the second being no worse than the first. It needs no TensorFlow.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.cli.flags import Flags
from prgf_tf.cli.main import EXIT_GATE_NOT_PASSED
from prgf_tf.cli.terminal import say, show_lines
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import GATES, OUTPUT, Options, option


@dataclass(frozen=True, kw_only=True)
class CompareOptions(Options):
    """The gates of a comparison, and how it is printed."""

    fail_if_worse: bool = option(
        False,
        GATES,
        "Exits with 3 where the second is significantly worse, or the comparison shows too little.",
    )
    max_loss: Sequence[str] = option(
        (),
        GATES,
        "Exits with 3 unless the paired intervals show that no accuracy fell by more than this "
        "share, such as 0.02. Too few images fail it.",
        is_repeated=True,
    )
    json: bool = option(False, OUTPUT, "Prints the whole comparison as JSON.")


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    purpose = "Compares two attacks, audits or profiles, image by image."
    flags = Flags("compare", purpose, operands="RUN_A RUN_B")
    flags.add(CompareOptions)
    folders = flags.parse(arguments)
    options = flags.build(CompareOptions)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.results.api import compare
    from prgf_tf.results.comparison.gate import parse_max_loss

    # Of several values of --max_loss, the strictest holds.
    max_loss = min(map(parse_max_loss, options.max_loss), default=None)
    comparison = compare(*folders, max_loss=max_loss, fail_if_worse=options.fail_if_worse)
    if options.json:
        print(json.dumps(comparison, indent=2))
    else:
        show_lines(comparison.lines)

    has_gate = options.fail_if_worse or max_loss is not None
    if not has_gate:
        return 0
    reasons = comparison["reasons_to_block"]
    if not options.json:
        say(_describe_gate(reasons, options.fail_if_worse, max_loss))
    return EXIT_GATE_NOT_PASSED if reasons else 0


def _describe_gate(reasons: Sequence[str], fail_if_worse: bool, max_loss: float | None) -> str:
    """Returns a sentence with the `reasons` to block, or else with what the pass has shown."""
    if reasons:
        return f"Gate not passed: {'; '.join(reasons)}."
    shown = []
    if fail_if_worse:
        shown.append("B is not significantly worse, given how many figures are compared")
    if max_loss is not None:
        shown.append(f"no accuracy fell by more than {max_loss:g}")
    return f"Gate passed: {', and '.join(shown)}."
