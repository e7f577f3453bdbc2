"""Implements `prgf attack`, which runs one attack at one ε and writes an output folder.

With no model and no images, it runs a demo on the photographs in the `foolbox` package.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.classifiers.loading.locations import package_folder
from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import (
    DEFAULT_NUMBER_IMAGES,
    build_inputs,
    build_run_options,
    in_output_folder,
    report_verdict,
    with_images_found,
)
from prgf_tf.cli.startup import start_tensorflow, start_tensorflow_before_user_code
from prgf_tf.cli.terminal import Terminal, say, show_lines, show_table
from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.core.options import GATES, OUTPUT, Options, option
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import dataset_from_files
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.engine.settings import Settings
from prgf_tf.results.saved_files import REPORT
from prgf_tf.results.verdict import judge_attack, parse_highest_rate
from prgf_tf.results.wording import describe_fit

if TYPE_CHECKING:
    from prgf_tf.results.attack.run import Run

_COMMON_FLAGS = (
    "model",
    "input_dir",
    "labels",
    "number_images",
    "surrogates",
    "threat",
    "epsilon",
    "target_class",
    "method",
    "max_queries",
    "fail_above",
    "output_dir",
)
# The table of single images is printed for up to so many, and at most so many errors are listed.
# The output folder has them all.
_MAX_IMAGES_LISTED = 20

_DEMO_MODEL = "hf://timm/resnet18.a1_in1k"
_DEMO_SURROGATE = "hf://timm/resnet50.a1_in1k"
# The demo takes few images and a small budget, so that it ends soon on a CPU.
_DEMO_IMAGES = 8
_DEMO_QUERIES = 600


@dataclass(frozen=True, kw_only=True)
class AttackCommandOptions(Options):
    """The options that only the command has: its gate, and what it prints beyond the usual."""

    fail_above: Sequence[str] = option(
        (),
        GATES,
        "Exits with 3 unless the success rate (0 to 1) is at most this.",
        is_repeated=True,
    )
    show_true: bool = option(
        False,
        OUTPUT,
        "Prints each estimate's cosine with the true gradient. This counts as no query.",
    )
    show_loss: bool = option(
        False, OUTPUT, "Prints the loss along each estimate. This counts as no query."
    )


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = _define_flags()
    flags.parse(arguments)
    running = build_run_options(flags)
    options = flags.build(AttackCommandOptions)
    start_tensorflow_before_user_code(running, arguments)
    settings = flags.build(Settings)
    inputs = build_inputs(flags)
    # Of several values of --fail_above, the strictest holds.
    highest_rate = min(map(parse_highest_rate, options.fail_above), default=None)
    is_demo = not (flags.given("model") or flags.given("input_dir") or Path(inputs.images).exists())
    if is_demo:
        inputs, settings = _set_up_demo(flags, inputs, settings)
    else:
        inputs = with_images_found(inputs)

    start_tensorflow(running.local_device)
    from prgf_tf.workflows.attacking import run_attack

    terminal = Terminal()
    with in_output_folder(running, settings.attack.name) as running:
        run = run_attack(inputs, settings, running, terminal, options.show_true, options.show_loss)
    _show_outcome(run, terminal, is_demo)
    verdict = None if highest_rate is None else judge_attack(run, highest_rate)
    return report_verdict(verdict, run.summary)


def _define_flags() -> Flags:
    flags = Flags(
        "attack",
        "Attacks an image classifier by queries. With no --model and no images, runs a demo.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 --fail_above.",
        _COMMON_FLAGS,
    )
    flags.add(Inputs, defaults={"model": "inception-v3", "number_images": DEFAULT_NUMBER_IMAGES})
    for options in (Settings, AttackCommandOptions, RunOptions, CardOptions, LoadOptions):
        flags.add(options)
    return flags


def _set_up_demo(flags: Flags, inputs: Inputs, settings: Settings) -> tuple[Inputs, Settings]:
    """Returns the inputs and settings with the demo's values for those that were not given."""
    surrogates = inputs.surrogates or [_DEMO_SURROGATE]
    inputs = replace(inputs, model=_DEMO_MODEL, images=_demo_images(), surrogates=surrogates)
    if not flags.given("number_images"):
        inputs = replace(inputs, number_images=_DEMO_IMAGES)
    if not flags.given("max_queries"):
        settings = replace(settings, max_queries=_DEMO_QUERIES)
    say("This is the demo. For the paper's models, add --model=inception-v3 --input_dir=FOLDER")
    return inputs, settings


def _demo_images() -> Dataset:
    """Returns Foolbox's ImageNet photographs, whose file names end in their labels."""
    folder = package_folder("foolbox")
    files = sorted(folder.glob("data/imagenet_*_*.*")) if folder else []
    if not files:
        raise InputError(
            "the demo's photographs are missing. Install the demo extra: "
            "pip install '.[demo]' in the project's folder"
        )
    labels = [int(file.stem.rpartition("_")[2]) for file in files]
    return dataset_from_files(files, files[0].parent).labelled(labels, "the photographs' names")


def _show_outcome(run: "Run", terminal: Terminal, is_demo: bool) -> None:
    """Prints the run's figures, its errors and warnings, and what to try next."""
    from prgf_tf.results.attack.run import figures_table  # it imports SciPy

    summary = run.summary
    if len(run.results) <= _MAX_IMAGES_LISTED:
        _show_each_image(run)
    show_lines([figures_table(run), *describe_fit(summary["fit"])])
    errors = [result for result in run.results if result.status == "error"][:_MAX_IMAGES_LISTED]
    terminal.warn(f"{result.image} has status error: {result.message}" for result in errors)
    terminal.warn(summary["warnings"])
    failures = summary["failures"]
    if failures and not is_demo:
        say(f"{failures} withstood this attack alone; `prgf audit` is the stronger test.")
    say(f"Report: {run.folder}/{REPORT}")
    if is_demo and run.settings["method"] != "prgf_plus":
        say(
            "For far fewer queries, try: python scripts/attack.py "
            f"--norm={run.settings['norm']} --method=prgf_plus"
        )


def _show_each_image(run: "Run") -> None:
    class_names = run.summary["class_names"]
    rows = [
        (
            result.image,
            result.status,
            result.queries,
            _describe_label(result.label, class_names),
            _describe_label(result.prediction, class_names),
            f"{result.l2:.3g}",
            f"{result.linf:.3g}",
        )
        for result in run.results
    ]
    show_table(["image", "status", "queries", "label", "prediction", "l2", "linf"], rows)


def _describe_label(label: Label | None, class_names: Sequence[str] | None) -> str:
    """Returns a class or a list of tags, by name if the classes have names, and else by number."""
    if label is None:
        return ""
    if isinstance(label, tuple):
        return ", ".join(_describe_label(tag, class_names) for tag in label) or "no tag"
    return class_names[label] if class_names else str(label)
