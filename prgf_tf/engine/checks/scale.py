"""Telling a wrong input range without labels, by how the scores move from image to image.

A classifier that gets values 255 times too small sees black: its biases decide, whatever the
image. So one that still tells images apart at 1/255 was given values 255 times too large.
"""

import numpy as np
from scipy import stats

from prgf_tf.classifiers.preprocessing import span_of, states_range
from prgf_tf.classifiers.replies.score_format import SMALLEST_PROBABILITY
from prgf_tf.engine.checks import readings
from prgf_tf.engine.checks.model_probe import ModelProbe, evenly, margins, remembered

_FEW = 6  # images; scale shows on any
_WIDEST_SOUND_SPAN = 80  # of a trained model's logits for one image
_BLIND = 0.25  # variation, against the span
_ENOUGH_FOR_CONFIDENCE = 12


def variation(logits: np.ndarray) -> float:
    """How far a logit moves against the others, from image to image."""
    logits = _without_zeros(logits)
    return float(np.ptp(logits - logits.mean(axis=1, keepdims=True), axis=0).max())


def _without_zeros(logits: np.ndarray) -> np.ndarray:
    """A probability of 0 has the logit of the floor, which says nothing of the model."""
    is_zero = np.abs(logits - np.log(SMALLEST_PROBABILITY)) < 1e-3
    return np.where(is_zero, logits[~is_zero].min(initial=0), logits)


def span(logits: np.ndarray) -> float:
    return float(np.median(np.ptp(logits, axis=1)))


def _seen(model_probe: ModelProbe) -> np.ndarray:
    return _without_zeros(model_probe.model.to_logits(model_probe.all_scores))


def _is_less_accurate(logits: np.ndarray, model_probe: ModelProbe, chosen: list[int]) -> bool:
    if model_probe.labels is None:
        return False
    labels, given = model_probe.labels[chosen], model_probe.logits[chosen]
    return np.sum(logits.argmax(axis=1) == labels) < np.sum(given.argmax(axis=1) == labels)


def contradicts_model(model_probe: ModelProbe) -> str | None:
    """The card says one thing, and the model's first layer another."""
    model, top = model_probe.model, model_probe.model.declared_top
    if top is None or model.takes_bytes:
        return None
    ratio = span_of(model.card) / top
    if ratio > 10 or (ratio < 0.1 and variation(_seen(model_probe)) < 3):
        cause = readings.in_range(0, top, None).cause
        return f"{cause}: the model begins by scaling values from 0 to {top:g} itself"
    return None


def too_small(model_probe: ModelProbe) -> str | None:
    seen, predictions = _seen(model_probe), model_probe.logits.argmax(axis=1)
    is_blind = variation(seen) < _BLIND * span(seen)
    is_undecided = span(seen) < 0.5 and np.bincount(predictions).max() >= 0.9 * len(predictions)
    if not (is_blind or is_undecided):
        return None
    model = model_probe.model
    reading, count = readings.magnified(model.card), len(predictions)
    if model_probe.keeps_to_range and not states_range(model.card):
        return (
            f"{reading.cause}: as it is, the model answers almost alike to any image. No other "
            "range is tried on a server, so state the right one in a card, even if it is [0, 1]"
        )
    logits = reading.logits(model_probe, np.concatenate([model_probe.images, model_probe.extremes]))
    if logits is None:
        return None
    logits = _without_zeros(logits)
    if span(logits[:count]) > max(_WIDEST_SOUND_SPAN, 1.5 * span(seen)):
        return None
    changed = np.mean(logits[:count].argmax(axis=1) != predictions)
    if _is_less_accurate(logits[:count], model_probe, list(range(count))):
        return None
    wakes = variation(logits) > max(1, 0.4 * span(logits[:count]))
    if wakes and (is_blind or changed >= 0.3):
        return f"{reading.cause}: as it is, the model answers almost alike to any image"
    return None


@remembered
def too_large(model_probe: ModelProbe) -> str | None:
    reading = readings.shrunk(model_probe.model.card)
    chosen = evenly(range(len(model_probe.images)), _FEW)
    images = np.concatenate([model_probe.images[chosen], model_probe.extremes[:2]])
    logits, given = reading.logits(model_probe, images), model_probe.logits[chosen]
    if logits is None or variation(logits) < max(0.75, 0.4 * span(logits[: len(chosen)])):
        return None
    predictions = logits[: len(chosen)].argmax(axis=1)
    if _is_less_accurate(logits[: len(chosen)], model_probe, chosen):
        return None
    is_scaled_up = span_of(model_probe.model.card) > 20 and span(given) > _WIDEST_SOUND_SPAN
    if is_scaled_up or np.mean(predictions != given.argmax(axis=1)) >= 0.3:
        return f"{reading.cause}: the model tells images apart at values 255 times smaller"
    return None


def not_centred(model_probe: ModelProbe) -> str | None:
    """A model's best class stands out most on the input that it was trained on."""
    logits = model_probe.logits
    if states_range(model_probe.model.card) or len(logits) < _ENOUGH_FOR_CONFIDENCE:
        return None
    if model_probe.labels is not None or logits.shape[1] < 3:
        return None

    def clarity(logits: np.ndarray) -> np.ndarray:
        return margins(logits) / (np.ptp(logits, axis=1) + 1e-30)

    def diversity(logits: np.ndarray) -> float:
        return float(stats.entropy(np.bincount(logits.argmax(axis=1))))

    found = {}
    for reading in readings.normalised(model_probe):
        other = reading.logits(model_probe, model_probe.images)
        if other is None or diversity(other) < max(diversity(logits) - 0.1, 1):
            continue
        gain = clarity(other) - clarity(logits)
        is_clearer = gain.mean() > 0.4 * clarity(logits).mean()
        if is_clearer and stats.ttest_1samp(gain, 0, alternative="greater").pvalue < 0.002:
            found[reading.cause] = gain.mean()
    if not found:
        return None
    return f"{max(found, key=found.__getitem__)}: the model's decisions are far clearer with it"
