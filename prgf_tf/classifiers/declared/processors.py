"""What a transformers model says of itself: its configuration, and its image processor's."""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.declared.measuring import measure
from prgf_tf.classifiers.formats.torch_libraries import build_processor
from prgf_tf.classifiers.loading.model_files import Config, ModelFiles
from prgf_tf.classifiers.other_tasks import REGRESSION
from prgf_tf.core.errors import InputError
from prgf_tf.data.framing import INTERPOLATIONS
from prgf_tf.data.pixels import to_pil

FILE, ORIGIN = "preprocessor_config.json", "its image processor"
_SHARED = {
    "do_resize": True,
    "do_rescale": True,
    "rescale_factor": 1 / 255,
    "do_normalize": True,
    "image_mean": 0.5,
    "image_std": 0.5,
}
# The processors of the networks that run without PyTorch. A file may leave out their defaults.
_DEFAULTS: dict[str, Config] = {
    "ViT": {**_SHARED, "size": 224, "resample": 2},
    "ConvNext": {**_SHARED, "size": 384, "resample": 3, "crop_pct": 0.875},
}
_BY_MODEL_TYPE = {"vit": "ViT", "resnet": "ConvNext"}
_INCIDENTAL = {
    *("image_processor_type", "feature_extractor_type", "processor_class", "_processor_class"),
    *("_valid_processor_keys", "data_format", "default_to_square", "do_convert_rgb"),
}
_CONVNEXT_STRETCHES_FROM = 384


def files_card(files: ModelFiles | None, config: Config, card: Card) -> Card:
    if not files or (settings := processor_settings(files)) is None:
        return _config_card(config)
    kind = config.get("model_type")
    found = _known_processor(settings, kind) or _measured(
        lambda: build_processor(settings, kind), config, card
    )
    return found.over(_config_card(config))


def backbone_card(files: ModelFiles, config: Config) -> Card:
    """Its size and its normalisation. A surrogate is shown the target's image, and not cropped."""
    settings = processor_settings(files) or {}
    size = settings.get("crop_size") or settings.get("size") or config.get("image_size")
    side = min(filter(None, size.values())) if isinstance(size, dict) else size
    plain = {key: settings[key] for key in _SHARED if key in settings} | {"do_resize": False}
    values = _known_processor(plain, "vit") if settings else None
    return parse_card({"image_size": side}, ORIGIN).over(values or Card())


def object_card(processor: Any, config: Config, card: Card) -> Card:
    found = _known_processor(processor.to_dict(), None) or _measured(
        lambda: processor, config, card
    )
    return found.over(_config_card(config))


def _measured(build: Callable[[], Any], config: Config, card: Card) -> Card:
    def process(picture: np.ndarray) -> np.ndarray:
        (values,) = processor()(to_pil(picture))["pixel_values"]
        return np.moveaxis(np.asarray(values), 0, 2)

    processor = cache(build)
    return measure(process, config.get("num_channels") or 3, ORIGIN, card)


def classes_in(config: Config) -> int:
    return len(config.get("id2label") or ()) or config.get("num_labels", 2)


def _config_card(config: Config) -> Card:
    """`LABEL_0` and so on stand where nobody has named the classes."""
    if (problem := config.get("problem_type")) == "regression":
        raise InputError(f"its configuration declares a regression. {REGRESSION}")
    by_number = {str(number): name for number, name in (config.get("id2label") or {}).items()}
    names = [str(by_number.get(str(number)) or "").strip() for number in range(len(by_number))]
    is_named = len(names) > 1 and all(names) and names[0] != "LABEL_0"
    keys = {
        "class_names": names if is_named else None,
        "channels": config.get("num_channels"),
        "image_size": config.get("image_size"),
        "multi_label": problem == "multi_label_classification" or None,
    }
    return parse_card(keys, "its configuration")


def processor_settings(files: ModelFiles) -> Config | None:
    if "processor_config.json" in files.names and (
        nested := files.read_json("processor_config.json").get("image_processor")
    ):
        return dict(nested)
    return files.read_json(FILE) if FILE in files.names else None


def _known_processor(settings: Config, model_type: str | None) -> Card | None:
    """None where the class or any setting is another than these."""
    name = settings.get("image_processor_type") or settings.get("feature_extractor_type")
    kind = re.sub(r"(ImageProcessor(Fast|Pil)?|FeatureExtractor)$", "", str(name or ""))
    defaults = _DEFAULTS.get(kind or _BY_MODEL_TYPE.get(model_type or "", ""))
    given = {k: v for k, v in settings.items() if v is not None and k not in _INCIDENTAL}
    if not defaults or any(given[key] is not False for key in set(given) - set(defaults)):
        return None
    settings = defaults | given
    if (framing := _framing(settings) if settings["do_resize"] else {}) is None:
        return None
    top = round(255 * settings["rescale_factor"], 9) if settings["do_rescale"] else 255
    keys: Config = {"input_range": (0, top)}
    if settings["do_normalize"]:
        keys |= {"mean": settings["image_mean"], "std": settings["image_std"]}
    return parse_card(keys | framing, ORIGIN)


def _framing(settings: Config) -> Config | None:
    size: Any = settings["size"]
    if settings["resample"] not in range(len(INTERPOLATIONS)):
        return None
    keys = {
        "interpolation": INTERPOLATIONS[int(settings["resample"])],
        "resize_like": "transformers",
    }
    sides = {key: side for key, side in size.items() if side} if isinstance(size, dict) else {}
    if "crop_pct" not in settings:
        size = [sides["height"], sides["width"]] if set(sides) == {"height", "width"} else size
        return None if isinstance(size, dict) else {**keys, "image_size": size}
    side = sides["shortest_edge"] if set(sides) == {"shortest_edge"} else size
    if not isinstance(side, int):
        return None
    crop = {"resize": "crop", "crop_fraction": settings["crop_pct"]}
    return {**keys, "image_size": side, **(crop if side < _CONVNEXT_STRETCHES_FROM else {})}
