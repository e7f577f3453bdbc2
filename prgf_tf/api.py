"""The Python API: `attack` for arrays, `evaluate` for images on disk."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.errors import InputError
from prgf_tf.data.streams import is_stream
from prgf_tf.engine.runner import LocalExecutor, run_job
from prgf_tf.loading.load import ModelLike
from prgf_tf.reports.saved_run import Run
from prgf_tf.runs.inputs import Images, PathLike, is_path, job_from
from prgf_tf.runs.job import Job
from prgf_tf.settings import Settings


def attack(
    model: ModelLike,
    images: Images,
    labels: ArrayLike | None = None,
    *,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    settings: Settings | None = None,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    **overrides: Any,
) -> Run:
    """Attacks `images` (uint8, or floats in [0, 1]); each result holds its `adversarial` array.

    A `tf.data.Dataset`, PyTorch's `Dataset` or `DataLoader`, or a list of pairs may bring its
    labels. Without any, the model's own predictions are the labels. `overrides` are fields of
    `Settings`, such as `method="prgf_ga"`. What the checks find is raised as a `UserWarning`.
    """
    chosen = replace(settings or Settings(), **overrides)
    if is_path(images):
        raise InputError("`images` must be arrays or a tf.data.Dataset; `evaluate` takes a path")
    job, counted_from = job_from(
        model, images, labels, None, surrogates, chosen, checks, first_label
    )
    return _run(job, batch_size, counted_from=counted_from)


def evaluate(
    model: ModelLike,
    input_dir: PathLike | Images,
    labels: PathLike | None = None,
    *,
    output_dir: PathLike | None = None,
    number_images: int = 1000,
    overwrite: bool = False,
    surrogates: ModelLike | Sequence[ModelLike] = (),
    settings: Settings | None = None,
    checks: bool = True,
    batch_size: int | None = None,
    first_label: int | None = None,
    **overrides: Any,
) -> Run:
    """What `prgf attack` does. With `output_dir`, images go there instead of into the results."""
    chosen = replace(settings or Settings(), **overrides)
    if not (is_path(input_dir) or is_stream(input_dir)):
        raise InputError(
            "`input_dir` must be a path, or a tf.data.Dataset or one of PyTorch; "
            "`attack` takes arrays"
        )
    job, counted_from = job_from(
        model, input_dir, labels or None, number_images, surrogates, chosen, checks, first_label
    )
    folder = Path(output_dir) if output_dir else None
    return _run(job, batch_size, counted_from=counted_from, output_dir=folder, overwrite=overwrite)


def _run(job: Job, batch_size: int | None, **run_options: Any) -> Run:
    run = run_job(job, executor=LocalExecutor(DeviceOptions(batch_size=batch_size)), **run_options)
    for message in run.summary["warnings"]:
        warnings.warn(message, stacklevel=3)
    return run
