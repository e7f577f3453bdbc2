"""Finds images of the user's input that may already meet the attacker's goal.

An attack that sees only labels must start on the far side of the decision boundary, and an image of
another class is such a point. An audit's control starts from these images too.
"""

from dataclasses import replace

import numpy as np

from prgf_tf.core.goal import Goal, Targeted, predict
from prgf_tf.engine.checks.model_probe import ModelProbe, cached_on_probe

# Of three classes, at least one is neither the attacked image's label nor the reject class.
_CLASSES_KEPT = 3
# The search for an image of the target class gives up after this many, as each costs an evaluation.
_MOST_IMAGES_TRIED = 200

# Each entry is a pair: the target's logits for an image, and the image's H×W×C pixels.
StartingImages = tuple[tuple[np.ndarray, np.ndarray], ...]


def find_starting_images(model_probe: ModelProbe, goal: Goal) -> StartingImages:
    """Returns a few images that may meet the goal, or none if the input has only one image.

    They are the same for all attacked images. The caller tests, by their logits, which of them meet
    the goal for a given label.
    """
    dataset = model_probe.dataset
    if len(dataset.entries) + len(dataset.spare) < 2 or not len(model_probe.images):
        return ()
    if isinstance(goal, Targeted):
        return _image_of_class(model_probe, goal.target_class)
    return _images_of_different_classes(model_probe)


@cached_on_probe
def _images_of_different_classes(model_probe: ModelProbe) -> StartingImages:
    """Returns one of the probe's images for each of a few different predictions."""
    by_prediction = {}
    for logits, pixels in zip(model_probe.logits, model_probe.images, strict=True):
        prediction = predict(logits, model_probe.target.is_multi_label)
        by_prediction[prediction] = (logits, pixels)
    return tuple(by_prediction.values())[:_CLASSES_KEPT]


@cached_on_probe
def _image_of_class(model_probe: ModelProbe, wanted_class: int) -> StartingImages:
    """Returns one image that the target puts in this class, if it finds any.

    The images that are labelled as the class are tried first.
    """
    dataset = model_probe.dataset
    entries = sorted(
        [*dataset.entries, *dataset.spare],
        key=lambda entry: (entry.label != wanted_class, entry.name),
    )
    candidates = replace(dataset, entries=entries[:_MOST_IMAGES_TRIED])
    for sample in candidates.samples(model_probe.shape, model_probe.target.framing):
        if sample.pixels is None:
            continue
        (logits,) = model_probe.ask_logits(sample.pixels[None])
        if logits.argmax() == wanted_class:
            return ((logits, sample.pixels),)
    return ()
