"""What `attack` and `audit` do alike: from their flags to a job, and a folder for it."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.flag_sets import FlagSet, card_overrides
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError, ModelGone, RunError
from prgf_tf.loading.options import LoadOptions

if TYPE_CHECKING:
    from prgf_tf.data.dataset import Dataset
    from prgf_tf.reports.verdict import Verdict
    from prgf_tf.runs.inputs import Inputs
    from prgf_tf.runs.setup import Setup

GATE_CLOSED = 3


def check_flags(flag: FlagSet) -> None:
    from prgf_tf.core.shapes import LONGEST_SIDE
    from prgf_tf.data.dataset import PREDICTIONS

    flag.build(LoadOptions)
    flag.build(DeviceOptions)
    if flag.labels and flag.labels != PREDICTIONS and not Path(flag.labels).is_file():
        raise InputError(f"--labels: {flag.labels} is not a file")
    if (flag.image_size or 0) > LONGEST_SIDE:
        raise InputError(f"--image_size={flag.image_size}: the limit is {LONGEST_SIDE:,} pixels")
    for name in ("model", "input_dir", "output_dir"):
        if getattr(flag, name) == "":
            raise InputError(f"--{name} is empty")


def inputs_from(flag: FlagSet, images: "Dataset | None" = None) -> "Inputs":
    """The images are looked for first, since TensorFlow takes long to start."""
    from prgf_tf.data.sources import find_images

    images = images or find_images(Path(flag.input_dir).expanduser())
    start_tensorflow(flag)
    from prgf_tf.runs.inputs import Inputs

    return Inputs(
        model=flag.model,
        images=images,
        labels=flag.labels or None,
        count=flag.number_images,
        surrogates=getattr(flag, "surrogates", None) or (),
        checks=flag.checks,
        first_label=flag.first_label,
        options=flag.build(LoadOptions),
        card=card_overrides(flag),
    )


def describe_models(setup: "Setup") -> str:
    version = setup.target.network.details.get("model_version")
    target = setup.target.name + ("" if version is None else f" (version {version})")
    names = [s.name + " as a backbone" * (s in setup.fitting.backbones) for s in setup.surrogates]
    return f"{target}, guided by {', '.join(names)}" if names else target


def show_images_and_findings(setup: "Setup") -> None:
    from prgf_tf.cli.terminal import say, warn
    from prgf_tf.data.dataset import NO_IMAGE
    from prgf_tf.data.sources import describe_skipped

    if (taken := len(setup.images)) < setup.dataset.size:
        which = "a random sample of" if setup.dataset.is_sampled else "the first"
        say(f"Taking {which} {taken} of {setup.dataset.size} images (--number_images).")
    size = "x".join(map(str, setup.shape))
    reading = f" ({setup.dataset.label_reading})" if setup.dataset.label_reading else ""
    say(f"{len(setup.images)} images at {size}; labels from {setup.dataset.labels_from}{reading}")
    for model in dict.fromkeys([setup.target, *setup.surrogates]):
        if declared := model.describe_declared(with_framing=model is setup.target):
            revision = f" at {commit[:7]}" if (commit := model.network.revision) else ""
            say(f"{model.name}{revision}: {declared}")
    for name, place in setup.places.items():
        say(f"{name} runs {place}")
    if others := setup.dataset.skipped.get(NO_IMAGE):  # a check speaks of the rest
        say(describe_skipped({NO_IMAGE: others}))
    for finding in setup.findings:
        warn(str(finding))


@contextlib.contextmanager
def output_folder(flag: FlagSet, kind: str) -> Iterator[Path]:
    """Says how to resume where the run stops."""
    from prgf_tf.cli.terminal import warn

    folder = Path(flag.output_dir).expanduser() if flag.output_dir else _new_folder(kind)
    try:
        yield folder
    except ModelGone:
        raise
    except (RunError, KeyboardInterrupt):
        warn(f"finished results are kept; the same command with --output_dir={folder} resumes")
        raise


def exit_status(verdict: "Verdict | None", errors: int) -> int:
    """Prints the verdict, if there is a gate, and returns the command's exit status."""
    from prgf_tf.cli.terminal import say

    if verdict is None:
        return 1 if errors else 0
    say(str(verdict))
    return GATE_CLOSED if verdict.reasons_to_block else 0


def _new_folder(kind: str) -> Path:
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{kind}"
    folder, attempt = Path("outputs", stem), 1
    while True:
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            attempt += 1
            folder = folder.with_name(f"{stem}-{attempt}")
