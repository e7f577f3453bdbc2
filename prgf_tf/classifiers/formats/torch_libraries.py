"""Builds PyTorch modules with timm and transformers, from a configuration and weights in memory.

Neither library is given a name or a folder, so nothing in a configuration can make it fetch another
file, unpickle one, or run a repository's code. Both are optional, and are imported only on use.
"""

import contextlib
import importlib
import importlib.util
import inspect
import re
import warnings
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import numpy as np

from prgf_tf.classifiers.declared.timm_config import TimmConfig
from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.core.errors import InputError, InputWarning, brief

_INSTALL_COMMAND = "pip install '.[torch]'"
# timm gets only these keys of `pretrained_cfg`. They describe the layers, and name no file.
_TIMM_LAYER_KEYS = ("input_size", "fixed_input_size", "first_conv", "classifier", "tag")
# transformers does not get these keys of a configuration, since they name code or files to load.
_KEYS_THAT_LOAD_MORE = re.compile(
    r"_implementation|^auto_map$|^transformers_weights$|^custom_pipelines$"
)
# Pretraining leaves these weights behind, and no classifier reads them.
_PRETRAINING_WEIGHTS = re.compile(r"(^|\.)(pooler\.dense\.|mask_token$|logit_scale$|logit_bias$)")


def import_torch_library(library: str, reason: str) -> ModuleType:
    """Imports PyTorch and then the named library, which it returns.

    Args:
        library: The name of a module that comes with the `torch` extra, such as "timm".
        reason: Why it is needed. This begins the error message.

    Raises:
        InputError: PyTorch or the library cannot be imported.
    """
    try:
        importlib.import_module("torch")
        return importlib.import_module(library)
    except ImportError as error:
        # The error itself is worth showing only if the library is installed, but broken.
        detail = "" if error.name in ("torch", library) else f" ({brief(error, 100)})"
        raise InputError(
            f"{reason}, so it needs the torch extra{detail}: {_INSTALL_COMMAND}"
        ) from error


def is_in_transformers(model_type: str) -> bool:
    """Returns whether transformers is installed and defines this type of model itself."""
    if not importlib.util.find_spec("transformers"):
        return False
    transformers = import_torch_library("transformers", "it is a transformers model")
    return model_type in transformers.CONFIG_MAPPING


def build_timm(
    config: TimmConfig, image_size: tuple[int, int] | None, tensors: dict[str, np.ndarray]
) -> Any:
    """Returns the timm module with these weights, in evaluation mode and with no weight trainable.

    timm silently resizes weights that do not fit, such as position embeddings, which would make it
    another model. In that case the module is built again for `image_size`, the size in the user's
    card. If the weights do not fit that either, the model is refused.
    """
    timm = import_torch_library("timm", "it is a timm model")
    _check_timm_config(timm, config)
    pretrained_cfg = {
        key: config.pretrained[key] for key in _TIMM_LAYER_KEYS if key in config.pretrained
    }
    pretrained_cfg["num_classes"] = config.classes
    arguments = config.arguments | {"num_classes": config.classes, "in_chans": config.channels}

    def create_module(**overrides: Any) -> Any:
        return timm.create_model(
            config.architecture,
            pretrained=True,  # This makes timm load the weights, and rename those of older files.
            pretrained_cfg=pretrained_cfg | {"state_dict": _as_torch_tensors(tensors)},
            **(arguments | overrides),
        )

    module = create_module()
    if image_size and _resized_weights(module, tensors):
        module = create_module(img_size=image_size)
    resized = _resized_weights(module, tensors)
    if resized:
        raise InputError(
            f"its {resized[0]} was made for another size of image or patch, so it would be another "
            "model than the one that was saved. Give the size that it was trained on as "
            "`image_size` in a card, or its arguments as `model_args` in its config.json"
        )
    return module.eval().requires_grad_(False)


def _check_timm_config(timm: ModuleType, config: TimmConfig) -> None:
    """Refuses a configuration that could make timm load anything but the given weights."""
    # A name with a colon, such as `hf-hub:...`, is a source to download from.
    if not timm.is_model(config.architecture) or ":" in config.architecture:
        raise InputError(f"timm {timm.__version__} has no architecture {config.architecture!r}")
    loader_parameters = inspect.signature(timm.create_model).parameters
    for key in config.arguments:
        if key in loader_parameters or key.startswith("pretrained"):
            raise InputError(f"its `model_args` has `{key}`, which is no setting of a network")


def _resized_weights(module: Any, tensors: dict[str, np.ndarray]) -> list[str]:
    """Returns the names of the weights that timm has resized to make them fit the module."""
    return [
        name
        for name, weight in module.named_parameters()
        if name in tensors and weight.numel() != tensors[name].size
    ]


