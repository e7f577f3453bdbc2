"""`prgf harden`."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.audits.clock import Clock
from prgf_tf.cli import flag_sets, job_setup
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import THREATS
from prgf_tf.loading.options import LoadOptions
from prgf_tf.training.options import TRAINABLE, HardeningOptions, epsilons_by_threat

if TYPE_CHECKING:
    from prgf_tf.audits.profile.runner import ProfilePlan, Watch
    from prgf_tf.training.hardening import HardeningPlan

_SHARE_FOR_TRAINING = 0.65  # of a time limit


def main(arguments: list[str]) -> int:
    flag = _flags()
    flag.parse(arguments)
    if not (flag.model and flag.epsilon):
        raise InputError(
            "--model and --epsilon are needed: prgf harden --model=model.keras --input_dir=images "
            "--epsilon=2/255 --output_dir=hardened"
        )
    if len(threats := [each for each in (flag.threat, flag.threats, flag.norm) if each]) > 1:
        raise InputError("--threat, --threats and --norm are one flag; give only one of them")
    epsilons = epsilons_by_threat(threats[0] if threats else "linf", flag.epsilon)
    clock, options = Clock(flag.time_limit), flag.build(HardeningOptions, epsilons=epsilons)
    job_setup.check_flags(flag)

    from prgf_tf.cli.terminal import download_bars, say, show, warn

    with download_bars():
        plan = _plan(flag, options)
    from prgf_tf.runs.folder import locked
    from prgf_tf.training.assessment import assess
    from prgf_tf.training.hardening import run_hardening

    _show_plan(plan)
    with job_setup.output_folder(flag, "hardened") as path, locked(path):
        folder = plan.open_folder(path, flag.overwrite)
        if folder.has_begun:
            say("The training is done already." if folder.is_trained else "The training resumes.")
        turn = Clock(max(_SHARE_FOR_TRAINING * clock.left, 1e-3))
        trained = run_hardening(plan, turn, folder, verbose=1 if sys.stdout.isatty() else 2).summary
        say(f"Written: {folder.model_file}")
        summary, lines, audits = assess(
            plan,
            trained,
            folder,
            clock,
            _watching,
            loading=flag.build(LoadOptions),
            checks=flag.checks,
            command=flag.command_line,
        )
    show(lines)
    for message in summary["warnings"]:
        warn(message)
    if not summary["finished"]:
        say(f"The time is up. For more images, give the same command with --output_dir={path}")
    say(f"Reports: {path}/before/report.html and {path}/after/report.html")
    return int(any(audit.summary["errors"] for audit in audits))


def _flags() -> FlagSet:
    flag = FlagSet(
        "harden",
        "Fine-tunes a copy of a Keras model against attacks, and audits before and after.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input.",
    )
    flag.text("model", None, "A .keras or .h5 file, or a card for one. It is never changed.")
    flag.text("input_dir", "images", "A folder of images, or a .npy or .npz file.")
    flag_sets.define_labels(flag)
    flag.whole("number_images", None, "Takes a random sample of so many. By default all.", 1)
    flag.text("threat", None, f"One or several of {', '.join(TRAINABLE)}. By default linf.")
    for name in ("threats", "norm"):
        flag.text(name, None, "Another spelling of --threat.")
    flag.text("epsilon", None, "The size of each threat, in the same order: 2/255, or 30,5.")
    flag.text(
        "output_dir", None, "Where the model goes; a stopped run resumes. Else under outputs/."
    )
    flag.switch("overwrite", "Replaces the run that --output_dir holds.")
    flag.text(
        "time_limit", None, "Such as 90s, 10m or 2h, for the training and the audits together."
    )
    flag.whole("audit_images", 500, "The most images kept for the audits; at most a fifth.", 1)
    flag.text("test_dir", None, "Other images for the audits, so that none need be kept back.")
    flag.text("test_labels", None, "The label file of those, or `predictions`.")
    flag.whole("epochs", None, "Passes over the images. By default 30, or more for a few images.")
    flag.whole("steps", HardeningOptions.steps, "Gradients in each attack of the training.")
    flag.whole("batch_size", None, "Images in a step. By default 64, or 16 of large images.")
    flag.whole("seed", 0, "The seed of the split and of the training.")
    flag.switch("checks", "Probes the model first for causes of a false result (--nochecks).", True)
    for define in (flag_sets.define_card, flag_sets.define_loading, flag_sets.define_device_choice):
        define(flag)
    return flag


def _plan(flag: FlagSet, options: HardeningOptions) -> "HardeningPlan":
    from prgf_tf.data.dataset import PREDICTIONS
    from prgf_tf.data.sources import find_images

    try:
        test_images = flag.test_dir and find_images(Path(flag.test_dir).expanduser())
    except InputError as error:
        raise InputError(str(error).replace("--input_dir", "--test_dir")) from None
    given = flag.test_labels
    if given and not (test_images and (given == PREDICTIONS or Path(given).is_file())):
        raise InputError(
            f"--test_labels: {given} must be a file or `predictions`, and go with --test_dir"
        )
    inputs = job_setup.inputs_from(flag)
    from prgf_tf.training.hardening import plan_hardening

    test_labels = flag.test_labels or (PREDICTIONS if inputs.asks_for_predictions else None)
    test = replace(inputs, images=test_images, labels=test_labels) if test_images else None
    return plan_hardening(inputs, options, flag.audit_images, test)


def _show_plan(plan: "HardeningPlan") -> None:
    from prgf_tf.cli.terminal import say

    sizes = (f"{t} at {THREATS[t].name_epsilon(e)}" for t, e in plan.options.epsilons.items())
    say(f"Hardening {plan.target.name} against {' and '.join(sizes)}")
    job_setup.show_images_and_findings(plan.setup)
    say(
        "{training_images:,} images train, {validation_images:,} choose the weights, and "
        "{test_images:,} are kept for the audits.".format(**plan.split.as_record())
    )


@contextlib.contextmanager
def _watching(side: str, plans: "ProfilePlan", clock: Clock) -> Iterator["Watch"]:
    from prgf_tf.cli.terminal import status_bar
    from prgf_tf.progress import profile_states

    with status_bar() as show_state:
        yield profile_states(plans, clock, lambda share, text: show_state(share, f"{side}, {text}"))
