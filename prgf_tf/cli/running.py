"""What the commands that run a model share: its flags, its folder, and the exit status."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prgf_tf.classifiers.loading.options import CardOptions, LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.terminal import say, warn
from prgf_tf.core.errors import InputError, ModelGone, RunError
from prgf_tf.data.dataset import PREDICTIONS
from prgf_tf.data.sources import RUN_MARKER, find_images
from prgf_tf.engine.options import Inputs, RunOptions

if TYPE_CHECKING:
    from prgf_tf.results.verdict import Verdict

GATE_CLOSED = 3
LOCAL_LOADING = "checkpoint_dir", "unsafe_load", "custom_objects"  # `LoadOptions` without a server


def running_from(flags: Flags) -> RunOptions:
    running = flags.build(RunOptions, command=flags.command_line)
    if running.output_dir == "":
        raise InputError("--output_dir is empty")
    return running


def inputs_from(flags: Flags, **more: Any) -> Inputs:
    """Returns the inputs as they are named. What is plainly wrong is refused at once."""
    card = vars(flags.build(CardOptions))
    inputs = flags.build(Inputs, options=flags.build(LoadOptions), card=card, **more)
    for name, value in (("model", inputs.model), ("input_dir", inputs.images)):
        if value == "":
            raise InputError(f"--{name} is empty")
    require_label_file("labels", inputs.labels)
    return replace(inputs, labels=inputs.labels or None)


def require_label_file(flag: str, given: str | None) -> None:
    if given and given != PREDICTIONS and not Path(given).is_file():
        raise InputError(f"--{flag}: {given} is not a file")


def with_images_found(inputs: Inputs) -> Inputs:
    """Looks for the images. It is done first, since TensorFlow takes long to start."""
    return replace(inputs, images=find_images(Path(inputs.images).expanduser()))


@contextlib.contextmanager
def in_output_folder(running: RunOptions, kind: str) -> Iterator[RunOptions]:
    """Yields the options, with a new folder if they name none. A stop says how to resume."""
    with contextlib.ExitStack() as stack:
        folder = running.folder or stack.enter_context(_new_folder(kind))
        try:
            yield replace(running, output_dir=folder)
        except (RunError, KeyboardInterrupt) as error:
            if (folder / RUN_MARKER).exists() and not isinstance(error, ModelGone):
                warn(
                    "finished results are kept; the same command with "
                    f"--output_dir={folder} resumes"
                )
            raise


@contextlib.contextmanager
def _new_folder(kind: str) -> Iterator[Path]:
    """Yields a folder under outputs/ that no other run has, and removes it if it stays empty."""
    first = folder = Path("outputs", f"{time.strftime('%Y%m%d-%H%M%S')}-{kind}")
    had_parent, attempt = folder.parent.exists(), 1
    while True:
        try:
            folder.mkdir(parents=True)
            break
        except FileExistsError:
            attempt += 1
            folder = first.with_name(f"{first.name}-{attempt}")
    try:
        yield folder
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()
            if not had_parent:
                folder.parent.rmdir()


def exit_status(verdict: "Verdict | None", errors: int) -> int:
    """Prints the verdict, if there is a gate, and returns the command's exit status."""
    if verdict is None:
        return 1 if errors else 0
    say(str(verdict))
    return GATE_CLOSED if verdict.reasons_to_block else 0
