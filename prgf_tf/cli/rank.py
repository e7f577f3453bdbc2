"""`prgf rank`."""

from pathlib import Path

from prgf_tf.attacks.catalogue import LABEL_METHODS, serving
from prgf_tf.cli.experiment_flags import define_experiment, open_laboratory
from prgf_tf.cli.flag_sets import FlagSet, define_goal, define_labels_only
from prgf_tf.cli.startup import start_for_own_code
from prgf_tf.core.errors import InputError
from prgf_tf.core.user_code import PREFIX
from prgf_tf.scenario import Scenario
from prgf_tf.settings import Settings

_BY_SCORES = "prgf_plus", "gfcs", "square", "prgf_ga", "prgf_sparse", "sparse_rs"


def _usual_methods(norm: str, labels_only: bool) -> list[str]:
    usual = LABEL_METHODS if labels_only else _BY_SCORES
    able = serving(Scenario(norm=norm).chosen_threat, *usual, "grid")
    return [attack.name for attack in able] or list(usual)  # their refusal names the cause


def main(arguments: list[str]) -> int:
    flag = FlagSet(
        "rank",
        "Runs several methods on one model and lists their cost: the mean number of queries, a\n"
        "failure counting as the whole budget.",
    )
    flag.text("model", None, "The target, as for `prgf attack`.")
    flag.several("surrogates", "The surrogates of the methods that take any.")
    flag.text("input_dir", "images", "The images.")
    flag.whole("number_images", 1000, "How many images to take, in sorted order.", 1)
    flag.several(
        "methods",
        "By default prgf_plus,gfcs,square,prgf_ga, or those for the threat or --labels_only. "
        "prgf_plus-PART lacks a part, and python:MODULE:NAME is your own.",
    )
    flag.several("norms", "One threat or several. By default l2.")
    flag.number("epsilon", None, "The radius of the ball. By default the preset's.")
    define_goal(flag)
    flag.switch("quantize", "Success counts only for an 8-bit image inside the ball.")
    define_labels_only(flag)
    flag.whole("seeds", 3, "How many seeds to average over, from 0.", 1)
    define_experiment(flag, "outputs/rank", 1000)
    flag.parse(arguments)
    start_for_own_code(flag, arguments)
    if not flag.model:
        raise InputError("--model is needed")
    variants: dict[tuple[str, str], Settings] = {}
    for norm in flag.norms or ["l2"]:
        for given in flag.methods or _usual_methods(norm, flag.labels_only):
            is_own = given.startswith(PREFIX)
            method, *without = [given] if is_own else given.split("-")
            settings = flag.build(Settings, norm=norm, method=method, without=without)
            name = settings.attack.name if is_own else given
            if variants.setdefault((norm, name), settings) != settings:
                raise InputError(f"--methods: two of them have the name {name}")

    from prgf_tf.cli.terminal import say, show_table, warn
    from prgf_tf.paper import ranking
    from prgf_tf.paper.outputs import check_room

    check_room(
        Path(flag.output_dir),
        ["ranking.md", "ranking.csv", "ranking.tex", "curves.png", "curves.csv"],
    )
    with open_laboratory(flag, Path(flag.input_dir), flag.number_images) as laboratory:
        entries = ranking.measure(
            laboratory, flag.model, flag.surrogates or [], variants, flag.seeds
        )
    ranking.write(laboratory.output_dir, entries)
    show_table(ranking.HEADERS, [entry.row() for entry in entries])
    summaries = [run.summary for entry in entries for run in entry.runs]
    for message in dict.fromkeys(w for summary in summaries for w in summary["warnings"]):
        warn(message)
    if errors := sum(summary["errors"] for summary in summaries):
        warn(f"{errors} attacks ended in an error and are left out")
    say(f"Written: {laboratory.output_dir / 'ranking'}.md, .csv and .tex, and curves.png")
    return int(errors > 0)
