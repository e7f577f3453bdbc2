"""Implements `prgf harden`, which fine-tunes a copy of a model on adversarial examples.

The model is audited before and after, and the exit status says whether the result is fit to ship.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.main import EXIT_FAILED, EXIT_GATE_NOT_PASSED
from prgf_tf.cli.running import (
    LOCAL_LOAD_FIELDS,
    build_inputs,
    build_run_options,
    in_output_folder,
    require_label_file,
    with_images_found,
)
from prgf_tf.cli.startup import start_tensorflow, start_tensorflow_before_user_code
from prgf_tf.cli.terminal import Terminal, say, show_lines
from prgf_tf.core.errors import InputError
from prgf_tf.data.sources import find_images
from prgf_tf.engine.options import Inputs, RunOptions
from prgf_tf.workflows.training.options import HardeningOptions

_COMMON_FLAGS = (
    "model",
    "input_dir",
    "labels",
    "test_dir",
    "audit_images",
    "threat",
    "epsilon",
    "epochs",
    "max_clean_loss",
    "batch_size",
    "output_dir",
    "time_limit",
)
# More images give the two audits narrower intervals, and take longer.
_DEFAULT_AUDIT_IMAGES = 500


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = _define_flags()
    flags.parse(arguments)
    running = build_run_options(flags)
    inputs = build_inputs(flags)
    if not inputs.model or not flags.given("epsilon"):
        raise InputError(
            "--model and --epsilon are needed: prgf harden --model=model.keras --input_dir=images "
            "--epsilon=2/255 --output_dir=hardened"
        )
    start_tensorflow_before_user_code(running, arguments)
    options = _with_test_images_found(flags.build(HardeningOptions))
    inputs = with_images_found(inputs)

    start_tensorflow(running.local_device)
    from prgf_tf.workflows.training.workflow import run_hardening

    terminal = Terminal()
    with in_output_folder(running, "hardened") as running:
        _, (summary, lines, audits) = run_hardening(inputs, options, running, terminal)
    show_lines(lines)
    terminal.warn(summary["warnings"])
    if audits:
        _show_reports(running.folder, summary["finished"])

    if any(audit.summary["errors"] for audit in audits):
        return EXIT_FAILED
    if not summary["reliable"]:
        say(f"The result is not fit to ship: see the warnings {_list_failed_checks(summary)}.")
        return EXIT_GATE_NOT_PASSED
    return 0


def _define_flags() -> Flags:
    flags = Flags(
        "harden",
        "Fine-tunes a copy of a Keras or PyTorch model against threats, with audits around it.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 worse or unreliable.",
        _COMMON_FLAGS,
    )
    flags.add(
        Inputs,
        only=("model", "images", "labels", "number_images", "checks", "first_label"),
        help_texts={
            "model": "A .keras or .h5 file, a timm or transformers name or folder, "
            "python:MODULE:NAME, or a card for one. It is never changed.",
            "number_images": "Takes a random sample of so many images. By default all.",
        },
    )
    flags.add(HardeningOptions, defaults={"audit_images": _DEFAULT_AUDIT_IMAGES})
    flags.add(RunOptions, only=("output_dir", "overwrite", "device"))
    flags.add(CardOptions)
    flags.add(LoadOptions, only=LOCAL_LOAD_FIELDS)
    return flags


def _with_test_images_found(options: HardeningOptions) -> HardeningOptions:
    """Replaces the path of `--test_dir` with its dataset. Errors then name that flag."""
    require_label_file("test_labels", options.test_labels)
    if options.test_images is None:
        return options
    try:
        return replace(options, test_images=find_images(Path(options.test_images).expanduser()))
    except InputError as error:
        raise InputError(str(error).replace("--input_dir", "--test_dir")) from None


def _show_reports(folder: Path | None, is_finished: bool) -> None:
    """Says where the two audits' reports are, and how to go on if the time ran out."""
    if not is_finished:
        say(f"The time is up. For more images, give the same command with --output_dir={folder}")
    say(f"Reports: {folder}/before/report.html and {folder}/after/report.html")


def _list_failed_checks(summary: Mapping[str, Any]) -> str:
    """Returns the names of the checks that make the result unreliable, each once."""
    names = [check["name"] for check in summary["checks"] if check["undermines"]]
    return ", ".join(dict.fromkeys(names))
