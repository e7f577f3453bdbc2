"""Checks that the model gets its input in the range and channel order that it was trained on.

With labels, the evidence is that another preprocessing gets significantly more images right. Where
labels show nothing, `input_scale.py` judges by the logits alone. A range that merely does better is
named and not applied, since it would change what ε means.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.preprocessing import format_range_keys, states_range
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.engine.checks.accuracy import (
    correct_images,
    describe_low_accuracy,
    is_clearly_accurate,
    is_near_chance,
)
from prgf_tf.engine.checks.input_scale import diagnose_input_scale, diagnose_too_large_values
from prgf_tf.engine.checks.model_probe import (
    IMAGES_CHECKED,
    ModelProbe,
    cached_on_probe,
    count_correct,
)
from prgf_tf.engine.checks.preprocessing_candidates import all_candidates, logits_with_card

# With fewer misclassified images than this, no query is spent on other preprocessing.
_MIN_ERRORS = 3
# A candidate is only tried on the other images if it fixes this share of the misclassified ones.
_MIN_FIXED_SHARE = 0.3
# A candidate is named if its gain would come about by chance less often than this.
_P_VALUE = 0.001
# Few images cannot pass a paired test. For them it is enough that the accuracy rises from at most
# the first value to at least the second, and is then beyond guessing.
_POOR_ACCURACY = 0.25
_RESTORED_ACCURACY = 0.5
# A net gain of this many images that is not significant is tested again on more images.
_SUGGESTIVE_GAIN = 3
_IMAGES_FOR_RETEST = 96


def corrected_range(model_probe: ModelProbe) -> Card | None:
    """Returns a card for a model that was trained on [0, 1] in spite of its `Rescaling` layer.

    The card drops the range that was inferred from that layer. For any other model it is None.
    """
    model = model_probe.model
    if not model.range_is_inferred or len(model_probe.images) == 0:
        return None
    if not diagnose_too_large_values(model_probe):
        return None
    return replace(model.card, input_range=None)


@check
def declared_range(model: Classifier) -> Finding | None:
    """Notes that the input range was inferred from the first layers of a Keras model."""
    if not model.range_is_inferred:
        return None
    return note(
        f"{model.name} begins by scaling values from 0 to {model.declared_white:g}, so it "
        "is given those; `input_range` in a card overrides this"
    )


@check
def ambiguous_range(model_probe: ModelProbe, can_query: bool) -> Finding | None:
    """Flags a quantised model whose calibration fits several input ranges.

    It is only a note where labels show that the chosen range gets the most images right.
    """
    model = model_probe.model
    other_cards = model.network.declared.other_ranges
    if not other_cards:
        return None
    is_best = can_query and _is_most_accurate(model_probe, other_cards)
    remark = ", which gets the most images right," if is_best else ""
    alternatives = " or ".join(f"`{format_range_keys(card)}`" for card in other_cards)
    return Finding(
        f"the calibration of {model.name} leaves its input range open. It is given "
        f"`{format_range_keys(model.card)}`{remark} but may want {alternatives}. "
        "Put the right one in a card",
        undermines=not is_best,
    )


@cached_on_probe
def _is_most_accurate(model_probe: ModelProbe, other_cards: tuple[Card, ...]) -> bool:
    """Returns whether labels show that the model's own card beats each of the others."""
    labels = model_probe.labels
    if labels is None:
        return False
    best_of_others = 0
    for card in other_cards:
        logits = logits_with_card(model_probe, card, model_probe.images)
        if logits is not None:
            best_of_others = max(best_of_others, count_correct(logits, labels))
    return count_correct(model_probe.logits, labels) > best_of_others


