"""Checks that a row of the target's outputs really holds one score for each exclusive class.

The attacks assume so, and would run without an error on other kinds of output: a top-k list, a
one-hot decision, class numbers, independent sigmoids or an embedding. The checks here recognise
each of those by its values.
"""

import re

import numpy as np

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.other_tasks import EMBEDDING_ADVICE
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.engine.checks.model_probe import ModelProbe

# Scores that are always in order are tested on this many made-up images.
_BLENDS = 48
# A blend lies up to this many times the distance between two images away from the first.
_MAX_BLEND_WEIGHT = 2
# Every third blend also gets Gaussian noise of this standard deviation.
_NOISY_BLEND_STRIDE = 3
_BLEND_NOISE = 0.2
# Neighbouring scores meet if their smallest gap is at most this share of their largest.
_MEETING_GAP_RATIO = 0.2
# Two scores may as well be of a binary model that always picks one class, so they must come closer.
_BINARY_MEETING_GAP_RATIO = 0.02
# This keeps that share finite where a gap is always 0.
_SMALLEST_GAP = 1e-300
# Probabilities have been cut to a top-k list if no row adds up to more than the first value, and
# some row to less than the second.
_MAX_PROBABILITY_SUM = 1.001
_INCOMPLETE_PROBABILITY_SUM = 0.98

# The outputs of a softmax add up to 1 within this much, apart from any rounding of each.
_SOFTMAX_SUM_TOLERANCE = 0.05
# Input that is stretched from [0, 1] to [-10, 30] drives logits out of [0, 1], but not sigmoids.
_OUTSIZED_SCALE = 40
_OUTSIZED_OFFSET = 10

_EMBEDDING_NAME = re.compile(r"embed|feature|pooler|hidden", re.IGNORECASE)
# Fewer outputs than this are never taken for an embedding.
_MIN_EMBEDDING_WIDTH = 8
# This many outputs that are never negative look like features after a ReLU.
_MIN_RELU_FEATURES = 64
# The width of an embedding is mostly a multiple of this.
_USUAL_WIDTH_MULTIPLE = 128
# Vectors have one length if their lengths differ by less than this share.
_SAME_LENGTH_TOLERANCE = 2e-3
# One-hot or constant rows have one length too. So there must be this many rows whose sorted values
# differ within this many decimals.
_MIN_DISTINCT_ROWS = 3
_DISTINCT_DECIMALS = 4
_ADVICE_IF_SCORES = 'If they are the classes\' scores, set `outputs = "logits"` in a card'


@check
def top_k(model: Classifier) -> Finding | None:
    """Notes that the target returns scores for only its best few classes."""
    listed = model.format.listed
    if listed is None or listed == 1:  # a list of one class is a label, and has its own note
        return None
    message = (
        f"the target lists only its best {listed} classes, which rules out a target class and "
        "any use of its gradient"
    )
    if model.format.is_count_assumed:
        message += f"; it is taken to have {model.num_classes} classes (`num_classes` in a card)"
    return note(message)


def why_no_scores(model_probe: ModelProbe, can_query: bool) -> str | None:
    """Returns why the target counts as giving only decisions, or None if it gives scores."""
    if model_probe.model.format.listed == 1:
        return "the target answers with its best class alone, and no scores to compare"
    if can_query and _has_one_hot_outputs(model_probe):
        return (
            "the target's replies are one-hot, so they hold no scores (unless a wrong input range "
            "saturates its softmax)"
        )
    return None


def _has_one_hot_outputs(model_probe: ModelProbe) -> bool:
    """Returns whether the scores take just two values, which mark a class or say yes and no."""
    scores = model_probe.all_scores
    values = np.unique(scores)
    if len(values) != 2:
        return False
    low, high = values
    width = scores.shape[1]
    has_independent_outputs = width == 1 or model_probe.target.is_multi_label
    if has_independent_outputs and low == 0 and high == 1:
        return True
    marked_per_row = (scores == high).sum(axis=1)
    return width > 1 and bool((marked_per_row == 1).all())


