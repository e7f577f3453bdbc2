"""Holds the steps that the commands which run a model have in common.

They build the inputs from the flags, choose an output folder, and turn a verdict into an exit
status. The last functions are for `prgf reproduce` and `prgf rank`, which run many attacks.
"""

import contextlib
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.main import EXIT_FAILED, EXIT_GATE_NOT_PASSED
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import Terminal, say, warn
from prgf_tf.core.errors import InputError, ModelGone, RunError
from prgf_tf.data.dataset import PREDICTIONS
from prgf_tf.data.sources import RUN_MARKER, find_images
from prgf_tf.engine.options import Inputs, RunOptions

if TYPE_CHECKING:
    from prgf_tf.results.verdict import Verdict
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner

DEFAULT_NUMBER_IMAGES = 1000  # as many as the paper attacks on ImageNet

# The fields of `LoadOptions` for a command that takes no served model.
LOCAL_LOAD_FIELDS = ("checkpoint_dir", "unsafe_load", "custom_objects")
# The fields of `Inputs` for a command that runs many attacks.
EXPERIMENT_INPUT_FIELDS = (
    "model",
    "images",
    "labels",
    "number_images",
    "surrogates",
    "first_label",
)


def build_run_options(flags: Flags) -> RunOptions:
    """Returns the `RunOptions` of the flags, with the command line for the run's records."""
    running = flags.build(RunOptions, command=flags.command_line)
    if running.output_dir == "":
        raise InputError("--output_dir is empty")
    return running


def build_inputs(flags: Flags) -> Inputs:
    """Returns the `Inputs` of the flags. Nothing is loaded yet, but plain mistakes are refused."""
    card = vars(flags.build(CardOptions))
    inputs = flags.build(Inputs, options=flags.build(LoadOptions), card=card)
    if inputs.model == "":
        raise InputError("--model is empty")
    if inputs.images == "":
        raise InputError("--input_dir is empty")
    require_label_file("labels", inputs.labels)
    return replace(inputs, labels=inputs.labels or None)


def require_label_file(flag: str, given: str | None) -> None:
    """Refuses a value of a flag for labels that is neither a file nor `predictions`."""
    if given and given != PREDICTIONS and not Path(given).is_file():
        raise InputError(f"--{flag}: {given} is not a file")


def with_images_found(inputs: Inputs) -> Inputs:
    """Replaces the images' path with their dataset.

    A command does this before it starts TensorFlow, so that a wrong path is reported at once.
    """
    return replace(inputs, images=find_images(Path(inputs.images).expanduser()))


@contextlib.contextmanager
def in_output_folder(running: RunOptions, kind: str) -> Iterator[RunOptions]:
    """Yields the options with an output folder, and says how to resume if the run stops early.

    Where the options name no folder, a new one is made, whose name ends in `kind`.
    """
    with contextlib.ExitStack() as stack:
        folder = running.folder
        if folder is None:
            folder = stack.enter_context(_new_output_folder(kind))
        try:
            yield replace(running, output_dir=folder)
        except (RunError, KeyboardInterrupt) as error:
            can_resume = (folder / RUN_MARKER).exists() and not isinstance(error, ModelGone)
            if can_resume:
                warn(
                    "finished results are kept; the same command with "
                    f"--output_dir={folder} resumes"
                )
            raise


@contextlib.contextmanager
def _new_output_folder(kind: str) -> Iterator[Path]:
    """Yields a folder under outputs/ that no other run has, and removes it if it stays empty."""
    parent = Path("outputs")
    had_parent = parent.exists()
    folder = _make_unique_folder(parent / f"{time.strftime('%Y%m%d-%H%M%S')}-{kind}")
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):  # only an empty folder can be removed
            folder.rmdir()
            if not had_parent:
                folder.parent.rmdir()


def _make_unique_folder(wanted: Path) -> Path:
    """Makes the folder `wanted`, or if that exists, the first free one of `wanted-2` and so on."""
    folder = wanted
    attempt = 1
    while True:
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            attempt += 1
            folder = wanted.with_name(f"{wanted.name}-{attempt}")


def report_verdict(verdict: "Verdict | None", summary: Mapping[str, Any]) -> int:
    """Prints the gate's verdict, and returns the command's exit status.

    Without a gate, it says only if the figures are unreliable. A verdict covers that already, and
    the images that ended in an error.
    """
    if verdict is None:
        if not summary["reliable"]:
            say("These figures are NOT RELIABLE. The warnings say why.")
        return EXIT_FAILED if summary["errors"] else 0
    say(str(verdict))
    return EXIT_GATE_NOT_PASSED if verdict.reasons_to_block else 0


def add_experiment_flags(flags: Flags, default_output_dir: str) -> None:
    """Adds the flags for running and loading, to a command that keeps many runs in one folder."""
    help_texts = {
        "output_dir": "Where everything goes. Finished runs there are reused.",
        "overwrite": "Runs everything again.",
    }
    flags.add(RunOptions, defaults={"output_dir": default_output_dir}, help_texts=help_texts)
    flags.add(LoadOptions)


@contextlib.contextmanager
def open_experiment_runner(inputs: Inputs, running: RunOptions) -> Iterator["ExperimentRunner"]:
    """Starts TensorFlow and any workers, and yields what runs many attacks on the same images."""
    start_tensorflow(running.local_device)
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner
    from prgf_tf.workflows.starting import open_executor

    terminal = Terminal()
    with open_executor(running, terminal) as executor:
        yield ExperimentRunner(inputs, running, executor, terminal)
