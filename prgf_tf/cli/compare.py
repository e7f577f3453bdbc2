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
    folders = flag.parse(arguments)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.cli.terminal import say, show
    from prgf_tf.comparing import compare

    comparison = compare(*folders)
    if flag.json:
        print(json.dumps(comparison, indent=2))
    else:
        show(comparison.lines)
    if not flag.fail_if_worse:
        return 0
    reasons = comparison["reasons_to_block"]
    if not flag.json:
        passed = "Gate passed: B is not significantly worse, given how many figures are compared."
        say(f"Gate not passed: {'; '.join(reasons)}." if reasons else passed)
    return GATE_CLOSED if reasons else 0
