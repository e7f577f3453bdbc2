"""Checks that the surrogates can give an attack useful gradients.

A surrogate without any gradient is refused. Other faults only weaken the transfer prior, so they
get a note. `check_surrogates` runs before the attack, and `check_fit` once heads have been fitted.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.loading.backbones import AUTO
from prgf_tf.classifiers.loading.load import with_corrected_card
from prgf_tf.core.errors import InputError, RunError, brief
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.requests import SurrogateGradient
from prgf_tf.data.bands import require_same_bands
from prgf_tf.engine.checks.input_ranges import corrected_range, declared_range
from prgf_tf.engine.checks.model_probe import (
    ModelProbe,
    cached_on_probe,
    count_correct,
    evenly_spaced,
)
from prgf_tf.engine.checks.normalisation import normalisation

# Each surrogate is tried on this many images.
_IMAGES_TRIED = 8
# One that gets at most this many of them right is probably set up wrongly.
_TOO_FEW_CORRECT = 2
# A backbone is weak if it explains less than this share of the variance of the target's scores.
# The bar is high since the classes alone, which any backbone knows, can explain over half.
_MIN_EXPLAINED_VARIANCE = 2 / 3

_NO_GRADIENT = "its gradient is zero or not finite; it may round its input or stop gradients"


@cached_on_probe
def corrected_surrogate(model_probe: ModelProbe, surrogate: Classifier) -> Classifier:
    """Returns the surrogate, or a copy of it if its inferred input range proves wrong."""
    card = corrected_range(_probe_for_surrogate(model_probe, surrogate))
    if card is None:
        return surrogate
    return with_corrected_card(surrogate, card)


@cached_on_probe
def check_surrogates(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], softness: float
) -> list[Finding]:
    """Returns notes on the surrogates that seem to be set up wrongly.

    Args:
        model_probe: The target's probe, whose images the surrogates are tried on.
        surrogates: The surrogates of the run.
        softness: How much the attack will smooth the derivative of their ReLUs.

    Raises:
        InputError: If a surrogate cannot be differentiated, or all have a gradient of zero.
    """
    surrogate_probes = [_probe_for_surrogate(model_probe, surrogate) for surrogate in surrogates]
    if not surrogates or len(model_probe.images) == 0:
        return []
    findings = []
    for surrogate, surrogate_probe in zip(surrogates, surrogate_probes, strict=True):
        findings += declared_range(surrogate)
        for finding in normalisation(surrogate_probe):
            findings.append(replace(finding, undermines=False))
    return findings + _check_gradients_and_accuracy(model_probe, surrogates, softness)


def _probe_for_surrogate(model_probe: ModelProbe, surrogate: Classifier) -> ModelProbe:
    """Returns a probe of the surrogate on the target's dataset.

    It refuses a surrogate that takes other bands than the images have, or whose form rules out a
    gradient.
    """
    shape = surrogate.shape_for(model_probe.shape)
    require_same_bands(f"surrogate {surrogate.name}", shape, model_probe.shape)
    if not surrogate.lacks_gradient:
        surrogate.prepare(shape)  # its first outputs may show that it has no gradient after all
    if reason := surrogate.lacks_gradient:
        raise InputError(
            f"surrogate {surrogate.name} has no gradient: {reason}. A surrogate must be a local "
            "TensorFlow, Keras or PyTorch model with float input and a score for every class"
        )
    return ModelProbe(surrogate, model_probe.dataset, shape, _IMAGES_TRIED)


def _check_gradients_and_accuracy(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], softness: float
) -> list[Finding]:
    """Differentiates each surrogate on a few images, and judges its gradients and its logits."""
    indices = evenly_spaced(range(len(model_probe.images)), _IMAGES_TRIED)
    images = model_probe.images[indices]
    labels = None if model_probe.labels is None else model_probe.labels[indices]
    findings = []
    any_has_gradient = False
    for group in gradient_graph_groups(surrogates, model_probe.target):
        gradients, logits = _differentiate(model_probe, group, images, softness)
        for index, surrogate in enumerate(group):
            zero_gradient = surrogate_gradient(surrogate, gradients[:, index])
            if zero_gradient:
                findings += zero_gradient
                continue
            any_has_gradient = True
            # The labels only apply to a surrogate that has the target's classes.
            if labels is not None and not surrogate.needs_head_for(model_probe.target):
                findings += surrogate_accuracy(surrogate, logits[:, index], labels)
    if not any_has_gradient:
        raise InputError(f"surrogate {surrogates[0].name} has no gradient: {_NO_GRADIENT}")
    return findings


def gradient_graph_groups(
    surrogates: tuple[Classifier, ...], target: Classifier
) -> list[list[Classifier]]:
    """Groups the surrogates that are differentiated in one graph.

    Those with the target's classes share the graph that the attack will use. Each one that needs a
    fitted head forms a group of its own.
    """
    backbones = [surrogate for surrogate in surrogates if surrogate.needs_head_for(target)]
    with_target_classes = [surrogate for surrogate in surrogates if surrogate not in backbones]
    groups = [[backbone] for backbone in backbones]
    if with_target_classes:
        groups.insert(0, with_target_classes)
    return groups


def _differentiate(
    model_probe: ModelProbe, group: list[Classifier], images: np.ndarray, softness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Differentiates a random weighted sum of each surrogate's logits.

    Returns:
        The gradients as [image, surrogate, input value], and the logits as
        [image, surrogate, class].
    """
    points = images.reshape(len(images), -1)
    weights = np.random.default_rng(0).normal(size=(len(points), group[0].num_classes))
    request = SurrogateGradient.linear(points, weights)
    has_jpeg_defence = model_probe.target.card.defence == "jpeg"
    try:
        graph = gradient_graph(group, model_probe.shape, has_jpeg_defence, softness)
        gradients, logits = graph(*vars(request).values())  # it takes the fields in their order
    except RunError as error:
        raise InputError(f"{error}; so it has no gradient") from error
    except Exception as error:  # a user's function can fail in any way when it is traced
        names = ", ".join(surrogate.name for surrogate in group)
        raise InputError(
            f"surrogate {names} has no gradient; it must be made of TensorFlow operations "
            f"({brief(error)})"
        ) from error
    return gradients, logits


