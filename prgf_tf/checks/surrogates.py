"""Checks that the surrogates can guide an attack on the target."""

from dataclasses import replace

import numpy as np

from prgf_tf.checks.examination import Examination, evenly, remembered
from prgf_tf.checks.finding import Finding, check, note
from prgf_tf.checks.normalisation import normalisation
from prgf_tf.checks.wiring import declared_range, settle_range
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.gradients import gradient_graph
from prgf_tf.errors import InputError, brief
from prgf_tf.search.protocol import Gradient

_IMAGES = 8
_NO_GRADIENT = "its gradient is zero or not finite; it may round its input or stop gradients"


@remembered
def check_surrogates(examination: Examination, surrogates: tuple[Classifier, ...]) -> list[Finding]:
    """Refuses a surrogate that cannot serve, and warns of one that seems to be set up wrongly."""
    own = [_require_fit(surrogate, examination) for surrogate in surrogates]
    if not surrogates or not len(examination.images):
        return []
    chosen = evenly(range(len(examination.images)), _IMAGES)
    points = examination.images[chosen].reshape(len(chosen), -1)
    weights = np.random.default_rng(0).normal(size=(len(points), examination.target.num_classes))
    smooth = examination.target.card.defence == "jpeg"
    try:
        differentiate = gradient_graph(surrogates, examination.shape, smooth)
        gradients, logits = differentiate(*vars(Gradient.linear(points, weights)).values())
    except Exception as error:  # a user's function can fail in any way when it is traced
        names = ", ".join(surrogate.name for surrogate in surrogates)
        raise InputError(
            f"surrogate {names} has no gradient; it must be made of TensorFlow operations "
            f"({brief(error)})"
        ) from error
    if not np.count_nonzero(gradients):
        raise InputError(f"surrogate {surrogates[0].name} has no gradient: {_NO_GRADIENT}")
    labels = None if examination.labels is None else examination.labels[chosen]
    findings = []
    for index, surrogate in enumerate(surrogates):
        findings += declared_range(surrogate)
        findings += [replace(each, undermines=False) for each in normalisation(own[index])]
        findings += surrogate_gradient(surrogate, gradients[:, index]) or surrogate_accuracy(
            surrogate, logits[:, index], labels
        )
    return findings


def _require_fit(surrogate: Classifier, examination: Examination) -> Examination:
    """Returns the surrogate's own examination."""
    shape, classes = surrogate.shape_for(examination.shape), examination.target.num_classes
    if not surrogate.lacks_gradient:
        surrogate.prepare(shape)
    if reason := surrogate.lacks_gradient:
        raise InputError(
            f"surrogate {surrogate.name} has no gradient: {reason}. A surrogate must be a local "
            "TensorFlow, Keras or PyTorch model with float input and a score for every class"
        )
    if surrogate.num_classes != classes:
        raise InputError(
            f"surrogate {surrogate.name} has {surrogate.num_classes} classes and the target "
            f"has {classes}; both must be trained for the same classes"
        )
    own = Examination(surrogate, examination.dataset, shape, _IMAGES)
    settle_range(own)
    return own


@check
def surrogate_gradient(surrogate: Classifier, gradients: np.ndarray) -> Finding | None:
    if np.count_nonzero(gradients):
        return None
    return note(f"surrogate {surrogate.name} drops out: {_NO_GRADIENT}")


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
