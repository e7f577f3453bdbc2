"""What a timm or transformers model declares, where it is handed over as an object."""

import os
import sys
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Lineage, Network
from prgf_tf.classifiers.other_tasks import no_classifier
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.data.text import read_bytes
from prgf_tf.errors import InputError
from prgf_tf.loading.declared import processors
from prgf_tf.loading.declared.timm_config import TimmConfig, built_size
from prgf_tf.loading.hubs.repositories import Repository, is_bare_name
from prgf_tf.loading.model_files import ModelFiles


def is_pipeline(candidate: object) -> bool:
    return _is_of(candidate, "transformers.pipelines.")


def declared_by_module(module: Any, card: Card, processor: Any = None) -> Card | None:
    """None for a module of neither library. `processor` is that of a pipeline."""
    if _is_timm(module := _unwrapped(module)):
        head = module.get_classifier() if hasattr(module, "get_classifier") else None
        if type(head).__name__ == "Identity":
            raise InputError(no_classifier("a timm model without a head"))
        config = TimmConfig.of_module(module)
        # A new head and a normalisation of its own: it was not trained as `pretrained_cfg` says.
        is_retrained = config.classes != module.pretrained_cfg.get("num_classes")
        return None if is_retrained and states_range(card) else config.card()
    if not _is_of(module := getattr(module, "_orig_mod", module), "transformers."):
        return None
    kind, settings = type(module), module.config.to_dict()
    if kind.__module__.startswith("transformers.") and "ImageClassif" not in kind.__name__:
        raise InputError(no_classifier(f"a {kind.__name__}"))
    if "architecture" in settings:  # transformers' wrapper around timm
        return TimmConfig.of_file(settings).card()
    if processor is not None:
        return processors.object_card(processor, settings, card)
    return processors.files_card(_origin(module.config), settings, card)


def note_lineage(module: Any, network: Network) -> None:
    if not _is_timm(module := _unwrapped(module)):
        return
    has_new_head = TimmConfig.of_module(module).classes != module.pretrained_cfg.get("num_classes")
    network.lineage = Lineage.NEW_HEAD if has_new_head else Lineage.AS_PUBLISHED
    network.lineage = Lineage.REBUILT if _is_rebuilt(module) else network.lineage
    network.has_own_size = built_size(module) is not None


def _is_rebuilt(module: Any) -> bool:
    """Whether most of its weights have other shapes than in the architecture that it names."""
    timm, torch = sys.modules.get("timm"), sys.modules["torch"]
    if not (timm and timm.is_model(name := str(module.pretrained_cfg.get("architecture")))):
        return False
    with torch.device("meta"):
        published = dict(timm.create_model(name).named_parameters())
    fits = [w.shape == published[n].shape for n, w in module.named_parameters() if n in published]
    return 2 * sum(fits) < len(fits)


def _unwrapped(module: Any) -> Any:
    return module.module if _is_of(module, "torch.nn.parallel.") else module


def _is_timm(module: Any) -> bool:
    return isinstance(getattr(module, "pretrained_cfg", None), dict)


def _is_of(candidate: object, package: str) -> bool:
    return any(base.__module__.startswith(package) for base in type(candidate).__mro__)


def _origin(settings: Any) -> ModelFiles | None:
    """A transformers model does not hold its processor, but knows where it was loaded from.

    Only a repository that the user has downloaded from is asked for it. The object does not know
    its subfolder, so one with another processor leaves the matter open.
    """
    from prgf_tf.loading.hubs.huggingface import cached_config, open_repository

    name, commit = settings.name_or_path, getattr(settings, "_commit_hash", None)
    if os.path.isdir(name):
        folder = Path(name)
    elif is_bare_name(name) and (config := cached_config(Repository(name, commit))):
        folder = config.parent
    else:
        return None
    found = (*folder.glob(processors.FILE), *folder.glob(f"*/{processors.FILE}"))
    if len({read_bytes(path) for path in found}) > 1:
        return None
    if os.path.isdir(name) or (folder / processors.FILE).is_file():
        return ModelFiles.in_folder(folder)
    return open_repository(Repository(name, folder.name))
