"""Where a transformers object was loaded from, since it does not hold its image processor.

It knows the name of its folder or repository, but neither the revision nor the subfolder.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

from huggingface_hub import constants
from safetensors import SafetensorError, safe_open

from prgf_tf.classifiers.declared.processors import FILE, processor_settings
from prgf_tf.classifiers.hubs.huggingface import open_repository
from prgf_tf.classifiers.hubs.repositories import Repository, is_bare_name
from prgf_tf.classifiers.loading.model_files import CONFIG, ModelFiles


def origin_of(module: Any) -> ModelFiles | None:
    """None where the places that it may be from have different processors."""
    name = module.config.name_or_path
    roots = [Path(name)] if os.path.isdir(name) else _snapshots(name)
    places = [
        (root, each.parent)
        for root in roots
        for at in ("", "*/")
        for each in root.glob(at + CONFIG)
    ]
    places = [place for place in places if _holds_weights_of(module, place[1])] or places
    found = [_files(name, *place) for place in places]
    if not found or any(processor_settings(f) != processor_settings(found[0]) for f in found[1:]):
        return None
    return found[0]


def _snapshots(name: str) -> list[Path]:
    """Only a repository that the user has downloaded from is asked for its processor."""
    cached = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots")
    return sorted(cached.glob("*")) if is_bare_name(name) else []


def _holds_weights_of(module: Any, folder: Path) -> bool:
    """By its last matrix, which any training changes."""
    name, ours = [pair for pair in module.named_parameters() if pair[1].ndim > 1][-1]
    with (
        contextlib.suppress(OSError, SafetensorError),
        safe_open(folder / "model.safetensors", "pt") as file,
    ):
        return bool(file.get_tensor(name).to(ours).equal(ours))
    return False


def _files(name: str, root: Path, folder: Path) -> ModelFiles:
    """A checkpoint in a subfolder mostly leaves its processor at the top."""
    for each in (folder, root):
        if (each / FILE).is_file():
            return ModelFiles.in_folder(each)
    return (
        ModelFiles.in_folder(root)
        if os.path.isdir(name)
        else open_repository(Repository(name, root.name))
    )
