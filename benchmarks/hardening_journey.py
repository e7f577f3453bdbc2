"""A fine-tuned timm model goes from its profile to a passed gate, by the manual's commands."""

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

from benchmarks.audits import Record
from benchmarks.hardening_changes import Data, cifar_files, split_cifar
from prgf_tf.classifiers.device import DeviceOptions
from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.results.saved_files import HARDENING, read_json

_PAGE = Path(__file__).parents[1] / "docs" / "hardening.md"
_SIDE, _EPOCHS, _BATCH, _RATE = 64, 12, 32, 1e-3


def from_profile_to_gate(
    reference: Path, most: int | None, device: DeviceOptions
) -> Iterator[Record]:
    timm = import_torch_library("timm", "this case fine-tunes a timm model")
    commands = re.findall(
        r"^prgf (.*--model=(?:tuned|hardened) .*)", _PAGE.read_text("utf-8"), re.M
    )
    training, test = split_cifar(reference)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name, files in zip(("training", "test"), cifar_files(reference), strict=True):
            for file, _ in files:
                (folder / name / file.parent.name).mkdir(parents=True, exist_ok=True)
                shutil.copy(file, folder / name / file.parent.name)
        names = sorted(each.name for each in (folder / "test").iterdir())
        timm.models.save_for_hf(
            _fine_tuned(timm, training),
            folder / "tuned",
            model_config={"label_names": names},
            safe_serialization=True,
        )
        for command in map(shlex.split, commands):
            started = time.perf_counter()
            program = [sys.executable, "-m", "prgf_tf", *command]
            status = subprocess.run(program, cwd=folder, stdout=sys.stderr, check=False).returncode
            yield {"step": command[-1], "status": status, "s": time.perf_counter() - started}
        for threat, figures in read_json(folder / "hardened" / HARDENING)["comparison"].items():
            robust = figures["curve"][-1]["robust_accuracy"]
            yield {
                "step": threat,
                "% before": 100 * robust["first"],
                "% after": 100 * robust["second"],
            }
        before, after = (_accuracy_in_timm(timm, folder / n, test) for n in ("tuned", "hardened"))
        yield {"step": "clean, loaded by timm", "% before": before, "% after": after}


def _fine_tuned(timm: Any, data: Data) -> Any:
    """Returns ResNet-18 with ten classes, for images of 64 pixels."""
    import torch

    torch.manual_seed(0)
    framing = {"input_size": (3, _SIDE, _SIDE), "test_input_size": None, "crop_pct": 1.0}
    module = timm.create_model("hf-hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10)
    module.pretrained_cfg |= framing
    images, labels = _as_input(timm, module, data[0]), torch.tensor(data[1])
    optimizer = torch.optim.Adam(module.parameters(), _RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _EPOCHS)
    for _ in range(_EPOCHS):
        for rows in torch.randperm(len(images)).split(_BATCH):
            batch = images[rows].flip(3) if torch.rand(()) < 0.5 else images[rows]
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(module(batch), labels[rows]).backward()
            optimizer.step()
        schedule.step()
    return module.eval()


def _as_input(timm: Any, module: Any, images: np.ndarray) -> Any:
    """Returns the images as timm's own preprocessing for that module makes them."""
    import torch
    from PIL import Image

    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(module))
    pictures = (Image.fromarray(np.rint(255 * each).astype(np.uint8)) for each in images)
    return torch.stack([transform(picture) for picture in pictures])


def _accuracy_in_timm(timm: Any, folder: Path, data: Data) -> float:
    module = timm.create_model(f"local-dir:{folder}", pretrained=True).eval().requires_grad_(False)
    answers = module(_as_input(timm, module, data[0])).argmax(1).numpy()
    return 100 * float(np.mean(answers == data[1]))
