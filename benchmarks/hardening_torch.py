"""Measures `harden` on PyTorch modules: what it achieves on MNIST, and its cost on large images.

The MNIST case is the counterpart of the Keras one in `hardening.py`, and shares its numbers.
"""

import copy
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.audits import RESNET_18
from benchmarks.hardening import (
    AUDITED_IMAGES,
    BATCH_SIZE,
    CONFIRMED_IMAGES,
    FIRST_TRAINING_IMAGE,
    MNIST_EPSILON,
    PGD_PATH_LENGTH,
    PLAIN_EPOCHS,
    LabelledImages,
    read_mnist,
    robust_percent_of_confirmed_images,
    training_time_columns,
)
from benchmarks.processes import own_peak_megabytes
from benchmarks.turns import paused_process
from benchmarks.white_box import import_benchmark_library, robust_percent_by_autoattack
from prgf_tf import audit, harden
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.results.saved_files import HARDENING, read_json
from prgf_tf.workflows.throughput import BenchmarkRow

_PHOTOGRAPHS = 100  # all that the reference folder has of ImageNet
_CROPS_PER_PHOTOGRAPH = (1, 10)  # in the smaller and in the larger training set
_LARGE_IMAGE_THREATS = {"noise": 0.1, "blur": 2}


def harden_on_mnist(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Hardens a small MNIST module in ℓ∞, checks it by AutoAttack, and times ART's trainer too.

    Columns:
        clean %, robust %: The accuracies of the hardened module, by our audit.
        on 200: The audit's robust accuracy on the first images.
        AutoAttack's: The robust accuracy that AutoAttack leaves on the same images.

    The columns of `hardening.training_time_columns` follow.
    """
    import_benchmark_library("pyautoattack")  # If one is missing, the case fails before training.
    import_benchmark_library("art")
    images, labels = read_mnist(reference)
    mnist = LabelledImages(images / np.float32(255), labels)
    training = mnist.part(start=FIRST_TRAINING_IMAGE).part(stop=number_images)
    given = _train_small_module(training)

    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        hardened = harden(given, *training, epsilon=MNIST_EPSILON, channels=1, output_dir=folder)
        seconds = time.perf_counter() - started
        summary = read_json(Path(folder, HARDENING))
    settings = summary["settings"]
    art_training = training.part(stop=summary["training_images"])
    art_seconds_per_epoch = _time_art_epoch(given, art_training, settings["steps"])

    test = mnist.part(stop=AUDITED_IMAGES)
    after = audit(hardened, *test, epsilons=[MNIST_EPSILON], black_box=False)
    confirmed = mnist.part(stop=CONFIRMED_IMAGES)
    yield {
        "clean %": 100 * after.summary["clean_accuracy"],
        "robust %": 100 * after.summary["curve"][0]["robust_accuracy"],
        f"on {CONFIRMED_IMAGES}": robust_percent_of_confirmed_images(after),
        "AutoAttack's": robust_percent_by_autoattack(hardened, *confirmed, MNIST_EPSILON),
        **training_time_columns(settings["epochs"], seconds, art_seconds_per_epoch),
    }


def _train_small_module(training: LabelledImages) -> Any:
    """Returns the network of the Keras case in PyTorch, after ordinary training."""
    torch = import_torch_library("torch", "this case trains a PyTorch module")
    nn = torch.nn
    torch.manual_seed(0)
    module = nn.Sequential(
        nn.Conv2d(1, 16, kernel_size=4, stride=2),
        nn.ReLU(),
        nn.Conv2d(16, 32, kernel_size=4, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 5 * 5, 100),
        nn.ReLU(),
        nn.Linear(100, 10),
    )
    optimizer = torch.optim.Adam(module.parameters())
    images = torch.tensor(training.images).permute(0, 3, 1, 2)
    labels = torch.tensor(training.labels)
    for _ in range(PLAIN_EPOCHS):
        for rows in torch.randperm(len(images)).split(BATCH_SIZE):
            optimizer.zero_grad()
            nn.functional.cross_entropy(module(images[rows]), labels[rows]).backward()
            optimizer.step()
    return module.eval()


def _time_art_epoch(given: Any, training: LabelledImages, steps: int) -> float:
    """Returns the seconds of one epoch of ART's trainer, on a copy of the given module."""
    import torch
    from art.defences.trainer import AdversarialTrainerMadryPGD
    from art.estimators.classification import PyTorchClassifier

    module = copy.deepcopy(given)
    classifier = PyTorchClassifier(
        module,
        loss=torch.nn.CrossEntropyLoss(),
        input_shape=(1, 28, 28),
        nb_classes=10,
        optimizer=torch.optim.Adam(module.parameters()),
        clip_values=(0, 1),
    )
    trainer = AdversarialTrainerMadryPGD(
        classifier,
        nb_epochs=1,
        batch_size=BATCH_SIZE,
        eps=MNIST_EPSILON,
        eps_step=PGD_PATH_LENGTH * MNIST_EPSILON / steps,
        max_iter=steps,
    )
    started = time.perf_counter()
    channels_first = training.images.transpose(0, 3, 1, 2).copy()
    trainer.fit(channels_first, np.eye(10, dtype=np.float32)[training.labels])
    return time.perf_counter() - started


def harden_on_large_images(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Measures one epoch of ResNet-18 against noise and blur, on a small and a larger set.

    There are few photographs, so the larger set has several different crops of each. Each training
    has a new process, so that the peak memory is its own.

    Columns:
        training images, steps: The size of the epoch, in images and in batches.
        s: The whole time of `harden`, with the loading and the saving of the model.
        peak MB: The most memory that the process had at any time.
    """
    photographs = reference / "data" / "imagenet"
    for crops in _CROPS_PER_PHOTOGRAPH:
        with tempfile.TemporaryDirectory() as folder:
            _write_crops(photographs, Path(folder), number_images or _PHOTOGRAPHS, crops)
            with paused_process(partial(Path, folder)) as process:
                yield process.call(_harden_for_one_epoch)


def _write_crops(source: Path, folder: Path, count: int, crops: int) -> None:
    """Writes random crops of the first `count` square images of `source`, and a file of labels.

    A crop has four fifths of the side, so it can be shifted by the remaining fifth.
    """
    rng = np.random.default_rng(0)
    label_lines = []
    for line in (source / "labels").read_text().splitlines()[:count]:
        name, label = line.split()
        with Image.open(source / name) as image:
            side = image.width * 4 // 5
            for index in range(crops):
                left, top = rng.integers(image.width // 5, size=2).tolist()
                crop_name = f"{index}_{name}"
                image.crop((left, top, left + side, top + side)).save(folder / crop_name)
                label_lines.append(f"{crop_name} {label}\n")
    (folder / "labels").write_text("".join(label_lines))


def _harden_for_one_epoch(images: Path) -> BenchmarkRow:
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        harden(RESNET_18, images, epsilon=_LARGE_IMAGE_THREATS, epochs=1, output_dir=folder)
        summary = read_json(Path(folder, HARDENING))
    return {
        "training images": summary["training_images"],
        "steps": summary["steps_taken"],
        "s": time.perf_counter() - started,
        "peak MB": own_peak_megabytes(),
    }
