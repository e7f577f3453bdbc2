"""Does a model that declares no preprocessing want ImageNet's? Most from PyTorch do.

Without it such a model loses only a few points of accuracy, which a handful of images cannot show.
"""

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import FirstLayers, TorchNetwork
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.core.finding import Finding, check
from prgf_tf.data.normalised import IMAGENET_MEAN, IMAGENET_STD
from prgf_tf.engine.checks.model_probe import ModelProbe, evenly, remembered
from prgf_tf.engine.checks.readings import LabelReading, normalised

_FEW = 8
BETTER_FIT = 0.5  # of the misfit
_SMALLEST_PHOTOGRAPH = 128  # pixels a side; models for smaller images are mostly trained anew
_IMAGENET_CLASSES = 1000
_ADVICE = (
    f"For ImageNet's normalisation, put mean = {[*IMAGENET_MEAN]} and std = {[*IMAGENET_STD]} in "
    "a card, or pass them to load_model. If it does take [0, 1], say input_range = [0, 1]"
)


@check
def normalisation(model_probe: ModelProbe) -> Finding | None:
    model = model_probe.model
    if states_range(model.card) or model_probe.shape[2] != 3:
        return None
    if not (isinstance(model.network, TorchNetwork) or model.network.declared.lacks_processor):
        return None
    if not (found := _evidence(model_probe)):
        return None
    reason, is_strong = found
    return Finding(
        f"{model.name} declares no preprocessing, and looks as if it wants normalised input: "
        f"{reason}. {_ADVICE}",
        undermines=is_strong,
    )


@remembered
def _evidence(model_probe: ModelProbe) -> tuple[str, bool] | None:
    chosen = evenly(range(len(model_probe.images)), _FEW)
    readings = LabelReading("", Card()), *normalised(model_probe)
    (given, plain), (_, centred), (logits, standard) = (
        try_reading(model_probe, reading, model_probe.images[chosen]) for reading in readings
    )
    if given is None or logits is None:
        return None
    if plain.misfit is not None and centred.misfit is not None and standard.misfit is not None:
        if min(centred.misfit, standard.misfit) > BETTER_FIT * plain.misfit:
            return None
        better = "input_range = [-1, 1]" if centred.misfit < standard.misfit else "ImageNet's"
        return f"its first batch normalisation was trained on other values; {better} fits", True
    if plain.gets_input_as_given is False:
        return None
    gain = 0
    if model_probe.labels is not None:
        before, after = (
            each.argmax(axis=1) == model_probe.labels[chosen] for each in (given, logits)
        )
        gain = int(after.sum() - before.sum())
    is_for_photographs = gain >= 0 and min(model_probe.shape[:2]) >= _SMALLEST_PHOTOGRAPH
    if model_probe.model.network.declared.lacks_processor:
        return "its image processor (preprocessor_config.json) was not found", is_for_photographs
    if is_for_photographs:
        is_likely = bool(plain.gets_input_as_given) and given.shape[1] == _IMAGENET_CLASSES
        return "most PyTorch models do, and it is not seen to normalise by itself", is_likely
    return (f"that gets {gain} more of {len(chosen)} images right", False) if gain > 1 else None


def try_reading(
    model_probe: ModelProbe, reading: LabelReading, images: np.ndarray
) -> tuple[np.ndarray | None, FirstLayers]:
    if not isinstance(network := model_probe.model.network, TorchNetwork):
        return reading.logits(model_probe, images), FirstLayers()
    with network.watch() as seen:
        return reading.logits(model_probe, images), seen