@check
def input_range(model_probe: ModelProbe, has_scores: bool = True) -> Finding | None:
    """Flags a model that seems to expect other values than it gets, and names those.

    Without `has_scores` the target gives only decisions, so labels are the only evidence.
    """
    cause = _diagnose_by_accuracy(model_probe)
    if cause:
        return _flag_cause(model_probe, cause)
    if not has_scores or model_probe.model.takes_bytes or is_clearly_accurate(model_probe):
        return None
    cause = diagnose_input_scale(model_probe)
    if cause:
        return _flag_cause(model_probe, cause)
    if model_probe.keeps_to_unit_range and not states_range(model_probe.model.card):
        return note(
            "the server is given values from 0 to 1, and no other range is tried on it. If it "
            "wants others, set `input_range`, `mean` and `std` in a card"
        )
    return None


def _flag_cause(model_probe: ModelProbe, cause: str) -> Finding:
    if is_near_chance(model_probe):
        return Finding(f"{describe_low_accuracy(model_probe)}. Most likely {cause}")
    return Finding(f"Most likely {cause}")


class _CandidateEffect(NamedTuple):
    """Says what another preprocessing does to the probe's labelled images."""

    cause: str  # the candidate's description for the user
    gained: int  # misclassified images that it gets right
    lost: int  # correctly classified images that it gets wrong

    @property
    def net_gain(self) -> int:
        return self.gained - self.lost


@cached_on_probe
def _diagnose_by_accuracy(model_probe: ModelProbe) -> str | None:
    """Describes the preprocessing that gets significantly more images right, if there is one."""
    if model_probe.labels is None:
        return None
    effects = _try_candidates(model_probe, model_probe.labels)
    if not effects:
        return None
    best = max(effects, key=lambda effect: effect.net_gain)

    is_correct = correct_images(model_probe)
    count = len(is_correct)
    correct_before = is_correct.sum()
    correct_after = correct_before + best.net_gain
    sign_test_p_value = stats.binom.sf(best.gained - 1, best.gained + best.lost, 0.5)
    guessing_p_value = stats.binom.sf(correct_after - 1, count, 1 / model_probe.logits.shape[1])
    restores_accuracy = (
        correct_before / count <= _POOR_ACCURACY
        and correct_after / count >= _RESTORED_ACCURACY
        and guessing_p_value < _P_VALUE
    )
    if sign_test_p_value < _P_VALUE or restores_accuracy:
        return f"{best.cause}: that gets {correct_after} of {count} right, against {correct_before}"

    dataset = model_probe.dataset
    is_first_test = model_probe.image_count == IMAGES_CHECKED
    has_more_images = len(dataset.entries) + len(dataset.left_out) > IMAGES_CHECKED
    if best.net_gain >= _SUGGESTIVE_GAIN and is_first_test and has_more_images:
        larger_probe = ModelProbe(
            model_probe.target, dataset, model_probe.shape, _IMAGES_FOR_RETEST
        )
        return _diagnose_by_accuracy(larger_probe)
    return None


def _try_candidates(model_probe: ModelProbe, labels: np.ndarray) -> list[_CandidateEffect]:
    """Returns the effect of each other preprocessing that fixes a fair share of the errors."""
    is_correct = correct_images(model_probe)
    is_wrong = ~is_correct
    if is_wrong.sum() < _MIN_ERRORS:
        return []

    def predict(card: Card, is_chosen: np.ndarray) -> np.ndarray | None:
        """Returns the classes that the card gives the chosen images, or None if it is refused."""
        if not is_chosen.any():
            return np.array([], int)
        logits = logits_with_card(model_probe, card, model_probe.images[is_chosen])
        return None if logits is None else logits.argmax(axis=1)

    effects = []
    for candidate in all_candidates(model_probe):
        for_wrong = predict(candidate.card, is_wrong)
        if for_wrong is None:
            continue
        is_fixed = for_wrong == labels[is_wrong]
        if np.mean(is_fixed) < _MIN_FIXED_SHARE:
            continue
        for_correct = predict(candidate.card, is_correct)
        if for_correct is None:
            continue
        # Predicting one class for all images gains on the largest class, and proves nothing.
        if np.ptp(np.concatenate([for_wrong, for_correct])) == 0:
            continue
        is_lost = for_correct != labels[is_correct]
        effects.append(_CandidateEffect(candidate.cause, int(is_fixed.sum()), int(is_lost.sum())))
    return effects
