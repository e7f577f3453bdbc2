"""`prgf compare`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import saved_threat

if TYPE_CHECKING:
    from prgf_tf.audits.outcome import Audit

_MOST_ROWS = 30
_THREAT_MODEL = {"norm", "epsilon", "target_class"}


def main(arguments: list[str]) -> int:
    flag = FlagSet("compare", "Compares two attacks, or two audits, image by image.", "RUN_A RUN_B")
    flag.switch("json", "Prints the whole comparison as JSON.")
    folders = flag.parse(arguments)
    if len(folders) != 2:
        raise InputError("name two output folders: prgf compare RUN_A RUN_B")

    from prgf_tf.audits.outcome import read_audits

    if audits := read_audits([Path(folder) for folder in folders]):
        _compare_audits(audits, flag.json)
    else:
        _compare_runs(folders, flag.json)
    return 0


def _compare_audits(audits: list["Audit"], as_json: bool) -> None:
    from prgf_tf.audits.comparison import compare_audits, describe_distances, difference_rows
    from prgf_tf.cli.terminal import say, show_table, warn

    outcome = compare_audits(*audits)
    _warn_of_pairing(audits[0].readable, audits[1].readable)
    if audits[0].tracks != audits[1].tracks:
        kind = outcome["attacks_compared"][0].replace("_", "-")
        warn(f"only one audit has figures for both tracks, so the {kind} ones alone are compared")
    for audit in audits:
        if not audit.summary["reliable"]:
            warn(f"{audit.folder} has warnings that make its accuracy unreliable")
    if as_json:
        print(json.dumps(outcome, indent=2))
        return
    say(f"A: {audits[0].folder}")
    say(f"B: {audits[1].folder}")
    say(
        f"Robust accuracy on the {outcome['images_compared']} images of both; "
        f"{outcome['images_left_out']} are left out."
    )
    threat = saved_threat(audits[0].summary["settings"])
    show_table(["epsilon", "A", "B", "B - A (95% interval)", ""], difference_rows(outcome, threat))
    if distances := describe_distances(outcome, threat):
        say(distances)
    _show_settings(outcome["settings_that_differ"])


def _warn_of_pairing(first: list[Any], second: list[Any]) -> None:
    from prgf_tf.cli.terminal import warn
    from prgf_tf.reports.pairing import doubts_about_pairing

    for doubt in doubts_about_pairing(first, second):
        warn(doubt)


def _show_settings(differences: dict[str, list[object]]) -> None:
    from prgf_tf.cli.terminal import show_table

    if differences:
        show_table(["setting", "A", "B"], [(key, *pair) for key, pair in differences.items()])


def _compare_runs(folders: list[str], as_json: bool) -> None:
    from prgf_tf.cli.terminal import say, show_table, warn
    from prgf_tf.reports.comparison import compare
    from prgf_tf.reports.saved_run import read_run

    runs = [read_run(Path(folder)) for folder in folders]
    outcome = compare(*runs)
    _warn_of_pairing(runs[0].results, runs[1].results)
    if _THREAT_MODEL & set(outcome["settings_that_differ"]):
        warn("the runs have different threat models")
    for run in runs:
        if not run.summary["reliable"]:
            warn(f"{run.folder} has warnings that make its success rate unreliable")
    if as_json:
        print(json.dumps(outcome, indent=2))
        return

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
    _show_settings(outcome["settings_that_differ"])
    if changed := outcome["changed"]:
        say(f"{len(changed)} images changed status (--json lists all):")
        show_table(["image", "A", "B"], [(c["image"], *c["status"]) for c in changed[:_MOST_ROWS]])
