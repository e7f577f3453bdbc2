"""Finding and reading the weights of a timm or transformers model."""

from pathlib import Path

import ml_dtypes  # noqa: F401  (teaches NumPy bfloat16)
import numpy as np
from safetensors.numpy import load_file

from prgf_tf.classifiers.formats.torch_libraries import require
from prgf_tf.classifiers.loading.model_files import WEIGHT_SUFFIXES, ModelFiles
from prgf_tf.core.errors import InputError, brief

Tensors = dict[str, np.ndarray]
_USUAL = ("model.safetensors", "model.safetensors.index.json")
_USUAL_PICKLED = ("pytorch_model.bin", "pytorch_model.bin.index.json")
_PICKLED = WEIGHT_SUFFIXES[1:]


def find_weights(files: ModelFiles, may_unpickle: bool) -> list[Path]:
    """One file, or its shards. Only these are downloaded."""
    name = _choose(files, _USUAL, (".safetensors",)) or _choose(files, _USUAL_PICKLED, _PICKLED)
    if name is None:
        raise files.missing("model.safetensors")
    names = _shards(files, name) if name.endswith(".json") else [name]
    if not (may_unpickle or all(each.endswith(".safetensors") for each in names)):
        raise InputError(
            f"its weights are pickled ({name}), and a pickle can run code on loading. "
            "If you trust it, add --unsafe_load"
        )
    return [files.fetch(each) for each in names]


def _choose(files: ModelFiles, usual: tuple[str, ...], endings: tuple[str, ...]) -> str | None:
    others = [
        n for n in files.names - {"training_args.bin"} if n.endswith(endings) and "/" not in n
    ]
    return next((n for n in usual if n in files.names), others[0] if len(others) == 1 else None)


def _shards(files: ModelFiles, index: str) -> list[str]:
    places = files.read_json(index).get("weight_map")
    if not isinstance(places, dict) or not places:
        raise files.damaged(files.folder / index, "it has no `weight_map`")
    shards = sorted(set(map(str, places.values())))
    if absent := [name for name in shards if name not in files.names]:
        raise files.missing(absent[0])
    return shards


def read_weights(files: ModelFiles, paths: list[Path]) -> Tensors:
    """In float32, however they are stored."""
    tensors: Tensors = {}
    for path in paths:
        read = load_file if path.suffix == ".safetensors" else _unpickle
        try:
            tensors |= read(path)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a pickle can raise anything
            raise files.damaged(path, brief(error)) from error
    # transformers' wrapper around timm has a name of its own for the network.
    return {name.removeprefix("timm_model."): _widened(each) for name, each in tensors.items()}


def _widened(tensor: np.ndarray) -> np.ndarray:
    return tensor.astype(np.float32) if tensor.dtype in ("float16", "bfloat16") else tensor


def _unpickle(path: Path) -> Tensors:
    torch = require("torch", "its weights are pickled")
    state = torch.load(path, "cpu", weights_only=False)
    return {
        name: (tensor.float() if tensor.is_floating_point() else tensor).detach().numpy()
        for name, tensor in state.get("state_dict", state).items()
    }
