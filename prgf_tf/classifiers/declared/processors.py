"""Turns a transformers model's configuration and image processor into a card.

The settings of the ViT and ConvNeXt processors are read directly, so that the networks which run
in TensorFlow do not need transformers. Any other processor is built and measured (`measuring.py`).
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.declared.measuring import measure_preprocessing
from prgf_tf.classifiers.formats.torch_libraries import build_processor
from prgf_tf.classifiers.loading.model_files import Config, ModelFiles
from prgf_tf.classifiers.other_tasks import REGRESSION_ADVICE
from prgf_tf.core.errors import InputError
from prgf_tf.data.framing import INTERPOLATIONS
from prgf_tf.data.pixels import to_pil

PROCESSOR_FILE = "preprocessor_config.json"
_COMBINED_PROCESSOR_FILE = "processor_config.json"  # It may hold the settings under a key.
_ORIGIN = "its image processor"  # Error messages name this as the source of a value.

# These are transformers' defaults for the processors that are read directly, since a file may
# leave them out. `resample` is Pillow's number for a filter.
_SHARED_DEFAULTS = {
    "do_resize": True,
    "do_rescale": True,
    "rescale_factor": 1 / 255,
    "do_normalize": True,
    "image_mean": 0.5,
    "image_std": 0.5,
}
_DEFAULTS_BY_FAMILY: dict[str, Config] = {
    "ViT": {**_SHARED_DEFAULTS, "size": 224, "resample": 2},
    "ConvNext": {**_SHARED_DEFAULTS, "size": 384, "resample": 3, "crop_pct": 0.875},
}
# Where the settings do not name a processor's class, the model's type decides.
_FAMILY_BY_MODEL_TYPE = {"vit": "ViT", "resnet": "ConvNext"}
# These settings make no difference to the card.
_IGNORED_SETTINGS = {
    "image_processor_type",
    "feature_extractor_type",
    "processor_class",
    "_processor_class",
    "_valid_processor_keys",
    "data_format",
    "default_to_square",
    "do_convert_rgb",
}
# From this side on, ConvNeXt's processor stretches an image instead of cropping it.
_CONVNEXT_STRETCHES_FROM = 384


def card_from_files(files: ModelFiles | None, config: Config, user_card: Card) -> Card:
    """Returns what a classifier's configuration and its saved image processor declare.

    Args:
        files: The files that may hold the processor's settings, or None if there are none.
        config: The content of the model's `config.json`.
        user_card: The user's own card. If that states the input's range, a processor that cannot
            be matched is ignored.
    """
    settings = processor_settings(files) if files else None
    if settings is None:
        return _config_card(config)
    model_type = config.get("model_type")
    processor_card = _known_processor_card(settings, model_type)
    if processor_card is None:
        processor_card = _measured_card(
            lambda: build_processor(settings, model_type), config, user_card
        )
    return processor_card.over(_config_card(config))


def card_from_processor(processor: Any, config: Config, user_card: Card) -> Card:
    """Returns what a classifier's configuration and an image processor object declare."""
    processor_card = _known_processor_card(processor.to_dict(), model_type=None)
    if processor_card is None:
        processor_card = _measured_card(lambda: processor, config, user_card)
    return processor_card.over(_config_card(config))


def backbone_card(files: ModelFiles, config: Config) -> Card:
    """Returns the image size and the normalisation of a backbone.

    Its resizing is left out, since a surrogate gets the target's image without any crop.
    """
    settings = processor_settings(files) or {}
    size = settings.get("crop_size") or settings.get("size") or config.get("image_size")
    if isinstance(size, dict):
        size = min(side for side in size.values() if side)

    normalisation = None
    if settings:
        shared_settings = {key: settings[key] for key in _SHARED_DEFAULTS if key in settings}
        normalisation = _known_processor_card(shared_settings | {"do_resize": False}, "vit")
    return parse_card({"image_size": size}, _ORIGIN).over(normalisation or Card())


def class_count(config: Config) -> int:
    """Returns the number of classes in a configuration. transformers' default is two."""
    if config.get("id2label"):
        return len(config["id2label"])
    return config.get("num_labels", 2)


def processor_settings(files: ModelFiles) -> Config | None:
    """Returns the saved settings of the image processor, or None if the model has none."""
    if _COMBINED_PROCESSOR_FILE in files.names:
        settings = files.read_json(_COMBINED_PROCESSOR_FILE).get("image_processor")
        if settings:
            return dict(settings)
    if PROCESSOR_FILE in files.names:
        return files.read_json(PROCESSOR_FILE)
    return None


