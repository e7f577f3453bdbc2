"""Checks whether a model that declares no preprocessing expects ImageNet's normalisation.

Most PyTorch models do. Without it, such a model loses only a few points of accuracy, which a
handful of images cannot show, so this check relies mostly on other evidence.
"""

from typing import NamedTuple

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import TorchNetwork
from prgf_tf.classifiers.preprocessing import states_range
from prgf_tf.core.finding import Finding, check
from prgf_tf.data.value_ranges import IMAGENET_MEAN, IMAGENET_STD
from prgf_tf.engine.checks.model_probe import (
    ModelProbe,
    cached_on_probe,
    count_correct,
    evenly_spaced,
)
from prgf_tf.engine.checks.preprocessing_candidates import (
    centred_candidates,
    logits_and_first_layers,
)

# The misfit says how far the values at a model's first batch normalisation are from the statistics
# that it stored in training. A preprocessing fits far better if it cuts the misfit to this share.
FAR_BETTER_MISFIT_RATIO = 0.5
# Labels favour a preprocessing if it gets this many more images right.
TELLING_GAIN_IN_IMAGES = 2
# Each preprocessing is tried on this many images.
_IMAGES_TRIED = 8
# Models for images with a shorter side than this are mostly trained anew, and not on ImageNet.
_MIN_PHOTOGRAPH_SIDE = 128
_IMAGENET_CLASSES = 1000

_ADVICE = (
    f"For ImageNet's normalisation, put mean = {list(IMAGENET_MEAN)} and "
    f"std = {list(IMAGENET_STD)} in a card, or pass them to load_model. If it does take [0, 1], "
    "say input_range = [0, 1]"
)


class _NormalisationEvidence(NamedTuple):
    """Says why a model seems to expect normalised input."""

    reason: str  # a phrase for the user
    is_strong: bool  # weak evidence gives only a note


@check
def normalisation(model_probe: ModelProbe) -> Finding | None:
    """Flags a PyTorch or transformers model that gets plain [0, 1] but seems to expect other input.

    Where the evidence is weak, the finding is only a note.
    """
    model = model_probe.model
    if states_range(model.card) or model_probe.shape[2] != 3:
        return None
    if not (isinstance(model.network, TorchNetwork) or model.network.declared.lacks_processor):
        return None
    evidence = _find_evidence(model_probe)
    if evidence is None:
        return None
    return Finding(
        f"{model.name} declares no preprocessing, and looks as if it wants normalised input: "
        f"{evidence.reason}. {_ADVICE}",
        undermines=evidence.is_strong,
    )


@cached_on_probe
def _find_evidence(model_probe: ModelProbe) -> _NormalisationEvidence | None:
    """Tries [0, 1], [-1, 1] and ImageNet's normalisation, and weighs what they show."""
    indices = evenly_spaced(range(len(model_probe.images)), _IMAGES_TRIED)
    images = model_probe.images[indices]
    symmetric, imagenet = centred_candidates(model_probe)
    plain_logits, plain_layers = logits_and_first_layers(model_probe, Card(), images)
    _, symmetric_layers = logits_and_first_layers(model_probe, symmetric.card, images)
    imagenet_logits, imagenet_layers = logits_and_first_layers(model_probe, imagenet.card, images)
    if plain_logits is None or imagenet_logits is None:
        return None

    # Where the model has a batch normalisation, its statistics alone decide.
    if (
        plain_layers.misfit is not None
        and symmetric_layers.misfit is not None
        and imagenet_layers.misfit is not None
    ):
        return _evidence_from_misfits(
            plain_layers.misfit, symmetric_layers.misfit, imagenet_layers.misfit
        )
    if plain_layers.gets_input_as_given is False:  # the model normalises its input itself
        return None

    gain = 0
    if model_probe.labels is not None:
        labels = model_probe.labels[indices]
        gain = count_correct(imagenet_logits, labels) - count_correct(plain_logits, labels)
    takes_photographs = min(model_probe.shape[:2]) >= _MIN_PHOTOGRAPH_SIDE
    is_plausible = takes_photographs and gain >= 0

    if model_probe.model.network.declared.lacks_processor:
        reason = "its image processor (preprocessor_config.json) was not found"
        return _NormalisationEvidence(reason, is_strong=is_plausible)
    if is_plausible:
        reason = "most PyTorch models do, and it is not seen to normalise by itself"
        has_imagenet_classes = plain_logits.shape[1] == _IMAGENET_CLASSES
        is_strong = bool(plain_layers.gets_input_as_given) and has_imagenet_classes
        return _NormalisationEvidence(reason, is_strong)
    if gain >= TELLING_GAIN_IN_IMAGES:
        reason = f"that gets {gain} more of {len(indices)} images right"
        return _NormalisationEvidence(reason, is_strong=False)
    return None


def _evidence_from_misfits(
    plain: float, symmetric: float, imagenet: float
) -> _NormalisationEvidence | None:
    """Returns strong evidence if [-1, 1] or ImageNet's normalisation fits far better."""
    if min(symmetric, imagenet) > FAR_BETTER_MISFIT_RATIO * plain:
        return None
    best = "input_range = [-1, 1]" if symmetric < imagenet else "ImageNet's"
    reason = f"its first batch normalisation was trained on other values; {best} fits"
    return _NormalisationEvidence(reason, is_strong=True)
