"""From what a Python caller hands over to a job."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from prgf_tf.classifiers.device import require_eager_tensorflow
from prgf_tf.core.errors import InputError
from prgf_tf.data.arrays import dataset_from_arrays
from prgf_tf.data.labelling import label_images
from prgf_tf.data.sources import find_images
from prgf_tf.data.streams import from_stream, is_stream
from prgf_tf.loading.load import ModelLike, load_model
from prgf_tf.loading.options import LoadOptions
from prgf_tf.runs.job import (
    Job,
    classes_of,
    input_shape,
    load_surrogates,
    plan_job,
)
from prgf_tf.settings import Settings

PathLike = str | os.PathLike[str]
Images: TypeAlias = Any  # arrays, tensors, pairs, or a dataset of TensorFlow or PyTorch


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def job_from(
    model: ModelLike,
    images: Any,
    labels: Any,
    most: int | None,
    surrogates: ModelLike | Sequence[ModelLike],
    settings: Settings,
    checks: bool,
    first_label: int | None = None,
    seed: int | None = None,
) -> tuple[Job, int]:
    """Also the target's count of evaluations from before. Images and labels are paths or data.

    It takes the first `most` images, or with a `seed` a fair sample.
    """
    path = Path(images) if is_path(images) else None
    label_file, values = (Path(labels), None) if is_path(labels) else (None, labels)
    if path:
        if values is not None:
            raise InputError("`labels` must be a file where the images are given as a path")
        dataset = find_images(path)
    elif is_stream(images):
        require_eager_tensorflow()
        dataset = from_stream(images, values, most, seed)
    else:
        dataset = dataset_from_arrays(images, values)
    target = load_model(model)
    counted_from = target.evaluations
    shape = input_shape(target, dataset)
    count = most or len(dataset.entries)
    classes = classes_of(target, first_label)
    dataset = label_images(dataset, path, label_file, count, classes, seed)
    given: Any = surrogates if isinstance(surrogates, list | tuple) else [surrogates]
    loaded = load_surrogates(target, given, settings, shape, LoadOptions())
    return plan_job(target, loaded, dataset, settings, checks), counted_from
