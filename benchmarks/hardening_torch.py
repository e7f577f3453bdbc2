"""`harden` on PyTorch: MNIST beside ART's trainer and AutoAttack, and images of 224 pixels."""

import copy
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.audits import RESNET_18, Record
from benchmarks.processes import peak_megabytes
from benchmarks.turns import contender
from benchmarks.white_box import module_robust_by_autoattack, required
from prgf_tf import audit, harden
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.results.saved_files import HARDENING, read_json

_FIRST_TRAINED, _AUDITED, _CONFIRMED = 1000, 500, 200
_LINF, _BATCH = 0.3, 64
_LARGE_IMAGES, _TIMES = 100, 10


def on_mnist(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    for library in ("pyautoattack", "art"):
        required(library)
    with np.load(reference / "data" / "mnist.npz") as data:
        images = data["images"].reshape(-1, 28, 28, 1) / np.float32(255)
        labels = data["labels"].astype(int)
    training = images[_FIRST_TRAINED:][:most], labels[_FIRST_TRAINED:][:most]
    given = _small_network(*training)
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        hardened = harden(given, *training, epsilon=_LINF, channels=1, output_dir=folder)
        seconds, summary = time.perf_counter() - started, read_json(Path(folder, HARDENING))
    count, settings = summary["training_images"], summary["settings"]
    an_epoch = _arts_epoch(given, training[0][:count], training[1][:count], settings["steps"])

    found = audit(hardened, images[:_AUDITED], labels[:_AUDITED], epsilons=[_LINF], black_box=False)
    ours = np.mean([result.robustness_at(_LINF) for result in found.results[:_CONFIRMED]])
    theirs = module_robust_by_autoattack(hardened, images[:_CONFIRMED], labels[:_CONFIRMED], _LINF)
    yield {
        "clean %": 100 * found.summary["clean_accuracy"],
        "robust %": 100 * found.summary["curve"][0]["robust_accuracy"],
        f"on {_CONFIRMED}": 100 * float(ours),
        "AutoAttack's": theirs,
        "epochs": settings["epochs"],
        "our s": seconds,
        "ART's s an epoch": an_epoch,
        "its s / ours": settings["epochs"] * an_epoch / seconds,
    }


def _small_network(images: np.ndarray, labels: np.ndarray) -> Any:
    """Returns the network of docs/start.md in PyTorch, after three plain epochs."""
    torch = import_torch_library("torch", "this case trains a PyTorch module")
    torch.manual_seed(0)
    nn = torch.nn
    convolutions = nn.Conv2d(1, 16, 4, 2), nn.ReLU(), nn.Conv2d(16, 32, 4, 2), nn.ReLU()
    module = nn.Sequential(
        *convolutions, nn.Flatten(), nn.Linear(800, 100), nn.ReLU(), nn.Linear(100, 10)
    )
    optimizer = torch.optim.Adam(module.parameters())
    inputs, classes = torch.tensor(images).permute(0, 3, 1, 2), torch.tensor(labels)
    for _ in range(3):
        for rows in torch.randperm(len(images)).split(_BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(module(inputs[rows]), classes[rows]).backward()
            optimizer.step()
    return module.eval()


def _arts_epoch(given: Any, images: np.ndarray, labels: np.ndarray, steps: int) -> float:
    """Returns the seconds of one epoch of ART's trainer, with as many gradients as ours."""
    import torch
    from art.defences.trainer import AdversarialTrainerMadryPGD
    from art.estimators.classification import PyTorchClassifier

    module = copy.deepcopy(given)
    classifier = PyTorchClassifier(
        module,
        torch.nn.CrossEntropyLoss(),
        (1, 28, 28),
        10,
        torch.optim.Adam(module.parameters()),
        clip_values=(0, 1),
    )
    trainer = AdversarialTrainerMadryPGD(classifier, 1, _BATCH, _LINF, 2.5 * _LINF / steps, steps)
    started = time.perf_counter()
    trainer.fit(images.transpose(0, 3, 1, 2).copy(), np.eye(10, dtype=np.float32)[labels])
    return time.perf_counter() - started


def on_large_images(reference: Path, most: int | None, device: DeviceOptions) -> Iterator[Record]:
    """One epoch of ResNet-18 against noise and blur, each time in a new process.

    There are only 100 photographs, so the larger folder has ten different crops of each.
    """
    source = reference / "data" / "imagenet"
    for crops in (1, _TIMES):
        with tempfile.TemporaryDirectory() as folder:
            _write_crops(source, Path(folder), most or _LARGE_IMAGES, crops)
            with contender(partial(Path, folder)) as process:
                yield process.call(_one_epoch)


def _write_crops(source: Path, folder: Path, count: int, crops: int) -> None:
    rng, lines = np.random.default_rng(0), []
    for line in (source / "labels").read_text().splitlines()[:count]:
        name, label = line.split()
        with Image.open(source / name) as image:
            for crop in range(crops):
                left, top = rng.integers(image.width // 5, size=2).tolist()
                side = image.width * 4 // 5
                image.crop((left, top, left + side, top + side)).save(folder / f"{crop}_{name}")
                lines.append(f"{crop}_{name} {label}\n")
    (folder / "labels").write_text("".join(lines))


def _one_epoch(images: Path) -> Record:
    import resource  # not on Windows

    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        harden(RESNET_18, images, epsilon={"noise": 0.1, "blur": 2}, epochs=1, output_dir=folder)
        summary = read_json(Path(folder, HARDENING))
    return {
        "training images": summary["training_images"],
        "steps": summary["steps_taken"],
        "s": time.perf_counter() - started,
        "peak MB": peak_megabytes(resource.getrusage(resource.RUSAGE_SELF)),
    }
