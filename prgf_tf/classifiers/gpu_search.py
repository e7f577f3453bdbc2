"""Whether the machine has a GPU, and why a library cannot use it."""

import importlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from typing import NamedTuple

TENSORFLOW, PYTORCH, ONNX_RUNTIME, LITERT = "TensorFlow", "PyTorch", "ONNX Runtime", "LiteRT"
_PATIENCE = 20  # seconds; a sleeping driver takes some to answer


class Gpu(NamedTuple):
    name: str | None = None
    fault: str | None = None  # of its driver


@cache
def installed_card() -> Gpu:
    if not (program := shutil.which("nvidia-smi")):
        return Gpu()
    try:
        done = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=_PATIENCE)
    except (OSError, subprocess.TimeoutExpired) as error:
        return Gpu(fault=str(error))
    if found := re.search(r"GPU \d+: ([^(\n]+)", done.stdout):
        return Gpu(found[1].strip())
    said = (done.stdout + done.stderr).strip().partition("\n")[0]
    return Gpu(fault=said if done.returncode and "No devices" not in said else None)


def is_hidden_by_environment() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")


def is_present() -> bool:
    """A card that the user has hidden is not."""
    return not is_hidden_by_environment() and any(installed_card())


def is_hidden_from_tensorflow() -> bool:
    config = importlib.import_module("tensorflow").config
    return bool(config.list_physical_devices("GPU") and not config.get_visible_devices("GPU"))


def torch_has_one() -> bool:
    """PyTorch takes seconds to import, so it is asked only where it may say yes."""
    is_worth_asking = "torch" in sys.modules or (is_present() and importlib.util.find_spec("torch"))
    return bool(is_worth_asking and importlib.import_module("torch").cuda.is_available())


def other_library_has_one() -> bool:
    if is_present() and importlib.util.find_spec("onnxruntime"):
        providers = importlib.import_module("onnxruntime").get_available_providers()
        return "CUDAExecutionProvider" in providers or torch_has_one()
    return torch_has_one()


def why_none(library: str) -> str:
    """Why a model in that library is not on a GPU."""
    if is_hidden_by_environment():
        return "CUDA_VISIBLE_DEVICES hides every GPU"
    if library == TENSORFLOW and is_hidden_from_tensorflow():
        return "this program has hidden the GPU from TensorFlow, with set_visible_devices"
    if library == PYTORCH and torch_has_one():
        return "a PyTorch module that you give stays where it is; call .cuda() on it"
    name, fault = installed_card()
    if fault:
        return f"NVIDIA's driver does not answer (nvidia-smi: {fault})"
    if not name:
        return "no GPU was found; nvidia-smi is missing, or lists none"
    remedy = {
        TENSORFLOW: "it lacks CUDA's libraries, which come with pip install '.[gpu]'",
        PYTORCH: "install a build of it for a CUDA version that your driver supports",
        ONNX_RUNTIME: "install onnxruntime-gpu in place of onnxruntime",
        LITERT: "it runs on the CPU alone here",
    }[library]
    return f"{library} cannot use the {name}; {remedy}"
