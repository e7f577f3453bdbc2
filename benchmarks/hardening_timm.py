"""Runs the manual's commands that audit, harden and gate a user's fine-tuned timm model.

The commands are read from the manual itself, so the case measures exactly what a reader would run.
They expect the folders `tuned`, `training` and `test`, and they write the folder `hardened`.
"""

import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from benchmarks.hardening import LabelledImages
from benchmarks.hardening_changes import LabelledFiles, read_images, split_cifar_files
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.results.saved_files import HARDENING, read_json
from prgf_tf.workflows.throughput import BenchmarkRow

_MANUAL_PAGE = Path(__file__).parents[1] / "docs" / "hardening.md"
# This matches the arguments of those commands on the page that take the model of this case.
_COMMAND = re.compile(r"^prgf (.*--model=(?:tuned|hardened) .*)", re.MULTILINE)

# These settle the ordinary fine-tuning, which gives the model that a user would start from.
_IMAGE_SIDE = 64  # twice that of CIFAR-10, and far cheaper than the backbone's own size
_EPOCHS = 12
_BATCH_SIZE = 32
_LEARNING_RATE = 1e-3  # at the start of a cosine schedule


def run_manual_commands(
    reference: Path, number_images: int | None, device: DeviceOptions
) -> Iterator[BenchmarkRow]:
    """Fine-tunes timm's ResNet-18 on few CIFAR-10 images, and runs the manual's commands on it.

    There is a row for each command, then one for each threat, and last one for the clean accuracy
    of the saved models as timm itself loads them.

    Columns:
        step: The command's last flag, which names its output folder, or else what was measured.
        status, s: A command's exit status and its time.
        % before, % after: The accuracy of the fine-tuned model, and that of the hardened one.
    """
    timm = import_torch_library("timm", "this case fine-tunes a timm model")
    commands = _COMMAND.findall(_MANUAL_PAGE.read_text("utf-8"))
    training_files, test_files = split_cifar_files(reference)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        _copy_into_class_folders(training_files, folder / "training")
        _copy_into_class_folders(test_files, folder / "test")
        class_names = sorted(path.name for path in (folder / "test").iterdir())
        timm.models.save_for_hf(
            _fine_tune(timm, read_images(training_files)),
            folder / "tuned",
            model_config={"label_names": class_names},
            safe_serialization=True,
        )

        for command in commands:
            yield _run_command(shlex.split(command), folder)

        comparisons = read_json(folder / "hardened" / HARDENING)["comparison"]
        for threat, comparison in comparisons.items():
            robust_accuracy = comparison["curve"][-1]["robust_accuracy"]
            yield {
                "step": threat,
                "% before": 100 * robust_accuracy["first"],
                "% after": 100 * robust_accuracy["second"],
            }

        test = read_images(test_files)
        yield {
            "step": "clean, loaded by timm",
            "% before": _percent_correct_in_timm(timm, folder / "tuned", test),
            "% after": _percent_correct_in_timm(timm, folder / "hardened", test),
        }


def _copy_into_class_folders(files: LabelledFiles, destination: Path) -> None:
    for file, _ in files:
        class_folder = destination / file.parent.name
        class_folder.mkdir(parents=True, exist_ok=True)
        shutil.copy(file, class_folder)


def _run_command(arguments: list[str], folder: Path) -> BenchmarkRow:
    """Runs `prgf` in that folder. What it prints goes to stderr, apart from the tables."""
    started = time.perf_counter()
    command = [sys.executable, "-m", "prgf_tf", *arguments]
    status = subprocess.run(command, cwd=folder, stdout=sys.stderr, check=False).returncode
    return {"step": arguments[-1], "status": status, "s": time.perf_counter() - started}


def _fine_tune(timm: Any, training: LabelledImages) -> Any:
    """Returns ResNet-18 with ten classes, after ordinary training with horizontal flips."""
    import torch

    torch.manual_seed(0)
    module = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10)
    module.pretrained_cfg |= {
        "input_size": (3, _IMAGE_SIDE, _IMAGE_SIDE),
        "test_input_size": None,
        "crop_pct": 1.0,
    }
    images = _preprocess(timm, module, training.images)
    labels = torch.tensor(training.labels)
    optimizer = torch.optim.Adam(module.parameters(), _LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _EPOCHS)
    for _ in range(_EPOCHS):
        for rows in torch.randperm(len(images)).split(_BATCH_SIZE):
            batch = images[rows]
            if torch.rand(()) < 0.5:
                batch = batch.flip(3)
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(module(batch), labels[rows]).backward()
            optimizer.step()
        schedule.step()
    return module.eval()


def _preprocess(timm: Any, module: Any, images: np.ndarray) -> Any:
    """Returns images in [0, 1] as the N×C×H×W tensor that timm's own preprocessing makes."""
    import torch

    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(module))
    pictures = (Image.fromarray(np.rint(255 * image).astype(np.uint8)) for image in images)
    return torch.stack([transform(picture) for picture in pictures])


def _percent_correct_in_timm(timm: Any, folder: Path, test: LabelledImages) -> float:
    """Returns the accuracy of a saved model, which is loaded and run without this package."""
    module = timm.create_model(f"local-dir:{folder}", pretrained=True).eval().requires_grad_(False)
    predictions = module(_preprocess(timm, module, test.images)).argmax(dim=1).numpy()
    return 100 * float(np.mean(predictions == test.labels))
