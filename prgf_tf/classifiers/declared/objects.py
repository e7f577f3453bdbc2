"""Reads what a timm or transformers model declares when it is given as a Python object.

Such objects are recognised by their attributes and by the modules of their base classes, so
neither library is imported here.
"""

import sys
from typing import Any

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.declared import processors
from prgf_tf.classifiers.declared.timm_config import IMAGENET_CLASSES, TimmConfig, built_image_size
from prgf_tf.classifiers.network import Lineage, Network
from prgf_tf.classifiers.other_tasks import not_a_classifier_message
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.core.errors import InputError


def is_pipeline(candidate: object) -> bool:
    """Returns whether the object is a transformers `pipeline`."""
    return inherits_from_package(candidate, "transformers.pipelines.")


def library_of(module: Any) -> str | None:
    """Returns "timm" or "transformers" for a module that one of them has built, and else None."""
    if _is_timm(module):
        return "timm"
    if inherits_from_package(module, "transformers."):
        return "transformers"
    return None


def card_from_module(module: Any, user_card: Card, processor: Any = None) -> Card | None:
    """Returns the preprocessing and the class names that a PyTorch module declares.

    Args:
        module: Any PyTorch module.
        user_card: The user's own card, which may make the declaration unnecessary.
        processor: The image processor, if the module came with one in a pipeline.

    Returns:
        A card, or None if the module is from neither library or its declaration does not apply.

    Raises:
        InputError: The module is from one of the libraries, but is not an image classifier.
    """
    module = _without_parallel_wrapper(module)
    if _is_timm(module):
        return _timm_card(module, user_card)
    module = getattr(module, "_orig_mod", module)  # `torch.compile` wraps the module too.
    if inherits_from_package(module, "transformers."):
        return _transformers_card(module, user_card, processor)
    return None


def _timm_card(module: Any, user_card: Card) -> Card | None:
    head = module.get_classifier() if hasattr(module, "get_classifier") else None
    if type(head).__name__ == "Identity":
        raise InputError(not_a_classifier_message("a timm model without a head"))
    config = TimmConfig.of_module(module)
    is_retrained = config.classes != module.pretrained_cfg.get("num_classes")
    if is_retrained and states_range(user_card):
        # With a new head and the user's own normalisation, the model was not trained in the way
        # that `pretrained_cfg` describes.
        return None
    return config.card()


def _transformers_card(module: Any, user_card: Card, processor: Any) -> Card:
    model_class = type(module)
    config = module.config.to_dict()
    is_library_class = model_class.__module__.startswith("transformers.")
    if is_library_class and "ImageClassif" not in model_class.__name__:
        raise InputError(not_a_classifier_message(f"a {model_class.__name__}"))
    if "architecture" in config:  # It is transformers' wrapper around a timm model.
        return TimmConfig.of_file(config).card()
    if processor is not None:
        return processors.card_from_processor(processor, config, user_card)
    # This import is late because it loads huggingface_hub.
    from prgf_tf.classifiers.declared.origins import find_source_files

    return processors.card_from_files(find_source_files(module), config, user_card)


def record_timm_lineage(module: Any, network: Network) -> None:
    """Records in `network` how a timm module differs from the published one that it describes.

    The checks use this to judge whether the declared preprocessing can be trusted. For a module
    that is not from timm, nothing is recorded.
    """
    module = _without_parallel_wrapper(module)
    if not _is_timm(module):
        return
    if _is_rebuilt(module):
        network.declared.lineage = Lineage.REBUILT
    elif _has_new_head(module):
        network.declared.lineage = Lineage.NEW_HEAD
    else:
        network.declared.lineage = Lineage.AS_PUBLISHED
    network.declared.has_own_size = built_image_size(module) is not None


def _has_new_head(module: Any) -> bool:
    """Returns whether a timm module has another number of classes than its published weights."""
    classes = TimmConfig.of_module(module).classes
    pretrained_cfg = module.pretrained_cfg
    if classes != pretrained_cfg.get("num_classes"):
        return True
    if classes == IMAGENET_CLASSES:
        return False

    # Saving a model puts its own number into `pretrained_cfg`, so timm's registry is asked too.
    timm = sys.modules.get("timm")
    architecture = str(pretrained_cfg.get("architecture"))
    if timm is None or not timm.is_model(architecture):
        return False
    tag = pretrained_cfg.get("tag")
    try:
        published = timm.get_pretrained_cfg(f"{architecture}.{tag}" if tag else architecture)
    except RuntimeError:  # timm has published no weights with this tag.
        return True
    return published is None or classes != published.num_classes


def _is_rebuilt(module: Any) -> bool:
    """Returns whether most weights have other shapes than in the architecture that it names."""
    timm = sys.modules.get("timm")
    torch = sys.modules["torch"]
    architecture = str(module.pretrained_cfg.get("architecture"))
    if timm is None or not timm.is_model(architecture):
        return False
    try:
        with torch.device("meta"):  # Tensors on this device have a shape but no values.
            published = dict(timm.create_model(architecture).named_parameters())
    except (RuntimeError, NotImplementedError):  # A few architectures need values to be built.
        return False
    has_same_shape = [
        weight.shape == published[name].shape
        for name, weight in module.named_parameters()
        if name in published
    ]
    return sum(has_same_shape) < len(has_same_shape) / 2


def _without_parallel_wrapper(module: Any) -> Any:
    """Returns the module within a `DataParallel` or the like, and any other module as it is."""
    if inherits_from_package(module, "torch.nn.parallel."):
        return module.module
    return module


def _is_timm(module: Any) -> bool:
    return isinstance(getattr(module, "pretrained_cfg", None), dict)


def inherits_from_package(candidate: object, prefix: str) -> bool:
    """Returns whether the object's class, or a base of it, is from a module with this prefix."""
    return any(base.__module__.startswith(prefix) for base in type(candidate).__mro__)
