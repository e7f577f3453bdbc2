"""What a timm model says of itself, in its `config.json` or as an object."""

import re
from dataclasses import dataclass
from typing import Any

from prgf_tf.classifiers.card import Card, parse_card
from prgf_tf.classifiers.loading.model_files import Config
from prgf_tf.core.errors import InputError
from prgf_tf.data.class_names import WORDNET_ID
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD

ORIGIN = "its pretrained_cfg"
_RESIZES = {"center": "crop", "squash": "stretch", "border": "pad"}
CROP_MODES = {ours: theirs for theirs, ours in _RESIZES.items()}
IMAGENET_CLASSES = 1000


def built_size(module: Any) -> list[int] | None:
    """The size of image that a timm object's layers were made for, if they were for any."""
    for part in module.modules():
        if size := getattr(part, "img_size", None):
            return [size, size] if isinstance(size, int) else list(size)
    return None


@dataclass(frozen=True)
class TimmConfig:
    architecture: str
    arguments: Config  # of its constructor
    pretrained: Config

    @classmethod
    def of_file(cls, config: Config) -> "TimmConfig":
        """Older files have the keys of `pretrained_cfg` at the top."""
        shared = ("num_classes", "label_names", "label_descriptions")
        pretrained = {**config.get("pretrained_cfg", config), "labels": config.get("labels")}
        pretrained |= {key: config[key] for key in shared if config.get(key) is not None}
        arguments = dict(config.get("model_args") or {})
        if "global_pool" in config:
            arguments.setdefault("global_pool", config["global_pool"])
        if "num_classes" in arguments:
            pretrained["num_classes"] = arguments["num_classes"]
        channels, *size = pretrained.get("input_size") or (3, 224, 224)
        side = arguments.get("img_size") or size
        size = [side, side] if isinstance(side, int) else side
        pretrained["input_size"] = arguments.get("in_chans") or channels, *size
        return cls(str(config["architecture"]), arguments, pretrained)

    @classmethod
    def of_module(cls, module: Any) -> "TimmConfig":
        """`pretrained_cfg` is of the weights that it began with; its layers may have changed."""
        pretrained = dict(module.pretrained_cfg)
        channels, *size = pretrained.get("input_size") or (3, 224, 224)
        first = next((part for part in module.modules() if hasattr(part, "in_channels")), None)
        size = built_size(module) or size
        is_grey = first is not None and first.in_channels == 1
        pretrained["input_size"] = 1 if is_grey else channels, *size
        pretrained["num_classes"] = getattr(module, "num_classes", pretrained.get("num_classes"))
        return cls(str(pretrained.get("architecture")), {}, pretrained)

    @property
    def channels(self) -> int:
        return int(self.pretrained["input_size"][0])

    @property
    def classes(self) -> int:
        count = self.pretrained.get("num_classes")
        return IMAGENET_CLASSES if count is None else int(count)

    def card(self) -> Card:
        """Where a key is missing, timm's own default holds."""
        given = {key: value for key, value in self.pretrained.items() if value}
        if (mode := given.get("crop_mode", "center")) not in _RESIZES:
            raise InputError(f"{ORIGIN}: `crop_mode` is {mode!r}; expected {', '.join(_RESIZES)}")
        keys = {
            "image_size": given["input_size"][1:],
            "channels": self.channels,
            "input_range": (0, 1),
            "mean": self._a_channel(given.get("mean", IMAGENET_MEAN)),
            "std": self._a_channel(given.get("std", IMAGENET_STD)),
            "resize": _RESIZES[mode],
            "crop_fraction": given.get("crop_pct", 0.875),
            "interpolation": given.get("interpolation", "bicubic"),
        }
        return parse_card(keys | self._classes(given), ORIGIN)

    def _a_channel(self, values: Any) -> Any:
        """A model that was made grey keeps the three numbers of its colour weights."""
        return sum(values) / 3 if self.channels == 1 and len(values) == 3 else values

    def _classes(self, given: Config) -> Config:
        names = given.get("label_names") or given.get("labels") or []
        if isinstance(names, dict):
            names = [names.get(str(number), names.get(number)) for number in range(len(names))]
        if len(names) != self.classes or not all(names):
            is_imagenet = self.classes == IMAGENET_CLASSES and not names
            return {"class_names": "imagenet"} if is_imagenet else {}
        names, descriptions = list(map(str, names)), given.get("label_descriptions") or {}
        if all(re.fullmatch(WORDNET_ID, name) for name in names):
            return {"class_ids": names, "class_names": [descriptions.get(n, n) for n in names]}
        return {} if names[0] == "LABEL_0" else {"class_names": names}
