"""What a timm or transformers model declares, where it is handed over as an object."""

import sys
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared import processors
from prgf_tf.classifiers.declared.timm_config import IMAGENET_CLASSES, TimmConfig, built_size
from prgf_tf.classifiers.network import Lineage, Network
from prgf_tf.classifiers.other_tasks import no_classifier
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.core.errors import InputError


def is_pipeline(candidate: object) -> bool:
    return _is_of(candidate, "transformers.pipelines.")


def library_of(module: Any) -> str | None:
    """Returns "timm" or "transformers" for a module that one of them has built."""
    if _is_timm(module):
        return "timm"
    return "transformers" if _is_of(module, "transformers.") else None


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
    from prgf_tf.classifiers.declared.origins import origin_of  # it imports huggingface_hub

    return processors.files_card(origin_of(module), settings, card)


def note_lineage(module: Any, network: Network) -> None:
    """Records in `network` how far a timm module is from the published one that it describes."""
    if not _is_timm(module := _unwrapped(module)):
        return
    if _is_rebuilt(module):
        network.declared.lineage = Lineage.REBUILT
    else:
        network.declared.lineage = (
            Lineage.NEW_HEAD if _has_new_head(module) else Lineage.AS_PUBLISHED
        )
    network.declared.has_own_size = built_size(module) is not None


def _has_new_head(module: Any) -> bool:
    """Returns whether it has another number of classes than its published weights.

    Saving a model puts its own number into `pretrained_cfg`, so timm's registry is asked too.
    """
    classes, declared = TimmConfig.of_module(module).classes, module.pretrained_cfg
    if classes != declared.get("num_classes"):
        return True
    timm, name = sys.modules.get("timm"), str(declared.get("architecture"))
    if classes == IMAGENET_CLASSES or not (timm and timm.is_model(name)):
        return False
    try:
        tag = declared.get("tag")
        published = timm.get_pretrained_cfg(f"{name}.{tag}" if tag else name)
    except RuntimeError:  # timm has published no weights with this tag
        return True
    return published is None or classes != published.num_classes


def _is_rebuilt(module: Any) -> bool:
    """Whether most of its weights have other shapes than in the architecture that it names."""
    timm, torch = sys.modules.get("timm"), sys.modules["torch"]
    if not (timm and timm.is_model(name := str(module.pretrained_cfg.get("architecture")))):
        return False
    try:
        with torch.device("meta"):
            published = dict(timm.create_model(name).named_parameters())
    except (RuntimeError, NotImplementedError):  # a few compute with values as they are built
        return False
    fits = [w.shape == published[n].shape for n, w in module.named_parameters() if n in published]
    return 2 * sum(fits) < len(fits)


def _unwrapped(module: Any) -> Any:
    return module.module if _is_of(module, "torch.nn.parallel.") else module


def _is_timm(module: Any) -> bool:
    return isinstance(getattr(module, "pretrained_cfg", None), dict)


def _is_of(candidate: object, package: str) -> bool:
    return any(base.__module__.startswith(package) for base in type(candidate).__mro__)