@check
def surrogate_gradient(surrogate: Classifier, gradients: np.ndarray) -> Finding | None:
    """Notes a surrogate whose gradient is zero on every image tried."""
    if np.count_nonzero(gradients):
        return None
    return note(f"surrogate {surrogate.name} drops out: {_NO_GRADIENT}")


@check
def surrogate_accuracy(
    surrogate: Classifier, logits: np.ndarray, labels: np.ndarray
) -> Finding | None:
    """Notes a surrogate that gets hardly any image right, if there are enough to judge by."""
    if len(labels) < _IMAGES_TRIED:
        return None
    correct = count_correct(logits, labels)
    if correct > _TOO_FEW_CORRECT:
        return None
    return note(
        f"surrogate {surrogate.name} gets only {correct} of {_IMAGES_TRIED} images right; "
        "check its input range and the order of its classes"
    )


def check_fit(fit: dict[str, Any] | None) -> list[Finding]:
    """Returns notes on how well the fitted surrogates predict the target's scores.

    `fit` is the record of that name in a summary, or None where nothing was fitted.
    """
    if not fit:
        return []
    kept = [backbone for backbone in fit.get("backbones", ()) if backbone.get("kept", True)]
    return weak_backbone(kept) + useless_fit(kept)


@check
def weak_backbone(backbones: list[dict[str, Any]]) -> Finding | None:
    """Notes that the backbone of `--surrogates=auto` is used alone and explains little."""
    if len(backbones) != 1:
        return None
    (backbone,) = backbones
    if backbone.get("chosen_by") != AUTO or backbone["head"] == "own":
        return None
    explained = max(backbone["explained"], 0)
    if explained >= _MIN_EXPLAINED_VARIANCE:
        return None
    return note(
        f"the usual backbone explains only {explained:.0%} of the variance of the target's scores, "
        "so an attacker with a nearer one may fool far more images. --surrogates=search looks for "
        "one; if your model was fine-tuned from a public one, name that one instead"
    )


@check
def useless_fit(backbones: list[dict[str, Any]]) -> Finding | None:
    """Notes the backbones whose features the fit has found not to predict the target's scores."""
    names = [backbone["name"] for backbone in backbones if backbone["useless"]]
    if not names:
        return None
    return note(
        f"the features of {', '.join(names)} do not predict the target's scores, so only a method "
        "that has no other way follows its gradient"
    )
