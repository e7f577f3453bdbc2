"""Saves a trained timm or transformers module as a folder that its library loads."""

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

_WEIGHTS, _PROCESSOR = "model.safetensors", "preprocessor_config.json"
LIBRARY_FILES = CONFIG, _WEIGHTS, _PROCESSOR
_SAME_LOGITS = 1e-2  # of their spread


def library_files(module: Any, given: Classifier, card: Card) -> dict[str, bytes]:
    """Returns the folder's files by name, with the preprocessing of `card`.

    There are none for a module of neither library, or for one that they would not build again.
    """
    if (library := library_of(module)) is None:
        return {}
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            (_save_timm if library == "timm" else _save_transformers)(module, given, card, folder)
            _require_same_model(module, given, card, folder)
        except InputError as error:
            reason = brief(error).replace(scratch, "its folder")
            message = f"only the state_dict is saved, since {library} would not load it: {reason}"
            warnings.warn(message, InputWarning, stacklevel=1)
            return {}
        return {n: (folder / n).read_bytes() for n in LIBRARY_FILES if (folder / n).is_file()}


def _save_timm(module: Any, given: Classifier, card: Card, folder: Path) -> None:
    import timm.models

    timm.models.save_for_hf(module, folder, safe_serialization=True)
    library = given.network.library
    config = library.files.read_json(CONFIG) if library else _read(folder / CONFIG)
    mean, std = _normalisation(card, given.channels or 3)
    stated = {
        "input_size": card.image_size and [len(mean), *card.image_size],
        "mean": mean,
        "std": std,
        "crop_pct": given.framing.crop_fraction,
        "crop_mode": CROP_MODE_BY_RESIZE[given.framing.resize],
        "interpolation": given.framing.interpolation,
    }
    # Older files have these keys at the top.
    config.get("pretrained_cfg", config).update({k: v for k, v in stated.items() if v})
    arguments = config.setdefault("model_args", {})
    if len(mean) != 3:
        arguments["in_chans"] = len(mean)
    if size := built_image_size(module):
        arguments["img_size"] = size
    if card.class_names and not (library and library.declared.class_names == card.class_names):
        config["label_names"] = list(card.class_names)
    (folder / CONFIG).write_text(json_text(config), encoding="utf-8")


def _save_transformers(module: Any, given: Classifier, card: Card, folder: Path) -> None:
    module.save_pretrained(folder)
    library, processor = given.network.library, None
    if library and _PROCESSOR in library.files.names:
        has_same_framing = all(
            getattr(card, key) == getattr(library.declared, key)
            for key in ("image_size", "resize", "crop_fraction")
        )
        processor = library.files.read_json(_PROCESSOR) if has_same_framing else None
    mean, std = _normalisation(card, given.channels or 3)
    settings = processor or _plain_processor(given, card)
    settings |= {"do_rescale": True, "rescale_factor": 1 / 255}
    settings |= {"do_normalize": True, "image_mean": mean, "image_std": std}
    (folder / _PROCESSOR).write_text(json_text(settings), encoding="utf-8")


def _plain_processor(given: Classifier, card: Card) -> Config:
    """Returns the settings of an image processor that resizes and crops as the card does."""
    from PIL import Image

    framing, size = given.framing, card.image_size
    if not size:
        return {"image_processor_type": "ViTImageProcessor", "do_resize": False}
    resample = int(Image.Resampling[framing.interpolation.upper()])
    sides = {"height": size[0], "width": size[1]}
    if framing.resize != "crop":
        return {"image_processor_type": "ViTImageProcessor", "size": sides, "resample": resample}
    return {
        "image_processor_type": "BitImageProcessor",
        "size": {"shortest_edge": round(max(size) / framing.crop_fraction)},
        "do_center_crop": True,
        "crop_size": sides,
        "resample": resample,
    }


def _normalisation(card: Card, channels: int) -> tuple[list[float], list[float]]:
    """Returns the mean and deviation that give the card's values from images in [0, 1]."""
    black, white = black_and_white_values(card)[:, :channels]
    return (-black / (white - black)).round(9).tolist(), (1 / (white - black)).round(9).tolist()


def _require_same_model(module: Any, given: Classifier, card: Card, folder: Path) -> None:
    """Raises an error unless the folder, by itself, answers as the module does."""
    from prgf_tf.workflows.training.live_module import LiveModule

    saved = load_model(folder, multi_label=card.multi_label, tag_thresholds=card.tag_thresholds)
    shape = given.shape_for(saved.shape_for((64, 64, 3)))
    images = np.random.default_rng(0).random((2, *shape), np.float32)
    live = LiveModule(module, given)
    live.prepare(shape)
    expected = live.outputs(images).logits.numpy()
    if np.abs(saved.logits(images) - expected).max() > _SAME_LOGITS * (1 + np.ptp(expected)):
        raise InputError("its configuration does not describe its layers or its preprocessing")


def _read(path: Path) -> Config:
    return dict(json.loads(path.read_bytes()))
