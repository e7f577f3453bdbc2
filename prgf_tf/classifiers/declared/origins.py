"""Finds the files that a transformers object was loaded from, in order to read its processor.

The object does not hold its image processor. It knows the name of its folder or repository, but
neither the revision nor the subfolder, so those are found by comparing weights.
"""

import os
from pathlib import Path
from typing import Any, NamedTuple

from huggingface_hub import constants
from safetensors import SafetensorError, safe_open

from prgf_tf.classifiers.declared.processors import PROCESSOR_FILE, processor_settings
from prgf_tf.classifiers.hubs.huggingface import open_repository
from prgf_tf.classifiers.hubs.repositories import Repository, is_bare_name
from prgf_tf.classifiers.loading.model_files import CONFIG, ModelFiles


class _CandidateFolder(NamedTuple):
    """A folder with a model's configuration, from which the object may have been loaded."""

    root: Path  # The folder that the object names, or one cached revision of its repository.
    folder: Path  # The root itself, or one of its subfolders.


def find_source_files(module: Any) -> ModelFiles | None:
    """Returns the files that hold the image processor of a transformers module.

    The result is None if no files are found, or if several folders could be the source and their
    processors differ.
    """
    name = module.config.name_or_path
    locations = _candidate_locations(name)
    with_same_weights = [each for each in locations if _holds_weights_of(module, each.folder)]
    if with_same_weights:
        locations = with_same_weights
    if not locations:
        return None
    first, *others = [_processor_files(name, location) for location in locations]
    if any(processor_settings(other) != processor_settings(first) for other in others):
        return None
    return first


def _candidate_locations(name: str) -> list[_CandidateFolder]:
    """Returns each folder with a configuration, down to one level below the named place."""
    roots = [Path(name)] if os.path.isdir(name) else _cached_snapshots(name)
    locations = []
    for root in roots:
        for config_file in [*root.glob(CONFIG), *root.glob(f"*/{CONFIG}")]:
            locations.append(_CandidateFolder(root, config_file.parent))
    return locations


def _cached_snapshots(name: str) -> list[Path]:
    """Returns the folders of the repository's revisions that are in the local cache.

    Only a repository that the user has already downloaded from is asked for its processor.
    """
    if not is_bare_name(name):
        return []
    snapshots = Path(constants.HF_HUB_CACHE, f"models--{name.replace('/', '--')}", "snapshots")
    return sorted(snapshots.glob("*"))


def _holds_weights_of(module: Any, folder: Path) -> bool:
    """Returns whether the folder has the module's last matrix, which any training changes."""
    matrices = [(name, weight) for name, weight in module.named_parameters() if weight.ndim > 1]
    name, weight = matrices[-1]
    try:
        with safe_open(folder / "model.safetensors", "pt") as file:
            return bool(file.get_tensor(name).to(weight).equal(weight))
    except (OSError, SafetensorError):
        return False


def _processor_files(name: str, location: _CandidateFolder) -> ModelFiles:
    """Returns the files among which to look for the processor of the model at `location`."""
    # A checkpoint in a subfolder mostly leaves its processor in the root.
    for folder in (location.folder, location.root):
        if (folder / PROCESSOR_FILE).is_file():
            return ModelFiles.in_folder(folder)
    if os.path.isdir(name):
        return ModelFiles.in_folder(location.root)
    # The processor is not in the cache. A snapshot's folder is named after its commit.
    return open_repository(Repository(name, location.root.name))
