"""Diagnoses a wrong input range without labels, from how the logits move from image to image.

A classifier that gets values 255 times too small sees black, so its biases decide whatever the
image. Conversely, one that still tells images apart at 1/255 of their values was given values 255
times too large. The `input_range` check calls `diagnose_input_scale` where labels show nothing.
"""

import numpy as np
from scipy import stats

from prgf_tf.classifiers.preprocessing import black_to_white_span, states_range
from prgf_tf.classifiers.replies.score_format import SMALLEST_PROBABILITY
from prgf_tf.engine.checks.model_probe import (
    ModelProbe,
    cached_on_probe,
    count_correct,
    evenly_spaced,
    top_two_margins,
)
from prgf_tf.engine.checks.preprocessing_candidates import (
    BYTE_SCALE_SPAN,
    centred_candidates,
    larger_range,
    logits_with_card,
    plain_range,
    smaller_range,
)

# Below, "span" is `logit_span`, across classes, and "variation" is `logit_variation`, over images.

# A trained model with the right input has no wider span than this.
_WIDEST_SOUND_SPAN = 80
# A model tells images apart if its variation is at least this share of its span.
_RESPONSIVE_VARIATION_SHARE = 0.4
# Another range matters if it changes at least this share of the predictions.
_MANY_CHANGED_PREDICTIONS = 0.3

# A card contradicts the model's first layer if its range is this many times as wide.
_FAR_WIDER = 10
# It also does if that ratio is below the first of these values, and the variation below the second.
_FAR_NARROWER = 0.1
_LOW_VARIATION = 3

# A model ignores its input if its variation is below this share of its span.
_UNRESPONSIVE_VARIATION_SHARE = 0.25
# A model is undecided if its span is below the first value, and one class gets the second as its
# share of the predictions.
_UNDECIDED_SPAN = 0.5
_DOMINANT_CLASS_SHARE = 0.9
# A larger range may widen a span that is too wide already by up to this factor.
_MAX_SPAN_GROWTH = 1.5
# To tell images apart in a larger range, the variation must also exceed this.
_MIN_VARIATION_IN_LARGER_RANGE = 1

# A smaller range is tried on this many images. A wrong scale shows on any, so few are enough.
_IMAGES_FOR_SMALLER_RANGE = 6
# To tell images apart in a smaller range, the variation must also reach this.
_MIN_VARIATION_IN_SMALLER_RANGE = 0.75

# Centring is judged by a t-test over images, which needs at least this many.
_MIN_IMAGES_FOR_CENTRING = 12
# With fewer classes, the margin is always the whole span, and so tells nothing.
_MIN_CLASSES_FOR_CENTRING = 3
# Centring must not gain confidence by favouring a few classes. So the entropy of the predictions,
# in nats, must reach the first value, and may fall by at most the second.
_MIN_PREDICTION_ENTROPY = 1
_MAX_ENTROPY_LOSS = 0.1
# Centring must raise the mean relative margin by more than this share, at this significance.
_MIN_MARGIN_GAIN = 0.4
_MARGIN_GAIN_P_VALUE = 0.002
# This keeps the relative margin finite where all logits are equal.
_SMALLEST_SPAN = 1e-30

# A logit this near to that of the smallest probability stands for a probability of 0.
_FLOOR_TOLERANCE = 1e-3


def diagnose_input_scale(model_probe: ModelProbe) -> str | None:
    """Returns why the model's input range seems wrong, as a phrase for the user, or None."""
    for diagnose in (
        _diagnose_contradicted_card,
        _diagnose_too_small_values,
        diagnose_too_large_values,
        _diagnose_uncentred_values,
    ):
        if cause := diagnose(model_probe):
            return cause
    return None


def _diagnose_contradicted_card(model_probe: ModelProbe) -> str | None:
    """Tests whether the card's range is far from the one that a Keras model's first layer takes."""
    model = model_probe.model
    white = model.declared_white
    if white is None or model.takes_bytes:
        return None
    ratio = black_to_white_span(model.card) / white
    is_too_wide = ratio > _FAR_WIDER
    is_too_narrow = (
        ratio < _FAR_NARROWER and logit_variation(_all_logits(model_probe)) < _LOW_VARIATION
    )
    if not (is_too_wide or is_too_narrow):
        return None
    cause = plain_range(0, white, channel_order=None).cause
    return f"{cause}: the model begins by scaling values from 0 to {white:g} itself"


def _diagnose_too_small_values(model_probe: ModelProbe) -> str | None:
    """Tests whether the model hardly responds to its input, but does at 255 times the values."""
    all_logits = _all_logits(model_probe)
    present_span = logit_span(all_logits)
    predictions = model_probe.logits.argmax(axis=1)
    ignores_input = logit_variation(all_logits) < _UNRESPONSIVE_VARIATION_SHARE * present_span
    has_dominant_class = np.bincount(predictions).max() >= _DOMINANT_CLASS_SHARE * len(predictions)
    is_undecided = present_span < _UNDECIDED_SPAN and has_dominant_class
    if not (ignores_input or is_undecided):
        return None

    card = model_probe.model.card
    candidate = larger_range(card)
    diagnosis = f"{candidate.cause}: as it is, the model answers almost alike to any image"
    if model_probe.keeps_to_unit_range and not states_range(card):
        return (
            f"{diagnosis}. No other range is tried on a server, so state the right one in a card, "
            "even if it is [0, 1]"
        )

    images = np.concatenate([model_probe.images, model_probe.extreme_images])
    new_logits = logits_with_card(model_probe, candidate.card, images)
    if new_logits is None:
        return None
    new_logits = _without_floored_logits(new_logits)
    on_user_images = new_logits[: len(predictions)]
    new_span = logit_span(on_user_images)
    if new_span > max(_WIDEST_SOUND_SPAN, _MAX_SPAN_GROWTH * present_span):
        return None
    if _is_less_accurate(model_probe, on_user_images, list(range(len(predictions)))):
        return None

    min_variation = max(_MIN_VARIATION_IN_LARGER_RANGE, _RESPONSIVE_VARIATION_SHARE * new_span)
    tells_images_apart = logit_variation(new_logits) > min_variation
    changed_share = np.mean(on_user_images.argmax(axis=1) != predictions)
    if tells_images_apart and (ignores_input or changed_share >= _MANY_CHANGED_PREDICTIONS):
        return diagnosis
    return None


