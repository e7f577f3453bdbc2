"""What `attack` and `audit` do alike: from their flags to a job, and a folder for it."""

import contextlib
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.cli.flag_sets import FlagSet, card_overrides
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.core.errors import InputError, ModelGone, RunError
from prgf_tf.core.shapes import LONGEST_SIDE
from prgf_tf.loading.options import LoadOptions
from prgf_tf.settings import Settings

if TYPE_CHECKING:
    from prgf_tf.data.dataset import Dataset
    from prgf_tf.runs.job import Job

GATE_CLOSED = 3


def check_flags(flag: FlagSet) -> None:
    flag.build(LoadOptions)
    flag.build(DeviceOptions)
    if flag.labels and not Path(flag.labels).is_file():
        raise InputError(f"--labels: {flag.labels} is not a file")
    if (flag.image_size or 0) > LONGEST_SIDE:
        raise InputError(f"--image_size={flag.image_size}: the limit is {LONGEST_SIDE:,} pixels")
    for name in ("model", "input_dir", "output_dir"):
        if getattr(flag, name) == "":
            raise InputError(f"--{name} is empty")


def plan_from_flags(flag: FlagSet, settings: Settings, seed: int | None = None) -> "Job":
    """With a `seed`, the images are a fair sample rather than the first."""
    from prgf_tf.cli.terminal import say
    from prgf_tf.data.sources import find_images

    dataset = find_images(Path(flag.input_dir).expanduser())
    job = plan_for(flag, settings, flag.model, dataset, flag.number_images, seed=seed)
    if (taken := len(job.images)) < len(dataset.entries):
        which = "the first" if seed is None else "a random sample of"
        say(f"Taking {which} {taken} of {len(dataset.entries)} images (--number_images).")
    return job


def plan_for(
    flag: FlagSet,
    settings: Settings,
    model: str,
    dataset: "Dataset",
    count: int,
    usual_surrogates: Sequence[str] = (),
    seed: int | None = None,
) -> "Job":
    start_tensorflow()
    from prgf_tf.cli.terminal import download_bars
    from prgf_tf.data.labelling import label_images
    from prgf_tf.loading.load import load_model
    from prgf_tf.runs.job import (
        classes_of,
        input_shape,
        load_surrogates,
        plan_job,
    )

    options, input_dir = flag.build(LoadOptions), Path(flag.input_dir).expanduser()
    with download_bars():
        target = load_model(model, options=options, **card_overrides(flag))
        shape = input_shape(target, dataset)
        labels = Path(flag.labels) if flag.labels else None
        chosen = label_images(
            dataset, input_dir, labels, count, classes_of(target, flag.first_label), seed
        )
        given = flag.surrogates or usual_surrogates
        surrogates = load_surrogates(target, given, settings, shape, options)
    return plan_job(target, surrogates, chosen, settings, flag.checks)


def describe_models(job: "Job") -> str:
    version = job.target.network.details.get("model_version")
    target = job.target.name + ("" if version is None else f" (version {version})")
    names = [s.name + " as a backbone" * (s in job.fitting.backbones) for s in job.surrogates]
    return f"{target}, guided by {', '.join(names)}" if names else target


def show_images_and_findings(job: "Job") -> None:
    from prgf_tf.cli.terminal import say, warn
    from prgf_tf.data.sources import NO_IMAGE, describe_skipped

    size = "x".join(map(str, job.plan.shape))
    reading = f" ({job.dataset.label_reading})" if job.dataset.label_reading else ""
    say(f"{len(job.images)} images at {size}; labels from {job.dataset.labels_from}{reading}")
    for model in dict.fromkeys([job.target, *job.surrogates]):
        if declared := model.describe_declared(with_framing=model is job.target):
            revision = f" at {commit[:7]}" if (commit := model.network.revision) else ""
            say(f"{model.name}{revision}: {declared}")
    if others := job.dataset.skipped.get(NO_IMAGE):  # a check speaks of the rest
        say(describe_skipped({NO_IMAGE: others}))
    for finding in job.findings:
        warn(str(finding))


@contextlib.contextmanager
def output_folder(flag: FlagSet, kind: str) -> Iterator[Path]:
    """Says how to go on where the run stops."""
    from prgf_tf.cli.terminal import warn

    folder = Path(flag.output_dir).expanduser() if flag.output_dir else _new_folder(kind)
    try:
        yield folder
    except ModelGone:
        raise
    except (RunError, KeyboardInterrupt):
        warn(f"finished results are kept; the same command with --output_dir={folder} goes on")
        raise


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
