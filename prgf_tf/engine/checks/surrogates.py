"""Checks that the surrogates can guide an attack on the target."""

from dataclasses import replace
from typing import Any

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.classifiers.loading.backbones import AUTO
from prgf_tf.classifiers.loading.load import corrected
from prgf_tf.core.errors import InputError, RunError, brief
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.core.requests import SurrogateGradient
from prgf_tf.data.bands import require_same_bands
from prgf_tf.engine.checks.model_probe import ModelProbe, evenly, remembered
from prgf_tf.engine.checks.normalisation import normalisation
from prgf_tf.engine.checks.wiring import corrected_range, declared_range

_IMAGES = 8
_LITTLE = 2 / 3  # of the variance; the classes alone, which any backbone knows, can give over half
_NO_GRADIENT = "its gradient is zero or not finite; it may round its input or stop gradients"


@remembered
def check_surrogates(
    model_probe: ModelProbe, surrogates: tuple[Classifier, ...], softness: float
) -> list[Finding]:
    """Refuses a surrogate that cannot serve, and warns of one that seems to be set up wrongly."""
    own = [_require_fit(surrogate, model_probe) for surrogate in surrogates]
    if not surrogates or not len(model_probe.images):
        return []
    findings = []
    for surrogate, its_own in zip(surrogates, own, strict=True):
        findings += declared_range(surrogate)
        findings += [replace(each, undermines=False) for each in normalisation(its_own)]
    guiding = []
    for group in alike_groups(surrogates, model_probe.target):
        gradients, logits, labels = _try_out(group, model_probe, softness)
        for index, surrogate in enumerate(group):
            dropped = surrogate_gradient(surrogate, gradients[:, index])
            guiding.append(not dropped)
            known = None if surrogate.needs_head_for(model_probe.target) else labels
            findings += dropped or surrogate_accuracy(surrogate, logits[:, index], known)
    if not any(guiding):
        raise InputError(f"surrogate {surrogates[0].name} has no gradient: {_NO_GRADIENT}")
    return findings


def alike_groups(surrogates: tuple[Classifier, ...], target: Classifier) -> list[list[Classifier]]:
    """Those with the target's classes share the graph that the attack will use."""
    backbones = [each for each in surrogates if each.needs_head_for(target)]
    others = [each for each in surrogates if each not in backbones]
    return [group for group in (others, *([each] for each in backbones)) if group]


def _try_out(
    surrogates: list[Classifier], model_probe: ModelProbe, softness: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Their gradients and logits for a few images, and the labels of those."""
    chosen = evenly(range(len(model_probe.images)), _IMAGES)
    points = model_probe.images[chosen].reshape(len(chosen), -1)
    weights = np.random.default_rng(0).normal(size=(len(points), surrogates[0].num_classes))
    smooth = model_probe.target.card.defence == "jpeg"
    try:
        differentiate = gradient_graph(surrogates, model_probe.shape, smooth, softness)
        gradients, logits = differentiate(*vars(SurrogateGradient.linear(points, weights)).values())
    except RunError as error:
        raise InputError(f"{error}; so it has no gradient") from error
    except Exception as error:  # a user's function can fail in any way when it is traced
        names = ", ".join(surrogate.name for surrogate in surrogates)
        raise InputError(
            f"surrogate {names} has no gradient; it must be made of TensorFlow operations "
            f"({brief(error)})"
        ) from error
    return gradients, logits, None if model_probe.labels is None else model_probe.labels[chosen]


def _require_fit(surrogate: Classifier, model_probe: ModelProbe) -> ModelProbe:
    """Returns a probe of the surrogate itself, or raises an error if it cannot guide."""
    shape = surrogate.shape_for(model_probe.shape)
    require_same_bands(f"surrogate {surrogate.name}", shape, model_probe.shape)
    if not surrogate.lacks_gradient:
        surrogate.prepare(shape)
    if reason := surrogate.lacks_gradient:
        raise InputError(
            f"surrogate {surrogate.name} has no gradient: {reason}. A surrogate must be a local "
            "TensorFlow, Keras or PyTorch model with float input and a score for every class"
        )
    return ModelProbe(surrogate, model_probe.dataset, shape, _IMAGES)


@remembered
def corrected_surrogate(model_probe: ModelProbe, surrogate: Classifier) -> Classifier:
    """Returns the surrogate, or a copy where a check corrects its input range."""
    card = corrected_range(_require_fit(surrogate, model_probe))
    return corrected(surrogate, card) if card else surrogate


@check
def surrogate_gradient(surrogate: Classifier, gradients: np.ndarray) -> Finding | None:
    if np.count_nonzero(gradients):
        return None
    return note(f"surrogate {surrogate.name} drops out: {_NO_GRADIENT}")


def check_fit(fit: dict[str, Any] | None) -> list[Finding]:
    """`fit` is as the summary has it."""
    kept = [each for each in (fit or {}).get("backbones", ()) if each.get("kept", True)]
    return weak_backbone(kept) + useless_fit(kept)


@check
def weak_backbone(backbones: list[dict[str, Any]]) -> Finding | None:
    if [each.get("chosen_by") for each in backbones] != [AUTO] or backbones[0]["head"] == "own":
        return None
    if (explained := max(backbones[0]["explained"], 0)) >= _LITTLE:
        return None
    return note(
        f"the usual backbone explains only {explained:.0%} of the variance of the target's scores, "
        "so an attacker with a nearer one may fool far more images. --surrogates=search looks for "
        "one; if your model was fine-tuned from a public one, name that one instead"
    )


@check
def useless_fit(backbones: list[dict[str, Any]]) -> Finding | None:
    if not (names := [each["name"] for each in backbones if each["useless"]]):
        return None
    return note(
        f"the features of {', '.join(names)} do not predict the target's scores, so only a method "
        "that has no other way follows its gradient"
    )


@check
def surrogate_accuracy(
    surrogate: Classifier, logits: np.ndarray, labels: np.ndarray | None
) -> Finding | None:
    if labels is None or len(labels) < _IMAGES:
        return None
    if (right := int((logits.argmax(axis=1) == labels).sum())) > 2:
        return None
    return note(
        f"surrogate {surrogate.name} gets only {right} of {_IMAGES} images right; "
        "check its input range and the order of its classes"
    )
