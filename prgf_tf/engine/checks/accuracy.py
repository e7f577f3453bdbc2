"""Checks that the labels mean the model's classes, judging by its accuracy on the probe's images.

An accuracy near chance mostly means that something is set up wrongly, and the pattern of the errors
often shows what. The `input_range` check uses the same measures, and runs first.
"""

import numpy as np
from scipy import stats

from prgf_tf.core.finding import Finding, check, note
from prgf_tf.engine.checks.input_scale import logit_span
from prgf_tf.engine.checks.model_probe import IMAGES_CHECKED, ModelProbe

# Even a weak model reaches these accuracies with two classes, a few classes, and many classes.
_WEAK_BINARY_ACCURACY = 0.55
_WEAK_ACCURACY = 0.5
_WEAK_MANY_CLASS_ACCURACY = 0.35
_MANY_CLASSES = 100
# An accuracy is flagged if such a model would do as badly less often than this.
_P_VALUE = 0.02
# The test is stricter for two classes, where a weak model is itself near chance.
_BINARY_P_VALUE = 0.002
# A model that predicts a single class is flagged once that makes this many errors.
_MIN_ERRORS_OF_CONSTANT_MODEL = 10

# Tags are only judged if the images have this many present tags, and as many absent ones.
_MIN_TAGS = 10
# Up to this balanced accuracy, the predicted tags are near chance, which gives 0.5.
_NEAR_CHANCE_TAG_ACCURACY = 0.6

# A model is clearly accurate if it has this mean recall on at least this many images.
_HIGH_RECALL = 0.9
_MIN_IMAGES_FOR_HIGH_RECALL = 8
# Logits that span this much point to input that is too large, however accurate the model is.
_IMPLAUSIBLE_LOGIT_SPAN = 200

# The labels are off by one if a shift gets this share of the images right.
_MIN_SHIFTED_ACCURACY = 0.5
_ADVICE_BY_LABEL_SHIFT = {-1: "add --first_label=1", 1: "set `label_offset = 1` in a card"}
# It takes this many pairs of images with the same label to see whether classes are permuted.
_MIN_SAME_LABEL_PAIRS = 5
# They are if such pairs share a prediction more often than other pairs do, by more than this.
_MIN_AGREEMENT_GAP = 0.5


@check
def clean_accuracy(model_probe: ModelProbe) -> Finding | None:
    """Flags an accuracy near chance, and names the fault in the labels that would explain it."""
    if model_probe.tags is not None:
        return _flag_tags_near_chance(model_probe.tags, model_probe.logits > 0)
    if model_probe.labels is None or not is_near_chance(model_probe):
        return None
    symptom = describe_low_accuracy(model_probe)
    cause = _diagnose_labels(model_probe.labels, model_probe.logits)
    if cause:
        return Finding(f"{symptom}. Most likely {cause}")
    return Finding(
        f"{symptom}. Check the input range, the channel order, and whether the labels are off by "
        "one"
    )


@check
def one_class(model_probe: ModelProbe) -> Finding | None:
    """Notes that a full sample of unlabelled images all get the same class."""
    predictions = model_probe.logits.argmax(axis=1)
    if model_probe.labels is not None or model_probe.target.is_multi_label:
        return None
    if len(predictions) != IMAGES_CHECKED or not _are_all_equal(predictions):
        return None
    return note("the target puts all images checked in one class; are they all of it?")


def correct_images(model_probe: ModelProbe) -> np.ndarray:
    """Returns a boolean for each of the probe's labelled images: whether it is classified right."""
    return model_probe.logits.argmax(axis=1) == model_probe.labels


def describe_low_accuracy(model_probe: ModelProbe) -> str:
    """Returns the opening of a finding about a model that `is_near_chance`."""
    is_correct = correct_images(model_probe)
    return f"clean accuracy is near chance: {is_correct.sum()} of {len(is_correct)} images checked"