@check
def labels_only(reason: str | None) -> Finding | None:
    """Notes that the target gives only decisions. `reason` is the result of `why_no_scores`."""
    if not reason:
        return None
    return note(f"{reason}: it is measured by its labels only")


@check
def decisions_only(model_probe: ModelProbe) -> Finding | None:
    """Flags a target that seems to return the numbers of its best classes, without scores."""
    scores = model_probe.all_scores
    values = np.unique(scores)
    are_whole_numbers = len(values) > 1 and values[0] >= 0 and not (values % 1).any()
    if not are_whole_numbers or scores.shape[1] == 2:
        return None
    repeats_within_a_row = (np.diff(np.sort(scores)) == 0).any()
    if repeats_within_a_row:
        return None
    return Finding(
        "the target returns whole numbers that never repeat within a row, which look like "
        "classes. These attacks need a score for every class"
    )


@check
def sorted_scores(model_probe: ModelProbe) -> Finding | None:
    """Flags a target that seems to return its best scores in order, without their classes.

    The first place always wins in such a list, so no attack can succeed. It is recognised by its
    neighbouring scores, which meet where two classes change places, but never cross.
    """
    gaps = np.diff(model_probe.all_scores)
    if model_probe.target.is_multi_label or gaps.size == 0 or _has_both_signs(gaps):
        return None

    # The order could be chance on so few images, so it is tested on far more varied ones.
    blend_scores = model_probe.ask_scores(_varied_blends(model_probe))
    scores = np.concatenate([model_probe.all_scores, blend_scores])
    gaps = np.diff(scores[np.isfinite(scores).all(axis=1)])
    if _has_both_signs(gaps):
        return None

    smallest_gaps = np.abs(gaps).min(axis=0)
    largest_gaps = np.abs(gaps).max(axis=0)
    if not largest_gaps.all():
        return None
    gap_ratios = smallest_gaps / np.maximum(largest_gaps, _SMALLEST_GAP)
    width = scores.shape[1]
    may_be_binary = width == 2 and not _are_incomplete_probabilities(scores)
    max_ratio = _BINARY_MEETING_GAP_RATIO if may_be_binary else _MEETING_GAP_RATIO
    if np.median(gap_ratios) > max_ratio:
        return None
    return Finding(
        f"the target's {width} scores are always in order, so it seems to return a sorted "
        f"top-{width} list without its classes, in which the same place always wins. Return the "
        "classes beside them, or a score for every class in class order"
    )


def _has_both_signs(values: np.ndarray) -> bool:
    return values.min() < 0 < values.max()


def _varied_blends(model_probe: ModelProbe) -> np.ndarray:
    """Returns blends, exaggerations and noisy copies, among which the best classes vary."""
    rng = np.random.default_rng(0)
    sources = np.concatenate([model_probe.images, model_probe.extreme_images])
    first, second = sources[rng.integers(len(sources), size=(2, _BLENDS))]
    weights = rng.uniform(-_MAX_BLEND_WEIGHT, _MAX_BLEND_WEIGHT, (_BLENDS, 1, 1, 1))
    blends = first + weights * (second - first)
    noisy = slice(None, None, _NOISY_BLEND_STRIDE)
    blends[noisy] += rng.normal(0, _BLEND_NOISE, blends[noisy].shape)
    return blends.clip(0, 1)


def _are_incomplete_probabilities(scores: np.ndarray) -> bool:
    """Returns whether the scores look like probabilities from which some classes are missing."""
    return (
        scores.min() >= 0
        and np.nanmax(scores.sum(axis=1)) <= _MAX_PROBABILITY_SUM
        and np.nanmin(scores.sum(axis=1)) < _INCOMPLETE_PROBABILITY_SUM
    )


