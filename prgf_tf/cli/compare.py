"""`prgf compare`."""

import json

from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.job_setup import GATE_CLOSED
from prgf_tf.core.errors import InputError


def main(arguments: list[str]) -> int:
    flag = FlagSet(
        "compare", "Compares two attacks, audits or profiles, image by image.", "RUN_A RUN_B"
    )
    flag.switch("json", "Prints the whole comparison as JSON.")
    flag.switch(
        "fail_if_worse",
        "Exits with 3 where the second is significantly worse, or the comparison shows too little.",
    )
    flag.repeated(
        "max_loss",
        "Exits with 3 unless the paired intervals show that no accuracy fell by more than this "
        "share, such as 0.02. Too few images fail it.",
    )
    folders = flag.parse(arguments)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.audits.comparison_gate import parse_max_loss
    from prgf_tf.cli.terminal import say, show
    from prgf_tf.comparing import compare

    max_loss = min(map(parse_max_loss, flag.max_loss or ()), default=None)
    comparison = compare(*folders, max_loss=max_loss, fail_if_worse=flag.fail_if_worse)
    if flag.json:
        print(json.dumps(comparison, indent=2))
    else:
        show(comparison.lines)
    promises = []
    if flag.fail_if_worse:
        promises.append("B is not significantly worse, given how many figures are compared")
    if max_loss is not None:
        promises.append(f"no accuracy fell by more than {max_loss:g}")
    if not promises:
        return 0
    reasons = comparison["reasons_to_block"]
    if not flag.json:
        passed = f"Gate passed: {', and '.join(promises)}."
        say(f"Gate not passed: {'; '.join(reasons)}." if reasons else passed)
    return GATE_CLOSED if reasons else 0
