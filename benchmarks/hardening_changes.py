"""Compares `harden` against noise and blur with plain data augmentation, in the same CPU time."""

import time
from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter

from benchmarks.hardening import LabelledImages
from prgf_tf import harden
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.core.clock import Clock
from prgf_tf.workflows.throughput import BenchmarkRow

LabelledFiles = list[tuple[Path, int]]

_NOISE_DEVIATION = 0.1
_BLUR_DEVIATION = 1.0  # in pixels
_TRAINING_IMAGES_PER_CLASS = 70  # the other images of each class are the test images
_SEEDS = 3
_NOISE_DRAWS = 5  # for each test image, which steadies the accuracy under noise
_UNLIMITED_EPOCHS = 1000  # so many that the time limit ends the training

# These settle the plain augmentation, and with it the CPU time that both sides get.
_PLAIN_STEPS = 300
_PLAIN_BATCH_SIZE = 48  # a multiple of 3, since a batch has three kinds of image
_PLAIN_LEARNING_RATE = 5e-4


def compare_with_augmentation(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Fine-tunes ResNet-20 on few CIFAR-10 images in both ways, and tests it on other images.

    The time limit of `harden` is the CPU time that the augmentation took with the same seed. The
    accuracies are measured without this package.

    Columns:
        model: The given model, or the way of training with its seed.
        clean %, noise %, blur %: The accuracy on the clean, the noisy and the blurred test images.
        CPU s: The CPU time of the training.
    """
    training, test = (read_images(files) for files in split_cifar_files(reference))
    model_file = reference / "models" / "cifar10" / "resnet20.keras"
    yield _accuracy_row("given", keras.saving.load_model(model_file), test, seconds=0)

    for seed in range(_SEEDS):
        started = time.process_time()
        augmented = keras.saving.load_model(model_file)
        _train_with_augmentation(augmented, training, seed)
        plain_seconds = time.process_time() - started
        yield _accuracy_row(f"plain augmentation, seed {seed}", augmented, test, plain_seconds)

        started = time.process_time()
        hardened = harden(
            keras.saving.load_model(model_file),
            training.images,
            training.labels,
            epsilon={"noise": _NOISE_DEVIATION, "blur": _BLUR_DEVIATION},
            epochs=_UNLIMITED_EPOCHS,
            time_limit=Clock(plain_seconds, now=time.process_time),
            seed=seed,
            progress=False,
        )
        our_seconds = time.process_time() - started
        yield _accuracy_row(f"harden, seed {seed}", hardened, test, our_seconds)


def split_cifar_files(reference: Path) -> tuple[LabelledFiles, LabelledFiles]:
    """Returns the training files and the test files of `cifar10_jpeg`, each with its class."""
    root = reference / "data" / "cifar10_jpeg"
    class_folders = sorted(path for path in root.iterdir() if path.is_dir())
    training: LabelledFiles = []
    test: LabelledFiles = []
    for label, folder in enumerate(class_folders):
        files = [(file, label) for file in sorted(folder.iterdir())]
        training += files[:_TRAINING_IMAGES_PER_CLASS]
        test += files[_TRAINING_IMAGES_PER_CLASS:]
    return training, test


def read_images(files: LabelledFiles) -> LabelledImages:
    """Returns the images of these files, with values in [0, 1]."""
    images = np.array([Image.open(file).convert("RGB") for file, _ in files])
    return LabelledImages(images / np.float32(255), np.array([label for _, label in files]))


def _train_with_augmentation(model: keras.Model, training: LabelledImages, seed: int) -> None:
    """Trains the model in place, on batches that are a third each clean, noisy and blurred."""
    rng = np.random.default_rng(seed)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(_PLAIN_LEARNING_RATE), loss)
    for _ in range(_PLAIN_STEPS):
        rows = rng.choice(len(training.images), _PLAIN_BATCH_SIZE, replace=False)
        first, second, third = np.split(training.images[rows], 3)
        batch = np.concatenate([first, _noisy(second, rng), _blurred(third)])
        model.train_on_batch(batch, training.labels[rows])


def _noisy(images: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = rng.standard_normal(images.shape, np.float32)
    return (images + _NOISE_DEVIATION * noise).clip(0, 1)


def _blurred(images: np.ndarray) -> np.ndarray:
    return np.asarray(gaussian_filter(images, _BLUR_DEVIATION, axes=(1, 2)))


def _accuracy_row(
    name: str, model: keras.Model, test: LabelledImages, seconds: float
) -> BenchmarkRow:
    def percent_correct(images: np.ndarray) -> float:
        return 100 * float(np.mean(np.argmax(model(images), axis=1) == test.labels))

    rng = np.random.default_rng(1)  # Every model is tested on the same noise.
    noisy_copies = (_noisy(test.images, rng) for _ in range(_NOISE_DRAWS))
    return {
        "model": name,
        "clean %": percent_correct(test.images),
        "noise %": float(np.mean([percent_correct(images) for images in noisy_copies])),
        "blur %": percent_correct(_blurred(test.images)),
        "CPU s": seconds,
    }
