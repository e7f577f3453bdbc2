"""Does the model get its input as it wants it, and do the labels mean its classes?"""

from dataclasses import replace

import numpy as np
from scipy import stats

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.preprocessing import range_keys, states_range
from prgf_tf.core.finding import Finding, check, note
from prgf_tf.engine.checks import scale
from prgf_tf.engine.checks.model_probe import IMAGES_CHECKED, ModelProbe, remembered
from prgf_tf.engine.checks.readings import LabelReading, other_readings

_CLOSER_LOOK = 96  # images, where 24 suggest a better reading and cannot prove it


def corrected_range(model_probe: ModelProbe) -> Card | None:
    """Returns a card for a model that was trained on [0, 1] in spite of its `Rescaling` layer."""
    model = model_probe.model
    if model.range_is_inferred and len(model_probe.images) and scale.too_large(model_probe):
        return replace(model.card, input_range=None)
    return None


@check
def declared_range(model: Classifier) -> Finding | None:
    if not model.range_is_inferred:
        return None
    return note(
        f"{model.name} begins by scaling values from 0 to {model.declared_top:g}, so it "
        "is given those; `input_range` in a card overrides this"
    )


@check
def ambiguous_range(model_probe: ModelProbe, can_probe: bool) -> Finding | None:
    """Labels may show that the chosen one is the best."""
    model = model_probe.model
    if not (others := model.network.declared.other_ranges):
        return None
    is_best = can_probe and model_probe.labels is not None and _beats(model_probe, others)
    choices = " or ".join(f"`{range_keys(card)}`" for card in others)
    return Finding(
        f"the calibration of {model.name} leaves its input range open. It is given "
        f"`{range_keys(model.card)}`{', which gets the most images right,' if is_best else ''} "
        f"but may want {choices}. Put the right one in a card",
        undermines=not is_best,
    )


@remembered
def _beats(model_probe: ModelProbe, others: tuple[Card, ...]) -> bool:
    answers = (LabelReading("", card).logits(model_probe, model_probe.images) for card in others)
    right = [
        (each.argmax(axis=1) == model_probe.labels).sum() for each in answers if each is not None
    ]
    return bool(_right(model_probe).sum() > max(right, default=0))


@check
def input_range(model_probe: ModelProbe, by_scores: bool = True) -> Finding | None:
    cause = _better_reading(model_probe)
    if by_scores and not (cause or model_probe.model.takes_bytes or _is_accurate(model_probe)):
        cause = (
            scale.contradicts_model(model_probe)
            or scale.too_small(model_probe)
            or scale.too_large(model_probe)
            or scale.not_centred(model_probe)
        )
        if not cause and model_probe.keeps_to_range and not states_range(model_probe.model.card):
            return note(
                "the server is given values from 0 to 1, and no other range is tried on it. If it "
                "wants others, set `input_range`, `mean` and `std` in a card"
            )
    if not cause:
        return None
    accuracy = f"{_accuracy(model_probe)}. " if _is_near_chance(model_probe) else ""
    return Finding(f"{accuracy}Most likely {cause}")


@check
def clean_accuracy(model_probe: ModelProbe) -> Finding | None:
    if model_probe.tags is not None:
        return _tags_near_chance(model_probe.tags, model_probe.logits > 0)
    if not _is_near_chance(model_probe):
        return None
    assert model_probe.labels is not None
    cause = _label_fault(model_probe.labels, model_probe.logits)
    advice = "Check the input range, the channel order, and whether the labels are off by one"
    return Finding(f"{_accuracy(model_probe)}. {f'Most likely {cause}' if cause else advice}")


@check
def one_class(model_probe: ModelProbe) -> Finding | None:
    predictions = model_probe.logits.argmax(axis=1)
    if (
        model_probe.labels is None
        and not model_probe.target.is_multi_label
        and len(predictions) == IMAGES_CHECKED
        and not np.ptp(predictions)
    ):
        return note("the target puts all images checked in one class; are they all of it?")
    return None


def _tags_near_chance(tags: np.ndarray, given: np.ndarray) -> Finding | None:
    """Most tags are absent from most images, so the present and the absent ones count alike."""
    fewest = min(tags.sum(), (~tags).sum())
    if fewest < 10 or (given[tags].mean() + (~given[~tags]).mean()) / 2 > 0.6:
        return None
    return Finding(
        f"clean accuracy is near chance: the model gives {given[tags].sum()} of the {tags.sum()} "
        f"tags of the images checked, and {given[~tags].sum()} others. Check the input range, the "
        "order of the tags, and `outputs` and `tag_thresholds` in the card"
    )


