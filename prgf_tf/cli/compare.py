"""`prgf compare`."""

import json
from collections.abc import Sequence
from dataclasses import dataclass

from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import GATE_CLOSED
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
    purpose = "Compares two attacks, audits or profiles, image by image."
    flags = Flags("compare", purpose, operands="RUN_A RUN_B")
    flags.add(CompareOptions)
    folders, options = flags.parse(arguments), flags.build(CompareOptions)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.cli.terminal import say, show
    from prgf_tf.results.api import compare
    from prgf_tf.results.comparison.gate import parse_max_loss

    max_loss = min(map(parse_max_loss, options.max_loss), default=None)
    comparison = compare(*folders, max_loss=max_loss, fail_if_worse=options.fail_if_worse)
    if options.json:
        print(json.dumps(comparison, indent=2))
    else:
        show(comparison.lines)
    promises = []
    if options.fail_if_worse:
        promises.append("B is not significantly worse, given how many figures are compared")
    if max_loss is not None:
        promises.append(f"no accuracy fell by more than {max_loss:g}")
    if not promises:
        return 0
    reasons = comparison["reasons_to_block"]
    if not options.json:
        passed = f"Gate passed: {', and '.join(promises)}."
        say(f"Gate not passed: {'; '.join(reasons)}." if reasons else passed)
    return GATE_CLOSED if reasons else 0