@check
def multi_label(model_probe: ModelProbe) -> Finding | None:
    """Flags scores that are independent sigmoids, though the model is not declared multi-label."""
    scores = model_probe.all_scores
    model = model_probe.model
    if scores.shape[1] < 2 or model.network.gives_logits or model.card.outputs == "logits":
        return None
    if model.is_multi_label or scores.min() < 0 or scores.max() > 1:
        return None

    sums = scores.sum(axis=1)
    tolerance = _SOFTMAX_SUM_TOLERANCE
    if model.format.step:
        # Each score that is not 0 may have been rounded up by half a step.
        tolerance += (scores > 0).sum(axis=1).max() * model.format.step / 2
    if model.network.ends_in_sigmoids:
        are_independent = np.abs(sums - 1).max() > tolerance
    else:
        are_independent = sums.max() > 1 + tolerance and _scores_stay_in_unit_range(model_probe)
    if not are_independent:
        return None
    return Finding(
        "the target's scores are independent sigmoids (they lie between 0 and 1, and add up to "
        f"{sums.min():.2g} to {sums.max():.2g}), as in a multi-label model. Only a change of the "
        "highest score counts here, though another label may flip far sooner. Set `multi_label = "
        'true` in a card; or, if the highest score is the decision, `outputs = "logits"`'
    )


def _scores_stay_in_unit_range(model_probe: ModelProbe) -> bool:
    """Returns whether outsized input fails to drive the scores out of [0, 1].

    Logits can lie between 0 and 1 by chance, but they leave that range for such input.
    """
    white_and_noise = model_probe.extreme_images[1:3]
    try:
        with np.errstate(all="ignore"):
            scores = model_probe.ask_scores(_OUTSIZED_SCALE * white_and_noise - _OUTSIZED_OFFSET)
    except RunError:
        return True
    return not (scores.min() < 0 or scores.max() > 1)


def refuse_unit_embeddings(model_probe: ModelProbe) -> None:
    """Raises `InputError` if all outputs have one length, as embeddings for search or faces do."""
    if not _may_be_embeddings(model_probe):
        return
    scores = model_probe.all_scores
    lengths = np.linalg.norm(scores, axis=1)
    distinct_rows = len(np.unique(np.sort(scores).round(_DISTINCT_DECIMALS), axis=0))
    if distinct_rows < _MIN_DISTINCT_ROWS:
        return
    if np.ptp(lengths) < _SAME_LENGTH_TOLERANCE * lengths.max():
        raise InputError(
            f"{model_probe.model.name} returns vectors of {scores.shape[1]} numbers, all of length "
            f"{lengths.mean():.3g}, so they are embeddings. {EMBEDDING_ADVICE}. {_ADVICE_IF_SCORES}"
        )


@check
def embeddings(model_probe: ModelProbe) -> Finding | None:
    """Flags outputs that look like an embedding, whose largest entry is no decision.

    With labels this check is not needed, since the accuracy would show the mistake.
    """
    model = model_probe.model
    scores = model_probe.all_scores
    if not _may_be_embeddings(model_probe):
        return None
    if model_probe.labels is not None or model.card.class_names:
        return None

    width = scores.shape[1]
    output_name = model.network.output_name
    if output_name and _EMBEDDING_NAME.search(output_name):
        symptom = f"come from the output `{output_name}`"
    elif width >= _MIN_RELU_FEATURES and scores.min() >= 0:
        symptom = "are never negative"
    elif width % _USUAL_WIDTH_MULTIPLE == 0:
        symptom = "are as many as features usually are"
    else:
        return None
    return Finding(
        f"the target's {width} numbers {symptom}, and neither labels nor class names show that "
        f"they are classes. They may be an embedding. {EMBEDDING_ADVICE}. {_ADVICE_IF_SCORES}"
    )


def _may_be_embeddings(model_probe: ModelProbe) -> bool:
    """Returns whether the outputs are wide enough, and nothing says that they are class scores."""
    model = model_probe.model
    if model.card.outputs or model.network.gives_logits or model.format.probabilities:
        return False
    if model.is_multi_label or model.format.top_k:
        return False
    return model_probe.all_scores.shape[1] >= _MIN_EMBEDDING_WIDTH
