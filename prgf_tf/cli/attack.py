"""`prgf attack`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli import demo
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import (
    exit_status,
    in_output_folder,
    inputs_from,
    running_from,
    with_images_found,
)
from prgf_tf.cli.startup import start_for_own_code, start_tensorflow
from prgf_tf.cli.terminal import Terminal, say, show, show_table
from prgf_tf.core.goal import Label
from prgf_tf.core.options import GATES, OUTPUT, Options, option
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.results.saved_files import REPORT
from prgf_tf.results.verdict import judge_attack, parse_highest_rate
from prgf_tf.results.wording import describe_fit

if TYPE_CHECKING:
    from prgf_tf.results.attack.run import Run

_COMMON = (
    *("model", "input_dir", "labels", "number_images", "surrogates", "threat", "epsilon"),
    *("target_class", "method", "max_queries", "fail_above", "output_dir"),
)
_MOST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class AttackCommandOptions(Options):
    """The gate of `prgf attack`, and what it prints beyond the usual."""

    fail_above: Sequence[str] = option(
        (),
        GATES,
        "Exits with 3 unless the success rate (0 to 1) is at most this.",
        is_repeated=True,
    )
    show_true: bool = option(
        False, OUTPUT, "Prints each estimate's cosine with the true gradient, uncounted."
    )
    show_loss: bool = option(False, OUTPUT, "Prints the loss along each estimate, uncounted.")


def attack_flags() -> Flags:
    flags = Flags(
        "attack",
        "Attacks an image classifier by queries. With no --model and no images, runs a demo.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 --fail_above.",
        _COMMON,
    )
    flags.add(Inputs, defaults={"model": "inception-v3", "number_images": 1000})
    for options in (Settings, AttackCommandOptions, RunOptions, CardOptions, LoadOptions):
        flags.add(options)
    return flags


def main(arguments: list[str]) -> int:
    flags = attack_flags()
    flags.parse(arguments)
    running, own = running_from(flags), flags.build(AttackCommandOptions)
    start_for_own_code(running, arguments)
    settings, inputs = flags.build(Settings), inputs_from(flags)
    highest_rate = min(map(parse_highest_rate, own.fail_above), default=None)
    is_demo = not (flags.given("model") or flags.given("input_dir") or Path(inputs.images).exists())
    if is_demo:
        inputs, settings = _for_the_demo(flags, inputs, settings)
    else:
        inputs = with_images_found(inputs)

    start_tensorflow(running.local_device)
    from prgf_tf.workflows.attacking import run_attack

    terminal = Terminal()
    with in_output_folder(running, settings.attack.name) as running:
        run = run_attack(inputs, settings, running, terminal, own.show_true, own.show_loss)
    _show_outcome(run, terminal, is_demo)
    verdict = None if highest_rate is None else judge_attack(run, highest_rate)
    return exit_status(verdict, run.summary["errors"])


def _for_the_demo(flags: Flags, inputs: Inputs, settings: Settings) -> tuple[Inputs, Settings]:
    """Returns the inputs and settings with the demo's in place of those that were not given."""
    surrogates = inputs.surrogates or [demo.DEMO_SURROGATE]
    inputs = replace(
        inputs, model=demo.DEMO_MODEL, images=demo.demo_images(), surrogates=surrogates
    )
    if not flags.given("number_images"):
        inputs = replace(inputs, number_images=demo.DEMO_IMAGES)
    if not flags.given("max_queries"):
        settings = replace(settings, max_queries=demo.DEMO_QUERIES)
    say("This is the demo. For the paper's models, add --model=inception-v3 --input_dir=FOLDER")
    return inputs, settings


def _show_outcome(run: "Run", terminal: Terminal, is_demo: bool) -> None:
    from prgf_tf.results.attack.run import figures_table  # it imports SciPy

    summary = run.summary
    if len(run.results) <= _MOST_ROWS:
        _show_images(run)
    show([figures_table(run), *describe_fit(summary["fit"])])
    errors = [result for result in run.results if result.status == "error"][:_MOST_ROWS]
    terminal.warn(f"{result.image} has status error: {result.message}" for result in errors)
    terminal.warn(summary["warnings"])
    if (failures := summary["failures"]) and not is_demo:
        say(f"{failures} withstood this attack alone; `prgf audit` is the stronger test.")
    say(f"Report: {run.folder}/{REPORT}")
    if is_demo and run.settings["method"] != "prgf_plus":
        say(
            "For far fewer queries, try: python scripts/attack.py "
            f"--norm={run.settings['norm']} --method=prgf_plus"
        )


def _show_images(run: "Run") -> None:
    names = run.summary["class_names"]

    def name(label: Label | None) -> str:
        if label is None:
            return ""
        if isinstance(label, tuple):
            return ", ".join(map(name, label)) or "no tag"
        return names[label] if names else str(label)

    rows = []
    for each in run.results:
        classes, sizes = map(name, (each.label, each.prediction)), (each.l2, each.linf)
        rows.append([each.image, each.status, each.queries, *classes, *(f"{s:.3g}" for s in sizes)])
    show_table(["image", "status", "queries", "label", "prediction", "l2", "linf"], rows)
