"""Finds the weight files of a timm or transformers model, and reads them into NumPy arrays.

Safetensors are preferred. They are read without PyTorch, and cannot run code as a pickle can.
"""

from pathlib import Path

import ml_dtypes  # noqa: F401  (Importing it adds bfloat16 to NumPy.)
import numpy as np
from safetensors.numpy import load_file

from prgf_tf.classifiers.formats.torch_libraries import import_torch_library
from prgf_tf.classifiers.loading.model_files import WEIGHT_SUFFIXES, ModelFiles
from prgf_tf.core.errors import InputError, brief

StateDict = dict[str, np.ndarray]  # A model's weights, by their names in PyTorch.

_SAFETENSORS_SUFFIX = ".safetensors"
_PICKLE_SUFFIXES = tuple(suffix for suffix in WEIGHT_SUFFIXES if suffix != _SAFETENSORS_SUFFIX)
# The libraries write either one file, or an index of several shards.
_USUAL_SAFETENSORS_NAMES = ("model.safetensors", "model.safetensors.index.json")
_USUAL_PICKLE_NAMES = ("pytorch_model.bin", "pytorch_model.bin.index.json")
_TRAINER_ARGUMENTS = "training_args.bin"  # It has a suffix of weights, but holds none.


def find_weights(files: ModelFiles, may_unpickle: bool) -> list[Path]:
    """Returns the local path of the model's weight file, or those of its shards.

    Only these files are downloaded. Pickled weights are refused unless `may_unpickle` is set.
    """
    name = _choose_file(files, _USUAL_SAFETENSORS_NAMES, (_SAFETENSORS_SUFFIX,))
    if name is None:
        name = _choose_file(files, _USUAL_PICKLE_NAMES, _PICKLE_SUFFIXES)
    if name is None:
        raise files.missing("model.safetensors")
    shards = _shard_names(files, name) if name.endswith(".json") else [name]
    is_pickled = not all(shard.endswith(_SAFETENSORS_SUFFIX) for shard in shards)
    if is_pickled and not may_unpickle:
        raise InputError(
            f"its weights are pickled ({name}), and a pickle can run code on loading. "
            "If you trust it, add --unsafe_load"
        )
    return [files.fetch(shard) for shard in shards]


def _choose_file(
    files: ModelFiles, usual_names: tuple[str, ...], suffixes: tuple[str, ...]
) -> str | None:
    """Returns the first usual name that exists, or else the only file with one of the suffixes."""
    for name in usual_names:
        if name in files.names:
            return name
    candidates = [
        name
        for name in files.names
        if name.endswith(suffixes) and "/" not in name and name != _TRAINER_ARGUMENTS
    ]
    return candidates[0] if len(candidates) == 1 else None


def _shard_names(files: ModelFiles, index_name: str) -> list[str]:
    """Returns the names of the files that an index lists, all of which must exist."""
    shard_by_weight = files.read_json(index_name).get("weight_map")
    if not isinstance(shard_by_weight, dict) or not shard_by_weight:
        raise files.damaged(files.folder / index_name, "it has no `weight_map`")
    shards = sorted({str(shard) for shard in shard_by_weight.values()})
    for shard in shards:
        if shard not in files.names:
            raise files.missing(shard)
    return shards


def read_weights(files: ModelFiles, paths: list[Path]) -> StateDict:
    """Returns the weights in the files at `paths`, with half precision widened to float32."""
    tensors: StateDict = {}
    for path in paths:
        read = load_file if path.suffix == _SAFETENSORS_SUFFIX else _unpickle
        try:
            tensors |= read(path)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # A pickle can raise anything.
            raise files.damaged(path, brief(error)) from error
    # transformers' wrapper around timm puts a prefix before each name.
    return {name.removeprefix("timm_model."): _widened(tensor) for name, tensor in tensors.items()}


def _widened(tensor: np.ndarray) -> np.ndarray:
    return tensor.astype(np.float32) if tensor.dtype in ("float16", "bfloat16") else tensor


def _unpickle(path: Path) -> StateDict:
    """Reads a pickled state dict, which may be within a checkpoint. This can run any code."""
    torch = import_torch_library("torch", "its weights are pickled")
    checkpoint = torch.load(path, "cpu", weights_only=False)
    arrays = {}
    for name, tensor in checkpoint.get("state_dict", checkpoint).items():
        if tensor.is_floating_point():
            tensor = tensor.float()
        arrays[name] = tensor.detach().numpy()
    return arrays
