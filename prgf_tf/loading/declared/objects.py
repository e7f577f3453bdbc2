"""What a timm or transformers model declares, where it is handed over as an object."""

import os
from pathlib import Path
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.errors import InputError
from prgf_tf.loading.declared import processors
from prgf_tf.loading.declared.timm_config import TimmConfig
from prgf_tf.loading.hubs.repositories import Repository, is_bare_name
from prgf_tf.loading.model_files import ModelFiles


def is_pipeline(candidate: object) -> bool:
    return _is_of(candidate, "transformers.pipelines.")


def declared_by_module(module: Any, card: Card, processor: Any = None) -> Card | None:
    """None for a module of neither library. `processor` is that of a pipeline."""
    if _is_of(module, "torch.nn.parallel."):
        module = module.module
    if isinstance(getattr(module, "pretrained_cfg", None), dict):
        head = module.get_classifier() if hasattr(module, "get_classifier") else None
        if type(head).__name__ == "Identity":
            raise InputError(processors.no_classifier("a timm model without a head"))
        config = TimmConfig.of_module(module)
        # A new head and a normalisation of its own: it was not trained as `pretrained_cfg` says.
        is_retrained = config.classes != module.pretrained_cfg.get("num_classes")
        return None if is_retrained and states_range(card) else config.card()
    if not _is_of(module := getattr(module, "_orig_mod", module), "transformers."):
        return None
    kind, settings = type(module), module.config.to_dict()
    if kind.__module__.startswith("transformers.") and "ImageClassif" not in kind.__name__:
        raise InputError(processors.no_classifier(f"a {kind.__name__}"))
    if "architecture" in settings:  # transformers' wrapper around timm
        return TimmConfig.of_file(settings).card()
    if processor is not None:
        return processors.object_card(processor, settings, card)
    return processors.files_card(_origin(module.config.name_or_path), settings, card)


def _is_of(candidate: object, package: str) -> bool:
    return any(base.__module__.startswith(package) for base in type(candidate).__mro__)


def _origin(name: str) -> ModelFiles | None:
    """A transformers model does not hold its processor, but knows where it was loaded from.

    Only a repository that the user has downloaded from is asked for it.
    """
    from prgf_tf.loading.hubs.huggingface import cached_config, open_repository

    if os.path.isdir(name):
        return ModelFiles.in_folder(Path(name))
    if not (is_bare_name(name) and (config := cached_config(Repository(name)))):
        return None
    if processors.FILE in (cached := ModelFiles.in_folder(config.parent)).names:
        return cached
    return open_repository(Repository(name, config.parent.name))