def build_transformers(config: Config, tensors: dict[str, np.ndarray]) -> Any:
    """Returns the transformers classifier, in evaluation mode and with no weight trainable.

    Raises:
        InputError: transformers has no such classifier, or the weights are not exactly its own.
    """
    transformers = import_torch_library("transformers", "it is a transformers model")
    if "quantization_config" in config:
        raise InputError("its weights are quantised; load it yourself, and give the module")
    model_class, model_config = _classifier_class_and_config(transformers, config)
    with _silenced(transformers):
        module, loading_info = model_class.from_pretrained(
            None,
            config=model_config,
            state_dict=_as_torch_tensors(tensors),
            dtype="float32",
            output_loading_info=True,
        )
    _refuse_missing_weights(loading_info["missing_keys"])
    # Tensors of integers, such as counters and indices, are not learned, and may go unused.
    unused = [
        name
        for name in loading_info["unexpected_keys"]
        if name not in tensors or tensors[name].dtype.kind == "f"
    ]
    _refuse_unused_weights(unused)
    return module.eval().requires_grad_(False)


def _classifier_class_and_config(transformers: ModuleType, config: Config) -> tuple[Any, Any]:
    """Returns transformers' class for the classifier, and its configuration object."""
    model_type = config["model_type"]
    config_classes = transformers.CONFIG_MAPPING
    classifiers = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    if model_type not in config_classes or config_classes[model_type] not in classifiers:
        raise InputError(
            f"transformers {transformers.__version__} has no {model_type!r} image classifier"
        )
    model_config = config_classes[model_type].from_dict(_without_loading_keys(config))

    # A few types of model have several classifiers. The one that the configuration names wins.
    model_classes = classifiers[type(model_config)]
    if not isinstance(model_classes, tuple):
        model_classes = (model_classes,)
    for model_class in model_classes:
        if model_class.__name__ in (model_config.architectures or ()):
            return model_class, model_config
    return model_classes[0], model_config


def _refuse_missing_weights(names: list[str]) -> None:
    # A batch normalisation's count of batches plays no part in inference.
    missing = [name for name in names if "num_batches_tracked" not in name]
    if missing:
        raise InputError(
            f"its weights lack {min(missing)}, which would be left random. It is no trained image "
            "classifier, or its files do not belong together"
        )


def _refuse_unused_weights(names: list[str]) -> None:
    """Refuses weights that no layer uses, but only warns of leftovers from pretraining."""
    unexplained = [name for name in names if not _PRETRAINING_WEIGHTS.search(name)]
    if unexplained:
        raise InputError(
            f"no layer uses {len(unexplained)} of its weights, such as {min(unexplained)}, so it "
            "would be another model than the one that was saved. Load it with its own class, and "
            "give that as python:MODULE:CALLABLE"
        )
    if names:
        message = f"{len(names)} weights from pretraining, such as {min(names)}, are not used"
        warnings.warn(message, InputWarning, stacklevel=2)


def build_processor(settings: Config, model_type: str | None) -> Any:
    """Returns the transformers image processor with these saved settings.

    Its class is the one that the settings name, or else the usual one for `model_type`.
    """
    saved_name = settings.get("image_processor_type") or settings.get("feature_extractor_type")
    transformers = import_torch_library(
        "transformers", f"its {saved_name or 'image processor'} has other settings than ours"
    )
    # Files from other versions of transformers spell the class's name differently.
    name = re.sub(r"(FeatureExtractor|ImageProcessorFast)$", "ImageProcessor", saved_name or "")
    with _silenced(transformers):
        processor_class = None
        if not name and model_type in transformers.CONFIG_MAPPING:
            processor_class = _usual_processor_class(transformers, model_type)
        elif "ImageProcessor" in name:
            processor_class = getattr(transformers, name, None)
        if processor_class is None:
            raise InputError(f"transformers has no {name}, and a repository's code is never run")
        return processor_class.from_dict(_without_loading_keys(settings))


def _usual_processor_class(transformers: ModuleType, model_type: str | None) -> Any:
    """Returns the first available implementation of the processor for a type of model."""
    implementations = transformers.IMAGE_PROCESSOR_MAPPING[transformers.CONFIG_MAPPING[model_type]]
    if isinstance(implementations, dict):
        implementations = implementations.values()
    return next(filter(None, implementations))


def _without_loading_keys(config: Any) -> Any:
    """Returns a configuration without `_KEYS_THAT_LOAD_MORE`, also in the dicts within it."""
    if not isinstance(config, dict):
        return config
    return {
        key: _without_loading_keys(value)
        for key, value in config.items()
        if not _KEYS_THAT_LOAD_MORE.search(str(key))
    }


def _as_torch_tensors(tensors: dict[str, np.ndarray]) -> dict[str, Any]:
    torch = importlib.import_module("torch")
    return {name: torch.from_numpy(tensor) for name, tensor in tensors.items()}


@contextlib.contextmanager
def _silenced(transformers: ModuleType) -> Iterator[None]:
    """Hides transformers' loading report and progress bar, which would precede our own message."""
    logging = transformers.utils.logging
    verbosity = logging.get_verbosity()
    had_progress_bar = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if had_progress_bar:
            logging.enable_progress_bar()