@cached_on_probe
def diagnose_too_large_values(model_probe: ModelProbe) -> str | None:
    """Tests whether the model still tells images apart at 1/255 of the values that it gets."""
    card = model_probe.model.card
    candidate = smaller_range(card)
    indices = evenly_spaced(range(len(model_probe.images)), _IMAGES_FOR_SMALLER_RANGE)
    black_and_white = model_probe.extreme_images[:2]
    images = np.concatenate([model_probe.images[indices], black_and_white])
    new_logits = logits_with_card(model_probe, candidate.card, images)
    present_logits = model_probe.logits[indices]
    if new_logits is None:
        return None

    on_user_images = new_logits[: len(indices)]
    new_span = logit_span(on_user_images)
    min_variation = max(_MIN_VARIATION_IN_SMALLER_RANGE, _RESPONSIVE_VARIATION_SHARE * new_span)
    if logit_variation(new_logits) < min_variation:
        return None
    if _is_less_accurate(model_probe, on_user_images, indices):
        return None

    has_inflated_logits = (
        black_to_white_span(card) > BYTE_SCALE_SPAN
        and logit_span(present_logits) > _WIDEST_SOUND_SPAN
    )
    changed_share = np.mean(on_user_images.argmax(axis=1) != present_logits.argmax(axis=1))
    if has_inflated_logits or changed_share >= _MANY_CHANGED_PREDICTIONS:
        return f"{candidate.cause}: the model tells images apart at values 255 times smaller"
    return None


def _diagnose_uncentred_values(model_probe: ModelProbe) -> str | None:
    """Tests whether centred input makes the model's decisions far clearer.

    A model's best class stands out most on the kind of input that it was trained on. This is only
    tried where there are no labels and the card states no range.
    """
    logits = model_probe.logits
    if states_range(model_probe.model.card) or len(logits) < _MIN_IMAGES_FOR_CENTRING:
        return None
    if model_probe.labels is not None or logits.shape[1] < _MIN_CLASSES_FOR_CENTRING:
        return None

    gain_by_cause: dict[str, float] = {}
    for candidate in centred_candidates(model_probe):
        new_logits = logits_with_card(model_probe, candidate.card, model_probe.images)
        if new_logits is None:
            continue
        min_entropy = max(_prediction_entropy(logits) - _MAX_ENTROPY_LOSS, _MIN_PREDICTION_ENTROPY)
        if _prediction_entropy(new_logits) < min_entropy:
            continue
        margins = _relative_margins(logits)
        gains = _relative_margins(new_logits) - margins
        if gains.mean() > _MIN_MARGIN_GAIN * margins.mean() and _is_significantly_positive(gains):
            gain_by_cause[candidate.cause] = gains.mean()
    if not gain_by_cause:
        return None
    best_cause = max(gain_by_cause, key=lambda cause: gain_by_cause[cause])
    return f"{best_cause}: the model's decisions are far clearer with it"


def _relative_margins(logits: np.ndarray) -> np.ndarray:
    """Returns each image's margin between its two best classes, as a share of its logits' range."""
    return top_two_margins(logits) / (np.ptp(logits, axis=1) + _SMALLEST_SPAN)


def _prediction_entropy(logits: np.ndarray) -> float:
    """Returns the entropy of the histogram of the predicted classes, in nats."""
    return float(stats.entropy(np.bincount(logits.argmax(axis=1))))


def _is_significantly_positive(gains: np.ndarray) -> bool:
    return stats.ttest_1samp(gains, 0, alternative="greater").pvalue < _MARGIN_GAIN_P_VALUE


def _is_less_accurate(model_probe: ModelProbe, new_logits: np.ndarray, indices: list[int]) -> bool:
    """Returns whether labels show that new logits for the images at `indices` get fewer right."""
    if model_probe.labels is None:
        return False
    labels = model_probe.labels[indices]
    return count_correct(new_logits, labels) < count_correct(model_probe.logits[indices], labels)


def logit_variation(logits: np.ndarray) -> float:
    """Returns the most that a class's logit moves between the rows of [image, class].

    Each row's mean is taken off first, since a shift of all its logits changes no prediction.
    """
    logits = _without_floored_logits(logits)
    centred = logits - logits.mean(axis=1, keepdims=True)
    return float(np.ptp(centred, axis=0).max())


def logit_span(logits: np.ndarray) -> float:
    """Returns the median, over the rows of [image, class], of the highest less the lowest logit."""
    return float(np.median(np.ptp(logits, axis=1)))


def _all_logits(model_probe: ModelProbe) -> np.ndarray:
    """Returns the logits of the user's images and of the extreme ones."""
    return _without_floored_logits(model_probe.model.to_logits(model_probe.all_scores))


def _without_floored_logits(logits: np.ndarray) -> np.ndarray:
    """Raises the logits that stand for a probability of 0 to the lowest of the others.

    Such a logit is that of an arbitrary floor, which says nothing about the model.
    """
    is_floored = np.abs(logits - np.log(SMALLEST_PROBABILITY)) < _FLOOR_TOLERANCE
    return np.where(is_floored, logits[~is_floored].min(initial=0), logits)