def is_near_chance(model_probe: ModelProbe) -> bool:
    """Returns whether labels show an accuracy so low that even a weak model would rarely get it."""
    if model_probe.labels is None:
        return False
    is_correct = correct_images(model_probe)
    is_constant = _are_all_equal(model_probe.logits.argmax(axis=1))
    if is_constant and (~is_correct).sum() >= _MIN_ERRORS_OF_CONSTANT_MODEL:
        return True

    classes = model_probe.logits.shape[1]
    if classes == 2:
        weak_accuracy = _WEAK_BINARY_ACCURACY
    elif classes < _MANY_CLASSES:
        weak_accuracy = _WEAK_ACCURACY
    else:
        weak_accuracy = _WEAK_MANY_CLASS_ACCURACY
    p_value = stats.binom.cdf(is_correct.sum(), len(is_correct), weak_accuracy)
    return p_value < (_BINARY_P_VALUE if classes == 2 else _P_VALUE)


def is_clearly_accurate(model_probe: ModelProbe) -> bool:
    """Returns whether labels show the model to be so accurate that its input must be right.

    That takes several classes, since a model that ignores its input can get one class right.
    """
    labels = model_probe.labels
    if labels is None:
        return False
    classes = np.unique(labels)
    if len(classes) < 2:
        return False
    is_correct = correct_images(model_probe)
    mean_recall = np.mean([is_correct[labels == label].mean() for label in classes])
    return bool(
        len(is_correct) >= _MIN_IMAGES_FOR_HIGH_RECALL
        and mean_recall >= _HIGH_RECALL
        and logit_span(model_probe.logits) < _IMPLAUSIBLE_LOGIT_SPAN
    )


def _flag_tags_near_chance(true_tags: np.ndarray, predicted_tags: np.ndarray) -> Finding | None:
    """Judges a multi-label model by its balanced accuracy, from booleans [image, tag].

    Most tags are absent from most images, so the present and the absent ones get equal weight.
    """
    if min(true_tags.sum(), (~true_tags).sum()) < _MIN_TAGS:
        return None
    where_present = predicted_tags[true_tags]
    where_absent = predicted_tags[~true_tags]
    balanced_accuracy = (where_present.mean() + (~where_absent).mean()) / 2
    if balanced_accuracy > _NEAR_CHANCE_TAG_ACCURACY:
        return None
    return Finding(
        f"clean accuracy is near chance: the model gives {where_present.sum()} of the "
        f"{true_tags.sum()} tags of the images checked, and {where_absent.sum()} others. Check the "
        "input range, the order of the tags, and `outputs` and `tag_thresholds` in the card"
    )


def _diagnose_labels(labels: np.ndarray, logits: np.ndarray) -> str | None:
    """Returns the likeliest cause of a low accuracy, as a phrase for the user, or None."""
    predictions = logits.argmax(axis=1)
    # This comes first, since some relabelling fits any constant prediction.
    if _are_all_equal(predictions) and not _are_all_equal(labels):
        return "the model is at fault, not the labels: it gives every image the same class"
    if logits.shape[1] == 2:
        return "the two classes are swapped"
    for shift, advice in _ADVICE_BY_LABEL_SHIFT.items():
        correct = int((predictions == labels + shift).sum())
        if correct >= _MIN_SHIFTED_ACCURACY * len(labels):
            return f"the labels are off by one ({advice}): that gets {correct} right"
    if _are_classes_permuted(labels, predictions):
        return "the model numbers its classes in another order; give `class_names` in a card"
    return None


def _are_classes_permuted(labels: np.ndarray, predictions: np.ndarray) -> bool:
    """Returns whether the predictions group the images as the labels do, whatever the numbers."""
    same_label = _equal_pairs(labels)
    same_prediction = _equal_pairs(predictions)
    if same_label.sum() < _MIN_SAME_LABEL_PAIRS or same_label.all():
        return False
    agreement_within_classes = same_prediction[same_label].mean()
    agreement_across_classes = same_prediction[~same_label].mean()
    return agreement_within_classes - agreement_across_classes > _MIN_AGREEMENT_GAP


def _equal_pairs(values: np.ndarray) -> np.ndarray:
    """Returns a boolean for each unordered pair of the values: whether the two are equal."""
    is_equal = values[:, None] == values
    return is_equal[np.triu_indices(len(values), 1)]


def _are_all_equal(classes: np.ndarray) -> bool:
    return np.ptp(classes) == 0
