"""How an audit's time grows with the images. The model is linear, so the rest is what counts."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np

from benchmarks.audits import Request, measure
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.data.pixels import encode_png
from prgf_tf.workflows.auditing.options import AuditOptions

_SHAPE, _CLASSES, _TIMES = (28, 28, 1), 2, 10
_OPTIONS = AuditOptions(epsilons=[0.02], black_box=False)


def time_many_images(most: int | None, device: DeviceOptions) -> Iterator[dict[str, Any]]:
    rng, count = np.random.default_rng(0), most or 10_000
    weights = rng.normal(size=(int(np.prod(_SHAPE)), _CLASSES)).astype("f")
    model = keras.Sequential(
        [keras.Input(_SHAPE), keras.layers.Flatten(), keras.layers.Dense(_CLASSES)]
    )
    model.set_weights([weights, -0.5 * weights.sum(axis=0)])
    images = rng.integers(256, size=(count, *_SHAPE), dtype=np.uint8)
    labels = ((images.reshape(count, -1) / 255 - 0.5) @ weights).argmax(axis=1)
    for write in (_as_npz, _as_folders):
        seconds = []
        for size in (2, count // _TIMES, count):  # the first only loads what is loaded once
            with tempfile.TemporaryDirectory() as folder:
                path = write(Path(folder), images[:size], labels[:size])
                seconds.append(measure(Request(model, path, size, _OPTIONS), device).seconds)
        yield {
            "input": write.__name__.removeprefix("_as_"),
            "images": count,
            "s for a tenth": seconds[1],
            "s for all": seconds[2],
            "ratio": seconds[2] / seconds[1],
        }


def _as_npz(folder: Path, images: np.ndarray, labels: np.ndarray) -> Path:
    np.savez_compressed(folder / "images.npz", images=images, labels=labels)
    return folder / "images.npz"


def _as_folders(folder: Path, images: np.ndarray, labels: np.ndarray) -> Path:
    for index, (image, label) in enumerate(zip(images, labels, strict=True)):
        (folder / str(label)).mkdir(exist_ok=True)
        (folder / str(label) / f"{index}.png").write_bytes(encode_png(image))
    return folder
