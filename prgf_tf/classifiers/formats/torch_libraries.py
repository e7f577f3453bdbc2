"""Builds PyTorch modules with timm and transformers, from a configuration and weights in memory.

Neither library is given a name or a folder, so nothing in a configuration can make it fetch
another file, unpickle one, or run a repository's code.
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

_OF_PRETRAINING = re.compile(r"(^|\.)(pooler\.dense\.|mask_token$|logit_scale$|logit_bias$)")
_INSTALL = "pip install '.[torch]'"
# These name code or files to load.
_LOADS_MORE = re.compile(r"_implementation|^auto_map$|^transformers_weights$|^custom_pipelines$")


def require(library: str, reason: str) -> ModuleType:
    try:
        importlib.import_module("torch")
        return importlib.import_module(library)
    except ImportError as error:
        broken = "" if error.name in ("torch", library) else f" ({brief(error, 100)})"
        raise InputError(f"{reason}, so it needs the torch extra{broken}: {_INSTALL}") from error


def is_in_transformers(model_type: str) -> bool:
    if not importlib.util.find_spec("transformers"):
        return False
    return model_type in require("transformers", "it is a transformers model").CONFIG_MAPPING


def build_timm(
    config: TimmConfig, image_size: tuple[int, int] | None, tensors: dict[str, np.ndarray]
) -> Any:
    """Returns the module. It is built for `image_size` if the weights fit no other."""
    timm = require("timm", "it is a timm model")
    if not timm.is_model(config.architecture) or ":" in config.architecture:
        raise InputError(f"timm {timm.__version__} has no architecture {config.architecture!r}")
    for key in config.arguments:
        if key in inspect.signature(timm.create_model).parameters or key.startswith("pretrained"):
            raise InputError(f"its `model_args` has `{key}`, which is no setting of a network")
    shape = ("input_size", "fixed_input_size", "first_conv", "classifier", "tag")
    pretrained = {key: config.pretrained[key] for key in shape if key in config.pretrained}
    pretrained["num_classes"] = config.classes
    arguments = config.arguments | {"num_classes": config.classes, "in_chans": config.channels}

    def create(**more: Any) -> Any:
        return timm.create_model(
            config.architecture,
            pretrained=True,  # for timm's renaming of older weights
            pretrained_cfg=pretrained | {"state_dict": _state(tensors)},
            **arguments | more,
        )

    module = create()
    if image_size and _resampled(module, tensors):
        module = create(img_size=image_size)
    if names := _resampled(module, tensors):
        raise InputError(
            f"its {names[0]} was made for another size of image or patch, so it would be another "
            "model than the one that was saved. Give the size that it was trained on as "
            "`image_size` in a card, or its arguments as `model_args` in its config.json"
        )
    return module.eval().requires_grad_(False)


def _resampled(module: Any, tensors: dict[str, np.ndarray]) -> list[str]:
    """Returns the names of the weights that timm has resized to make them fit the module."""
    return [
        name
        for name, weight in module.named_parameters()
        if name in tensors and weight.numel() != tensors[name].size
    ]


def build_transformers(config: Config, tensors: dict[str, np.ndarray]) -> Any:
    transformers = require("transformers", "it is a transformers model")
    if "quantization_config" in config:
        raise InputError("its weights are quantised; load it yourself, and give the module")
    kind, known = config["model_type"], transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    if kind not in transformers.CONFIG_MAPPING or transformers.CONFIG_MAPPING[kind] not in known:
        raise InputError(
            f"transformers {transformers.__version__} has no {kind!r} image classifier"
        )
    settings = transformers.CONFIG_MAPPING[kind].from_dict(_harmless(config))
    choices = each if isinstance(each := known[type(settings)], tuple) else (each,)
    named = [choice for choice in choices if choice.__name__ in (settings.architectures or ())]
    with _quiet(transformers):
        module, report = (named or choices)[0].from_pretrained(
            None,
            config=settings,
            state_dict=_state(tensors),
            dtype="float32",
            output_loading_info=True,
        )
    if missing := [key for key in report["missing_keys"] if "num_batches_tracked" not in key]:
        raise InputError(
            f"its weights lack {min(missing)}, which would be left random. It is no trained image "
            "classifier, or its files do not belong together"
        )
    _refuse_unused(
        [k for k in report["unexpected_keys"] if k not in tensors or tensors[k].dtype.kind == "f"]
    )
    return module.eval().requires_grad_(False)


def _refuse_unused(names: list[str]) -> None:
    """Pretraining leaves some behind that no classifier has ever read."""
    if others := [name for name in names if not _OF_PRETRAINING.search(name)]:
        raise InputError(
            f"no layer uses {len(others)} of its weights, such as {min(others)}, so it would be "
            f"another model than the one that was saved. Load it with its own class, and give that "
            "as python:MODULE:CALLABLE"
        )
    if names:
        message = f"{len(names)} weights from pretraining, such as {min(names)}, are not used"
        warnings.warn(message, InputWarning, stacklevel=2)


def build_processor(settings: Config, model_type: str | None) -> Any:
    name = settings.get("image_processor_type") or settings.get("feature_extractor_type") or ""
    transformers = require(
        "transformers", f"its {name or 'image processor'} has other settings than ours"
    )
    name = re.sub(r"(FeatureExtractor|ImageProcessorFast)$", "ImageProcessor", name)
    with _quiet(transformers):
        if not name and model_type in transformers.CONFIG_MAPPING:
            found = transformers.IMAGE_PROCESSOR_MAPPING[transformers.CONFIG_MAPPING[model_type]]
            kind = next(filter(None, found.values() if isinstance(found, dict) else found))
        else:
            kind = getattr(transformers, name, None) if "ImageProcessor" in name else None
        if kind is None:
            raise InputError(f"transformers has no {name}, and a repository's code is never run")
        return kind.from_dict(_harmless(settings))


def _harmless(config: Any) -> Any:
    if not isinstance(config, dict):
        return config
    return {k: _harmless(v) for k, v in config.items() if not _LOADS_MORE.search(str(k))}


def _state(tensors: dict[str, np.ndarray]) -> dict[str, Any]:
    torch = importlib.import_module("torch")
    return {name: torch.from_numpy(tensor) for name, tensor in tensors.items()}


@contextlib.contextmanager
def _quiet(transformers: ModuleType) -> Iterator[None]:
    """Its report and its bar would stand before our own message."""
    logging = transformers.utils.logging
    level, had_bar = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(level)
        if had_bar:
            logging.enable_progress_bar()
