"""Measures how an audit's time grows with the number of images.

The model is linear and costs nearly nothing, so what counts is the audit's own work, such as
reading the images and writing the results.
"""

import math
import tempfile
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np

from benchmarks.audits import AuditRequest, measure_audit
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.data.pixels import encode_png
from prgf_tf.workflows.auditing.options import AuditOptions
from prgf_tf.workflows.throughput import BenchmarkRow

_SHAPE = (28, 28, 1)
_CLASSES = 2
_IMAGES = 10_000
_SIZE_RATIO = 10  # between the two timed audits; the name of a column gives it
_WARM_UP_IMAGES = 2  # their audit only loads what a process loads once
_OPTIONS = AuditOptions(epsilons=[0.02], black_box=False)


def time_many_images(number_images: int | None, device: DeviceOptions) -> Iterator[BenchmarkRow]:
    """Times white-box audits of small random images, with a tenth of them and with all.

    Columns:
        input: Whether the images come from one `.npz` file, or from a folder for each class.
        images: The number of all images.
        s for a tenth, s for all: The times of the two audits.
        ratio: The second over the first. Above 10, the time grows faster than the images.
    """
    count = number_images or _IMAGES
    model, images, labels = _linear_model_and_images(count)
    for input_name, write in (("npz", _write_npz), ("folders", _write_class_folders)):
        seconds = []
        for size in (_WARM_UP_IMAGES, count // _SIZE_RATIO, count):
            with tempfile.TemporaryDirectory() as folder:
                path = write(Path(folder), images[:size], labels[:size])
                request = AuditRequest(model, path, size, _OPTIONS)
                seconds.append(measure_audit(request, device).seconds)
        _, for_a_tenth, for_all = seconds
        yield {
            "input": input_name,
            "images": count,
            "s for a tenth": for_a_tenth,
            "s for all": for_all,
            "ratio": for_all / for_a_tenth,
        }


def _linear_model_and_images(count: int) -> tuple[keras.Model, np.ndarray, np.ndarray]:
    """Returns a random linear model, random 8-bit images, and its predictions as their labels."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=(math.prod(_SHAPE), _CLASSES)).astype(np.float32)
    model = keras.Sequential(
        [keras.Input(_SHAPE), keras.layers.Flatten(), keras.layers.Dense(_CLASSES)]
    )
    # The bias puts the boundary through the grey image, so that the classes are equally common.
    model.set_weights([weights, -0.5 * weights.sum(axis=0)])
    images = rng.integers(256, size=(count, *_SHAPE), dtype=np.uint8)
    labels = ((images.reshape(count, -1) / 255 - 0.5) @ weights).argmax(axis=1)
    return model, images, labels


def _write_npz(folder: Path, images: np.ndarray, labels: np.ndarray) -> Path:
    path = folder / "images.npz"
    np.savez_compressed(path, images=images, labels=labels)
    return path


def _write_class_folders(folder: Path, images: np.ndarray, labels: np.ndarray) -> Path:
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        class_folder = folder / str(label)
        class_folder.mkdir(exist_ok=True)
        (class_folder / f"{index}.png").write_bytes(encode_png(image))
    return folder
