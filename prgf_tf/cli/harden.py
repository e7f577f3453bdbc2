"""`prgf harden`."""

from dataclasses import replace
from pathlib import Path

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import (
    GATE_CLOSED,
    LOCAL_LOADING,
    in_output_folder,
    inputs_from,
    require_label_file,
    running_from,
    with_images_found,
)
from prgf_tf.cli.startup import start_for_own_code, start_tensorflow
from prgf_tf.cli.terminal import Terminal, say, show
from prgf_tf.core.errors import InputError
from prgf_tf.data.sources import find_images
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.workflows.training.options import HardeningOptions

_COMMON = (
    *("model", "input_dir", "labels", "test_dir", "audit_images", "threat", "epsilon", "epochs"),
    *("max_clean_loss", "batch_size", "output_dir", "time_limit"),
)


def harden_flags() -> Flags:
    flags = Flags(
        "harden",
        "Fine-tunes a copy of a Keras or PyTorch model against threats, with audits around it.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 worse or unreliable.",
        _COMMON,
    )
    flags.add(
        Inputs,
        only=("model", "images", "labels", "number_images", "checks", "first_label"),
        help_texts={
            "model": "A .keras or .h5 file, a timm or transformers name or folder, "
            "python:MODULE:NAME, or a card for one. It is never changed.",
            "number_images": "Takes a random sample of so many. By default all.",
        },
    )
    flags.add(HardeningOptions, defaults={"audit_images": 500})
    flags.add(RunOptions, only=("output_dir", "overwrite", "device"))
    flags.add(CardOptions)
    flags.add(LoadOptions, only=LOCAL_LOADING)
    return flags


def main(arguments: list[str]) -> int:
    flags = harden_flags()
    flags.parse(arguments)
    running, inputs = running_from(flags), inputs_from(flags)
    if not (inputs.model and flags.given("epsilon")):
        raise InputError(
            "--model and --epsilon are needed: prgf harden --model=model.keras --input_dir=images "
            "--epsilon=2/255 --output_dir=hardened"
        )
    start_for_own_code(running, arguments)
    options, inputs = (
        _with_test_images_found(flags.build(HardeningOptions)),
        with_images_found(inputs),
    )

    start_tensorflow(running.local_device)
    from prgf_tf.workflows.training.workflow import run_hardening

    terminal = Terminal()
    with in_output_folder(running, "hardened") as running:
        _, (summary, lines, audits) = run_hardening(inputs, options, running, terminal)
    show(lines)
    terminal.warn(summary["warnings"])
    if audits:
        path = running.folder
        if not summary["finished"]:
            say(f"The time is up. For more images, give the same command with --output_dir={path}")
        say(f"Reports: {path}/before/report.html and {path}/after/report.html")
    if any(audit.summary["errors"] for audit in audits):
        return 1
    if not summary["reliable"]:
        doubts = dict.fromkeys(each["name"] for each in summary["checks"] if each["undermines"])
        say(f"The result is not fit to ship: see the warnings {', '.join(doubts)}.")
        return GATE_CLOSED
    return 0


def _with_test_images_found(options: HardeningOptions) -> HardeningOptions:
    require_label_file("test_labels", options.test_labels)
    if options.test_images is None:
        return options
    try:
        return replace(options, test_images=find_images(Path(options.test_images).expanduser()))
    except InputError as error:
        raise InputError(str(error).replace("--input_dir", "--test_dir")) from None
