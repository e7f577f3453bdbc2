"""What `prgf reproduce` and `prgf rank` share."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

from prgf_tf.classifiers.loading.options import LoadOptions
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import Terminal
from prgf_tf.engine.options import Inputs, RunOptions

if TYPE_CHECKING:
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner

INPUT_FIELDS = "model", "images", "labels", "number_images", "surrogates", "first_label"


def add_running(flags: Flags, output_dir: str) -> None:
    help_texts = {
        "output_dir": "Where everything goes. Finished runs there are reused.",
        "overwrite": "Runs everything again.",
    }
    flags.add(RunOptions, defaults={"output_dir": output_dir}, help_texts=help_texts)
    flags.add(LoadOptions)


@contextlib.contextmanager
def open_laboratory(inputs: Inputs, running: RunOptions) -> Iterator["ExperimentRunner"]:
    start_tensorflow(running.local_device)
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner
    from prgf_tf.workflows.starting import open_executor

    terminal = Terminal()
    with open_executor(running, terminal) as executor:
        yield ExperimentRunner(inputs, running, executor, terminal)
