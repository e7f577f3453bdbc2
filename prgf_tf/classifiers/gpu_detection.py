"""Finds out whether the machine has a GPU, and explains why a library cannot use it.

Each library is imported only when it has to be asked.
"""

import importlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
from functools import cache
from typing import NamedTuple

# The libraries that run models, as messages name them.
TENSORFLOW = "TensorFlow"
PYTORCH = "PyTorch"
ONNX_RUNTIME = "ONNX Runtime"
LITERT = "LiteRT"

CUDA_PROVIDER = "CUDAExecutionProvider"  # ONNX Runtime's name for its GPU backend

_NVIDIA_SMI_TIMEOUT_SECONDS = 20  # a sleeping driver takes several seconds to answer

# What to tell the user where a library cannot use a GPU that works.
_ADVICE_BY_LIBRARY = {
    TENSORFLOW: "it lacks CUDA's libraries, which come with pip install '.[gpu]'",
    PYTORCH: "install a build of it for a CUDA version that your driver supports",
    ONNX_RUNTIME: "install onnxruntime-gpu in place of onnxruntime",
    LITERT: "it runs on the CPU alone here",
}


class InstalledGpu(NamedTuple):
    """What `nvidia-smi` reports. Both fields are None on a machine without a GPU."""

    name: str | None = None  # of the first GPU that it lists
    fault: str | None = None  # the error, if the driver does not answer


@cache
def installed_gpu() -> InstalledGpu:
    """Asks `nvidia-smi` for the machine's GPU, once in a process."""
    program = shutil.which("nvidia-smi")
    if not program:
        return InstalledGpu()
    try:
        process = subprocess.run(
            [program, "-L"], capture_output=True, text=True, timeout=_NVIDIA_SMI_TIMEOUT_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return InstalledGpu(fault=str(error))

    listed_gpu = re.search(r"GPU \d+: ([^(\n]+)", process.stdout)
    if listed_gpu:
        return InstalledGpu(name=listed_gpu[1].strip())
    first_line = (process.stdout + process.stderr).strip().partition("\n")[0]
    if process.returncode != 0 and "No devices" not in first_line:
        return InstalledGpu(fault=first_line)
    return InstalledGpu()


def is_gpu_present() -> bool:
    """Returns whether there is a GPU that the user has not hidden, even if its driver fails."""
    if _is_hidden_by_environment():
        return False
    gpu = installed_gpu()
    return bool(gpu.name or gpu.fault)


def is_hidden_from_tensorflow() -> bool:
    """Returns whether the program has hidden all GPUs with TensorFlow's `set_visible_devices`."""
    config = importlib.import_module("tensorflow").config
    return bool(config.list_physical_devices("GPU")) and not config.get_visible_devices("GPU")


def torch_has_gpu() -> bool:
    """Returns whether PyTorch can use a GPU.

    PyTorch takes seconds to import, so it is imported only on a machine that has a GPU.
    """
    if "torch" not in sys.modules and not _is_installed_beside_gpu("torch"):
        return False
    return bool(importlib.import_module("torch").cuda.is_available())


def other_library_has_gpu() -> bool:
    """Returns whether ONNX Runtime or PyTorch can use a GPU."""
    if _is_installed_beside_gpu("onnxruntime"):
        providers = importlib.import_module("onnxruntime").get_available_providers()
        if CUDA_PROVIDER in providers:
            return True
    return torch_has_gpu()


def why_no_gpu(library: str) -> str:
    """Returns the reason, for the user, why a model in that library does not run on a GPU."""
    if _is_hidden_by_environment():
        return "CUDA_VISIBLE_DEVICES hides every GPU"
    if library == TENSORFLOW and is_hidden_from_tensorflow():
        return "this program has hidden the GPU from TensorFlow, with set_visible_devices"
    if library == PYTORCH and torch_has_gpu():
        return "a PyTorch module that you give stays where it is; call .cuda() on it"
    gpu = installed_gpu()
    if gpu.fault:
        return f"NVIDIA's driver does not answer (nvidia-smi: {gpu.fault})"
    if not gpu.name:
        return "no GPU was found; nvidia-smi is missing, or lists none"
    return f"{library} cannot use the {gpu.name}; {_ADVICE_BY_LIBRARY[library]}"


def _is_hidden_by_environment() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES", "0").strip() in ("", "-1")


def _is_installed_beside_gpu(package: str) -> bool:
    """Returns whether the machine has both a GPU and the package, without importing that."""
    return is_gpu_present() and importlib.util.find_spec(package) is not None
