"""`prgf compare`."""

import json
from pathlib import Path

from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.errors import InputError

_MOST_ROWS = 30
_THREAT_MODEL = {"norm", "epsilon", "target_class"}


def main(arguments: list[str]) -> int:
    flag = FlagSet("compare", "Compares two output folders image by image.", "RUN_A RUN_B")
    flag.switch("json", "Prints the whole comparison as JSON.")
    folders = flag.parse(arguments)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.cli.terminal import say, show_table, warn
    from prgf_tf.results.comparison import compare
    from prgf_tf.results.saved_run import read_run

    runs = [read_run(Path(folder)) for folder in folders]
    outcome = compare(*runs)
    if _THREAT_MODEL & set(outcome["settings_that_differ"]):
        warn("the runs have different threat models")
    for run in runs:
        if not run.summary["reliable"]:
            warn(f"{run.folder} has warnings that make its success rate unreliable")
    if flag.json:
        print(json.dumps(outcome, indent=2))
        return 0

    def row(title: str, key: str, scale: int, unit: str) -> list[str]:
        figures = outcome[key]
        low, high = (scale * end for end in figures["interval"])
        return [
            title,
            *(f"{scale * figures[side]:.1f}{unit}" for side in ("first", "second")),
            f"{scale * figures['difference']:+.1f}",
            f"{low:+.1f} to {high:+.1f}",
        ]

    say(f"A: {folders[0]}")
    say(f"B: {folders[1]}")
    say(
        f"Both attacked {outcome['images_compared']} images; "
        f"{outcome['images_left_out']} are left out."
    )
    show_table(
        ["", "A", "B", "B - A", "95% interval"],
        [
            row("success rate", "success_rate", 100, "%"),
            row(f"mean queries, a failure counting {outcome['budget']}", "cost", 1, ""),
        ],
    )
    if differences := outcome["settings_that_differ"]:
        show_table(["setting", "A", "B"], [(key, *pair) for key, pair in differences.items()])
    if changed := outcome["changed"]:
        say(f"{len(changed)} images changed status (--json lists all):")
        show_table(["image", "A", "B"], [(c["image"], *c["status"]) for c in changed[:_MOST_ROWS]])
    return 0
