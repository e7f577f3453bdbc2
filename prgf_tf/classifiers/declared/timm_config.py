"""Reads what a timm model declares, from its `config.json` or from the object, as a card."""

import re
from dataclasses import dataclass
from typing import Any

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.core.errors import InputError
from prgf_tf.data.class_names import WORDNET_ID
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD

IMAGENET_CLASSES = 1000
_ORIGIN = "its pretrained_cfg"  # Error messages name this as the source of a value.

# These two translate between timm's `crop_mode` and a card's `resize`.
_RESIZE_BY_CROP_MODE = {"center": "crop", "squash": "stretch", "border": "pad"}
CROP_MODE_BY_RESIZE = {resize: crop_mode for crop_mode, resize in _RESIZE_BY_CROP_MODE.items()}

# timm uses these where `pretrained_cfg` lacks a key.
_DEFAULT_INPUT_SIZE = (3, 224, 224)
_DEFAULT_CROP_MODE = "center"
_DEFAULT_CROP_FRACTION = 0.875
_DEFAULT_INTERPOLATION = "bicubic"


def built_image_size(module: Any) -> list[int] | None:
    """Returns the [height, width] that a timm module's layers were built for, if they fix one."""
    for submodule in module.modules():
        size = getattr(submodule, "img_size", None)
        if size:
            return [size, size] if isinstance(size, int) else list(size)
    return None


@dataclass(frozen=True)
class TimmConfig:
    """A timm model's description of itself, in one form for files and objects.

    Attributes:
        architecture: The model's name in timm's registry, such as "resnet18".
        arguments: The keyword arguments of its constructor. They are unknown for an object.
        pretrained: Its `pretrained_cfg`, with `input_size` and `num_classes` corrected to those of
            this very model. `input_size` is (channels, height, width).
    """

    architecture: str
    arguments: Config
    pretrained: Config

    @classmethod
    def of_file(cls, config: Config) -> "TimmConfig":
        """Reads the content of a `config.json`."""
        # Older files have the keys of `pretrained_cfg` at the top level.
        pretrained = {**config.get("pretrained_cfg", config), "labels": config.get("labels")}
        for key in ("num_classes", "label_names", "label_descriptions"):
            if config.get(key) is not None:
                pretrained[key] = config[key]

        arguments = dict(config.get("model_args") or {})
        if "global_pool" in config:
            arguments.setdefault("global_pool", config["global_pool"])

        # The constructor's arguments override `pretrained_cfg`.
        if "num_classes" in arguments:
            pretrained["num_classes"] = arguments["num_classes"]
        channels, *declared_size = pretrained.get("input_size") or _DEFAULT_INPUT_SIZE
        size = arguments.get("img_size") or declared_size
        if isinstance(size, int):
            size = [size, size]
        pretrained["input_size"] = (arguments.get("in_chans") or channels, *size)
        return cls(str(config["architecture"]), arguments, pretrained)

    @classmethod
    def of_module(cls, module: Any) -> "TimmConfig":
        """Reads a timm module in memory.

        Its `pretrained_cfg` describes the weights that it began with. The layers may have changed
        since, so they decide the size, the channels and the number of classes.
        """
        pretrained = dict(module.pretrained_cfg)
        channels, *declared_size = pretrained.get("input_size") or _DEFAULT_INPUT_SIZE
        convolutions = (layer for layer in module.modules() if hasattr(layer, "in_channels"))
        first_convolution = next(convolutions, None)
        size = built_image_size(module) or declared_size
        if first_convolution is not None and first_convolution.in_channels == 1:
            channels = 1
        pretrained["input_size"] = (channels, *size)
        pretrained["num_classes"] = getattr(module, "num_classes", pretrained.get("num_classes"))
        return cls(str(pretrained.get("architecture")), {}, pretrained)

    @property
    def channels(self) -> int:
        return int(self.pretrained["input_size"][0])

    @property
    def classes(self) -> int:
        """Returns the number of classes, which is 0 for a model without a head."""
        count = self.pretrained.get("num_classes")
        return IMAGENET_CLASSES if count is None else int(count)

    def card(self) -> Card:
        """Returns the preprocessing and the class names, with timm's defaults for missing keys."""
        given = {key: value for key, value in self.pretrained.items() if value}
        crop_mode = given.get("crop_mode", _DEFAULT_CROP_MODE)
        if crop_mode not in _RESIZE_BY_CROP_MODE:
            expected = ", ".join(_RESIZE_BY_CROP_MODE)
            raise InputError(f"{_ORIGIN}: `crop_mode` is {crop_mode!r}; expected {expected}")
        keys = {
            "image_size": given["input_size"][1:],
            "channels": self.channels,
            "input_range": (0, 1),
            "mean": self._per_channel(given.get("mean", IMAGENET_MEAN)),
            "std": self._per_channel(given.get("std", IMAGENET_STD)),
            "resize": _RESIZE_BY_CROP_MODE[crop_mode],
            "crop_fraction": given.get("crop_pct", _DEFAULT_CROP_FRACTION),
            "interpolation": given.get("interpolation", _DEFAULT_INTERPOLATION),
        }
        return parse_card(keys | self._class_keys(given), _ORIGIN)

    def _per_channel(self, values: Any) -> Any:
        """Fits a mean or a deviation to the model's channels.

        A model that was converted to greyscale still lists three values, which are averaged.
        """
        if self.channels == 1 and len(values) == 3:
            return sum(values) / 3
        return values

    def _class_keys(self, given: Config) -> Config:
        """Returns the card keys that name the classes, or none if the names do not fit the head."""
        names = given.get("label_names") or given.get("labels") or []
        if isinstance(names, dict):
            # The keys are strings in a file, and may be integers in an object.
            names = [names.get(str(index), names.get(index)) for index in range(len(names))]
        if not names and self.classes == IMAGENET_CLASSES:
            return {"class_names": "imagenet"}
        if len(names) != self.classes or not all(names):
            return {}

        names = [str(name) for name in names]
        if all(re.fullmatch(WORDNET_ID, name) for name in names):
            descriptions = given.get("label_descriptions") or {}
            readable_names = [descriptions.get(name, name) for name in names]
            return {"class_ids": names, "class_names": readable_names}
        if names[0] == "LABEL_0":  # These are placeholders: nobody has named the classes.
            return {}
        return {"class_names": names}
