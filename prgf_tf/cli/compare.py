"""`prgf compare`."""

import json

from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.core.errors import InputError


def main(arguments: list[str]) -> int:
    flag = FlagSet(
        "compare", "Compares two attacks, audits or profiles, image by image.", "RUN_A RUN_B"
    )
    flag.switch("json", "Prints the whole comparison as JSON.")
    folders = flag.parse(arguments)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.cli.terminal import show
    from prgf_tf.comparing import compare

    comparison = compare(*folders)
    if flag.json:
        print(json.dumps(comparison, indent=2))
    else:
        show(comparison.lines)
    return 0