def _right(model_probe: ModelProbe) -> np.ndarray:
    return model_probe.logits.argmax(axis=1) == model_probe.labels


def _accuracy(model_probe: ModelProbe) -> str:
    right = _right(model_probe)
    return f"clean accuracy is near chance: {right.sum()} of {len(right)} images checked"


def _is_accurate(model_probe: ModelProbe) -> bool:
    """Right on several classes: one class can be hit by a model that sees nothing."""
    if model_probe.labels is None or len(classes := np.unique(model_probe.labels)) < 2:
        return False
    right = _right(model_probe)
    recall = np.mean([right[model_probe.labels == label].mean() for label in classes])
    return len(right) >= 8 and recall >= 0.9 and scale.span(model_probe.logits) < 200


def _is_near_chance(model_probe: ModelProbe) -> bool:
    """Only where even a weak model would rarely do so badly."""
    if model_probe.labels is None:
        return False
    right, classes = _right(model_probe), model_probe.logits.shape[1]
    weak, rarely = (0.55, 0.002) if classes == 2 else (0.5 if classes < 100 else 0.35, 0.02)
    is_one_answer = not np.ptp(model_probe.logits.argmax(axis=1)) and (~right).sum() >= 10
    return is_one_answer or stats.binom.cdf(right.sum(), len(right), weak) < rarely


def _label_fault(labels: np.ndarray, logits: np.ndarray) -> str | None:
    predictions = logits.argmax(axis=1)
    if not np.ptp(predictions) and np.ptp(labels):  # some relabelling fits any constant answer
        return "the model is at fault, not the labels: it gives every image the same class"
    if logits.shape[1] == 2:
        return "the two classes are swapped"
    for shift, advice in ((-1, "add --first_label=1"), (1, "set `label_offset = 1` in a card")):
        if (shifted := int((predictions == labels + shift).sum())) >= 0.5 * len(labels):
            return f"the labels are off by one ({advice}): that gets {shifted} right"
    same_label, same_answer = (
        (values[:, None] == values)[np.triu_indices(len(values), 1)]
        for values in (labels, predictions)
    )
    if 5 <= same_label.sum() < len(same_label):
        together, apart = same_answer[same_label].mean(), same_answer[~same_label].mean()
        if together - apart > 0.5:
            return "the model numbers its classes in another order; give `class_names` in a card"
    return None


@remembered
def _better_reading(model_probe: ModelProbe) -> str | None:
    if model_probe.labels is None:
        return None
    gains = _gains(model_probe)
    if not gains:
        return None
    cause = max(gains, key=lambda name: gains[name][0] - gains[name][1])
    (gained, lost), right = gains[cause], _right(model_probe)
    total, count = right.sum() + gained - lost, len(right)
    luck = stats.binom.sf(total - 1, count, 1 / model_probe.logits.shape[1])
    if _is_significant(gained, lost) or (
        right.mean() <= 0.25 <= total / count - 0.25 and luck < 1e-3
    ):
        return f"{cause}: that gets {total} of {count} right, against {right.sum()}"
    dataset = model_probe.dataset
    has_more = len(dataset.entries) + len(dataset.left_out) > IMAGES_CHECKED == model_probe.count
    if gained - lost >= 3 and has_more:
        return _better_reading(
            ModelProbe(model_probe.target, dataset, model_probe.shape, _CLOSER_LOOK)
        )
    return None


def _is_significant(gained: int, lost: int) -> bool:
    return stats.binom.sf(gained - 1, gained + lost, 0.5) < 0.001


def _gains(model_probe: ModelProbe) -> dict[str, tuple[int, int]]:
    """For each reading that mends most errors: the images that it gains, and loses."""
    right, labels = _right(model_probe), model_probe.labels
    assert labels is not None
    gains = {}
    for reading in other_readings(model_probe) if (~right).sum() >= 3 else []:
        mended = reading.logits(model_probe, model_probe.images[~right])
        if mended is None or np.mean(mended.argmax(axis=1) == labels[~right]) < 0.3:
            continue
        kept = reading.logits(model_probe, model_probe.images[right]) if right.any() else mended[:0]
        if kept is None:
            continue
        answers = np.concatenate([mended, kept]).argmax(axis=1)
        if np.ptp(answers):  # one answer for all gains on the largest class, and proves nothing
            gains[reading.cause] = (
                int((mended.argmax(axis=1) == labels[~right]).sum()),
                int((kept.argmax(axis=1) != labels[right]).sum()),
            )
    return gains