def _config_card(config: Config) -> Card:
    """Returns the classes, the input's shape and the task that a configuration declares."""
    problem_type = config.get("problem_type")
    if problem_type == "regression":
        raise InputError(f"its configuration declares a regression. {REGRESSION_ADVICE}")
    keys = {
        "class_names": _class_names(config),
        "channels": config.get("num_channels"),
        "image_size": config.get("image_size"),
        "multi_label": True if problem_type == "multi_label_classification" else None,
    }
    return parse_card(keys, "its configuration")


def _class_names(config: Config) -> list[str] | None:
    """Returns the names in `id2label` in order, or None unless every class has a real name."""
    # The keys are strings in a file, and integers in an object.
    name_by_index = {str(index): name for index, name in (config.get("id2label") or {}).items()}
    names = [
        str(name_by_index.get(str(index)) or "").strip() for index in range(len(name_by_index))
    ]
    # transformers fills in LABEL_0 and so on where nobody has named the classes.
    if len(names) > 1 and all(names) and names[0] != "LABEL_0":
        return names
    return None


def _measured_card(make_processor: Callable[[], Any], config: Config, user_card: Card) -> Card:
    """Returns the card that matches a processor's output on test images.

    The processor is made during the measurement, so that a failure to make it counts as a failure
    to match it, which the user's card can excuse.
    """
    get_processor = cache(make_processor)

    def preprocess(image: np.ndarray) -> np.ndarray:
        processor = get_processor()
        (channels_first,) = processor(to_pil(image))["pixel_values"]
        return np.moveaxis(np.asarray(channels_first), 0, 2)

    return measure_preprocessing(preprocess, config.get("num_channels") or 3, _ORIGIN, user_card)


def _known_processor_card(settings: Config, model_type: str | None) -> Card | None:
    """Returns the card for a ViT or ConvNeXt processor, without running it.

    The result is None for any other processor, and for one with a setting that is not known here.
    """
    class_name = settings.get("image_processor_type") or settings.get("feature_extractor_type")
    family = re.sub(r"(ImageProcessor(Fast|Pil)?|FeatureExtractor)$", "", str(class_name or ""))
    if not family:
        family = _FAMILY_BY_MODEL_TYPE.get(model_type or "", "")
    defaults = _DEFAULTS_BY_FAMILY.get(family)
    given = {
        key: value
        for key, value in settings.items()
        if value is not None and key not in _IGNORED_SETTINGS
    }
    # An unknown setting does no harm if it is switched off.
    if not defaults or any(given[key] is not False for key in given.keys() - defaults.keys()):
        return None

    settings = defaults | given
    resize_keys = _resize_keys(settings) if settings["do_resize"] else {}
    if resize_keys is None:
        return None
    # Rounding makes white exactly 1 where the factor is 1/255 as a decimal.
    white = round(255 * settings["rescale_factor"], 9) if settings["do_rescale"] else 255
    keys: Config = {"input_range": (0, white)}
    if settings["do_normalize"]:
        keys |= {"mean": settings["image_mean"], "std": settings["image_std"]}
    return parse_card(keys | resize_keys, _ORIGIN)


def _resize_keys(settings: Config) -> Config | None:
    """Returns the card keys for a known processor's resizing, or None for an unknown form of it."""
    size: Any = settings["size"]
    if settings["resample"] not in range(len(INTERPOLATIONS)):
        return None
    keys: Config = {
        "interpolation": INTERPOLATIONS[int(settings["resample"])],
        "resize_like": "transformers",
    }
    sides = {}
    if isinstance(size, dict):
        sides = {key: side for key, side in size.items() if side}

    if "crop_pct" not in settings:
        # ViT's processor stretches the image to a height and a width.
        if set(sides) == {"height", "width"}:
            size = [sides["height"], sides["width"]]
        if isinstance(size, dict):
            return None
        return keys | {"image_size": size}

    # ConvNeXt's processor takes the side of a square.
    if set(sides) == {"shortest_edge"}:
        size = sides["shortest_edge"]
    if not isinstance(size, int):
        return None
    keys["image_size"] = size
    if size < _CONVNEXT_STRETCHES_FROM:
        keys |= {"resize": "crop", "crop_fraction": settings["crop_pct"]}
    return keys
