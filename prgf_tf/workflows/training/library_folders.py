"""Saves a trained timm or transformers module as a folder that its own library can load.

The folder declares the image size and the normalisation that the training used. Before it is
accepted, it is loaded again and must give the same logits as the module.
"""

import json
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.declared.objects import library_of
from prgf_tf.classifiers.declared.timm_config import CROP_MODE_BY_RESIZE, built_image_size
from prgf_tf.classifiers.loading.load import load_model
from prgf_tf.classifiers.loading.model_files import CONFIG, Config
from prgf_tf.classifiers.preprocessing import black_and_white_values
from prgf_tf.core.errors import InputError, InputWarning, brief
from prgf_tf.core.files import json_text
from prgf_tf.workflows.training.live_torch_model import LiveTorchModel

_WEIGHTS_FILE = "model.safetensors"
_PROCESSOR_FILE = "preprocessor_config.json"
LIBRARY_FILES = (CONFIG, _WEIGHTS_FILE, _PROCESSOR_FILE)

_RGB_CHANNELS = 3
_FRAMING_KEYS = ("image_size", "resize", "crop_fraction")  # of a card
_PROBE_SHAPE = (64, 64, _RGB_CHANNELS)  # for checking a model that takes images of any size
_LOGIT_TOLERANCE = 1e-2  # by how much the folder's logits may differ, relative to their spread


def library_files(module: Any, given: Classifier, card: Card) -> dict[str, bytes]:
    """Returns the files of the module's folder by name, with the preprocessing of `card`.

    `module` is a trained copy of the `given` model. The result is empty for a module of neither
    library. It is also empty, with a warning, if the library would not build the module again.
    """
    library_name = library_of(module)
    if library_name is None:
        return {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            if library_name == "timm":
                _save_timm(module, given, card, folder)
            else:
                _save_transformers(module, given, card, folder)
            _require_same_logits(module, given, card, folder)
        except InputError as error:
            reason = brief(error).replace(scratch, "its folder")
            message = (
                f"only the state_dict is saved, since {library_name} would not load it: {reason}"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
            return {}
        paths = [folder / name for name in LIBRARY_FILES]
        return {path.name: path.read_bytes() for path in paths if path.is_file()}


def _save_timm(module: Any, given: Classifier, card: Card, folder: Path) -> None:
    """Saves the module with timm, and writes the training's preprocessing into its configuration.

    If the given model came from a timm folder, that one's configuration is the starting point.
    """
    import timm.models

    timm.models.save_for_hf(module, folder, safe_serialization=True)
    original = given.network.library
    if original:
        config = original.files.read_json(CONFIG)
    else:
        config = json.loads((folder / CONFIG).read_bytes())

    mean, std = _mean_and_std(given, card)
    channels = len(mean)
    preprocessing = {
        "input_size": [channels, *card.image_size] if card.image_size else None,
        "mean": mean,
        "std": std,
        "crop_pct": given.framing.crop_fraction,
        "crop_mode": CROP_MODE_BY_RESIZE[given.framing.resize],
        "interpolation": given.framing.interpolation,
    }
    # Older configurations have these keys at the top level.
    section = config.get("pretrained_cfg", config)
    section.update({key: value for key, value in preprocessing.items() if value})

    model_arguments = config.setdefault("model_args", {})
    if channels != _RGB_CHANNELS:
        model_arguments["in_chans"] = channels
    image_size = built_image_size(module)
    if image_size:
        model_arguments["img_size"] = image_size

    declared_names = original.declared.class_names if original else None
    if card.class_names and card.class_names != declared_names:
        config["label_names"] = list(card.class_names)
    (folder / CONFIG).write_text(json_text(config), encoding="utf-8")


def _save_transformers(module: Any, given: Classifier, card: Card, folder: Path) -> None:
    """Saves the module with transformers, and an image processor that does as the training did."""
    module.save_pretrained(folder)
    processor = _original_processor(given, card)
    if not processor:
        processor = _processor_from_card(given, card)
    mean, std = _mean_and_std(given, card)
    processor |= {
        "do_rescale": True,
        "rescale_factor": 1 / 255,
        "do_normalize": True,
        "image_mean": mean,
        "image_std": std,
    }
    (folder / _PROCESSOR_FILE).write_text(json_text(processor), encoding="utf-8")


def _original_processor(given: Classifier, card: Card) -> Config | None:
    """Returns the settings of the given model's image processor, if it has one that fits the card.

    It fits if the card resizes and crops in the same way.
    """
    original = given.network.library
    if not original or _PROCESSOR_FILE not in original.files.names:
        return None
    if any(getattr(card, key) != getattr(original.declared, key) for key in _FRAMING_KEYS):
        return None
    return original.files.read_json(_PROCESSOR_FILE)


def _processor_from_card(given: Classifier, card: Card) -> Config:
    """Returns the settings of an image processor that resizes and crops as the card does."""
    from PIL import Image

    if not card.image_size:
        return {"image_processor_type": "ViTImageProcessor", "do_resize": False}
    framing = given.framing
    resample = int(Image.Resampling[framing.interpolation.upper()])
    height, width = card.image_size
    size = {"height": height, "width": width}
    if framing.resize != "crop":
        return {"image_processor_type": "ViTImageProcessor", "size": size, "resample": resample}
    return {
        "image_processor_type": "BitImageProcessor",
        "size": {"shortest_edge": round(max(height, width) / framing.crop_fraction)},
        "do_center_crop": True,
        "crop_size": size,
        "resample": resample,
    }


def _mean_and_std(given: Classifier, card: Card) -> tuple[list[float], list[float]]:
    """Returns the normalisation, by channel, that turns images in [0, 1] into the model's input."""
    channels = given.channels if given.channels else _RGB_CHANNELS
    black, white = black_and_white_values(card)[:, :channels]
    mean = -black / (white - black)
    std = 1 / (white - black)
    # Rounding removes the noise of this arithmetic from the file.
    return mean.round(9).tolist(), std.round(9).tolist()


def _require_same_logits(module: Any, given: Classifier, card: Card, folder: Path) -> None:
    """Raises `InputError` unless the folder, loaded by itself, gives the logits of the module."""
    saved = load_model(folder, multi_label=card.multi_label, tag_thresholds=card.tag_thresholds)
    shape = given.shape_for(saved.shape_for(_PROBE_SHAPE))
    images = np.random.default_rng(0).random((2, *shape), np.float32)
    live = LiveTorchModel(module, given)
    live.prepare(shape)
    expected = live.outputs(images).logits.numpy()
    if np.abs(saved.logits(images) - expected).max() > _LOGIT_TOLERANCE * (1 + np.ptp(expected)):
        raise InputError("its configuration does not describe its layers or its preprocessing")
