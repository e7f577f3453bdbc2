"""`harden` against noise and blur, beside plain augmentation in the same CPU time."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import keras
import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from benchmarks.audits import Record
from prgf_tf import harden
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.clock import Clock

_NOISE, _BLUR = 0.1, 1.0
_TRAINED_OF_A_CLASS = 70
_PLAIN_STEPS, _PLAIN_BATCH, _PLAIN_RATE = 300, 48, 5e-4
_SEEDS = 3
_DRAWS = 5  # of noise for each test image
_ANY_EPOCHS = 1000  # the time limit ends the training
Data = tuple[np.ndarray, np.ndarray]


def cifar_files(reference: Path) -> list[list[tuple[Path, int]]]:
    """Returns the first 70 files of each class of `cifar10_jpeg`, and the others, with labels."""
    parts: list[list[tuple[Path, int]]] = [[], []]
    folders = sorted(
        each for each in (reference / "data" / "cifar10_jpeg").iterdir() if each.is_dir()
    )
    for label, folder in enumerate(folders):
        for place, file in enumerate(sorted(folder.iterdir())):
            parts[place >= _TRAINED_OF_A_CLASS].append((file, label))
    return parts


def split_cifar(reference: Path) -> list[Data]:
    """Returns the training images and the test images, each in [0, 1] and with their labels."""
    parts = []
    for files in cifar_files(reference):
        images = np.array([Image.open(file).convert("RGB") for file, _ in files])
        parts.append((images / np.float32(255), np.array([label for _, label in files])))
    return parts


def beside_augmentation(
    reference: Path, most: int | None, device: DeviceOptions
) -> Iterator[Record]:
    """Our time limit is the CPU time that the plain augmentation took, on a clock of CPU time."""
    training, test = split_cifar(reference)
    file = reference / "models" / "cifar10" / "resnet20.keras"
    yield _row("given", keras.saving.load_model(file), test, 0)

    for seed in range(_SEEDS):
        started = time.process_time()
        plain = _plainly_augmented(keras.saving.load_model(file), training, seed)
        seconds = time.process_time() - started
        yield _row(f"plain augmentation, seed {seed}", plain, test, seconds)

        started = time.process_time()
        hardened = harden(
            keras.saving.load_model(file),
            *training,
            epsilon={"noise": _NOISE, "blur": _BLUR},
            epochs=_ANY_EPOCHS,
            time_limit=Clock(seconds, now=time.process_time),
            seed=seed,
            progress=False,
        )
        yield _row(f"harden, seed {seed}", hardened, test, time.process_time() - started)


def _plainly_augmented(model: keras.Model, data: Data, seed: int) -> keras.Model:
    """A third of each batch is clean, a third noisy, and a third blurred."""
    rng, third = np.random.default_rng(seed), _PLAIN_BATCH // 3
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(_PLAIN_RATE), loss)
    for _ in range(_PLAIN_STEPS):
        rows = rng.choice(len(data[0]), _PLAIN_BATCH, replace=False)
        clean, noisy, blurred = np.split(data[0][rows], [third, 2 * third])
        batch = np.concatenate([clean, _noisy(noisy, rng), _blurred(blurred)])
        model.train_on_batch(batch, data[1][rows])
    return model


def _noisy(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return (images + _NOISE * rng.standard_normal(images.shape, np.float32)).clip(0, 1)


def _blurred(images: np.ndarray) -> np.ndarray:
    return np.asarray(gaussian_filter(images, _BLUR, axes=(1, 2)))


def _row(name: str, model: Any, test: Data, seconds: float) -> Record:
    """The accuracies are measured without this package."""
    rng, (images, labels) = np.random.default_rng(1), test

    def percent(batch: np.ndarray) -> float:
        return 100 * float(np.mean(np.argmax(model(batch), axis=1) == labels))

    return {
        "model": name,
        "clean %": percent(images),
        "noise %": float(np.mean([percent(_noisy(images, rng)) for _ in range(_DRAWS)])),
        "blur %": percent(_blurred(images)),
        "CPU s": seconds,
    }
