"""Does the model get its input as it wants it, and do the labels mean its classes?"""

import numpy as np
from scipy import stats

from prgf_tf.checks import scale
from prgf_tf.checks.examination import IMAGES_CHECKED, Examination, remembered
from prgf_tf.checks.finding import Finding, check, note
from prgf_tf.checks.readings import Reading, other_readings
from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.preprocessing import range_keys, states_range

_CLOSER_LOOK = 96  # images, where 24 suggest a better reading and cannot prove it


def settle_range(examination: Examination) -> None:
    """Some models were trained on [0, 1] in spite of their `Rescaling` layer. They keep it."""
    model = examination.model
    if model.range_is_inferred and len(examination.images) and scale.too_large(examination):
        model.drop_inferred_range()
        examination.forget()


@check
def declared_range(model: Classifier) -> Finding | None:
    if not model.range_is_inferred:
        return None
    return note(
        f"{model.name} begins by scaling values from 0 to {model.network.declared_top:g}, so it "
        "is given those; `input_range` in a card overrides this"
    )


@check
def ambiguous_range(examination: Examination, can_probe: bool) -> Finding | None:
    """Labels may show that the chosen one is the best."""
    model = examination.model
    if not (others := model.network.other_ranges):
        return None
    is_best = can_probe and examination.labels is not None and _beats(examination, others)
    choices = " or ".join(f"`{range_keys(card)}`" for card in others)
    return Finding(
        f"the calibration of {model.name} leaves its input range open. It is given "
        f"`{range_keys(model.card)}`{', which gets the most images right,' if is_best else ''} "
        f"but may want {choices}. Put the right one in a card",
        undermines=not is_best,
    )


@remembered
def _beats(examination: Examination, others: tuple[Card, ...]) -> bool:
    answers = (Reading("", card).logits(examination, examination.images) for card in others)
    right = [
        (each.argmax(axis=1) == examination.labels).sum() for each in answers if each is not None
    ]
    return bool(_right(examination).sum() > max(right, default=0))


@check
def input_range(examination: Examination, by_scores: bool = True) -> Finding | None:
    cause = _better_reading(examination)
    if by_scores and not (cause or examination.model.takes_bytes or _is_accurate(examination)):
        cause = (
            scale.contradicts_model(examination)
            or scale.too_small(examination)
            or scale.too_large(examination)
            or scale.not_centred(examination)
        )
        if not cause and examination.keeps_to_range and not states_range(examination.model.card):
            return note(
                "the server is given values from 0 to 1, and no other range is tried on it. If it "
                "wants others, set `input_range`, `mean` and `std` in a card"
            )
    if not cause:
        return None
    accuracy = f"{_accuracy(examination)}. " if _is_near_chance(examination) else ""
    return Finding(f"{accuracy}Most likely {cause}")


@check
def clean_accuracy(examination: Examination) -> Finding | None:
    if examination.tags is not None:
        return _tags_near_chance(examination.tags, examination.logits > 0)
    if not _is_near_chance(examination):
        return None
    assert examination.labels is not None
    cause = _label_fault(examination.labels, examination.logits)
    advice = "Check the input range, the channel order, and whether the labels are off by one"
    return Finding(f"{_accuracy(examination)}. {f'Most likely {cause}' if cause else advice}")


@check
def one_class(examination: Examination) -> Finding | None:
    predictions = examination.logits.argmax(axis=1)
    if (
        examination.labels is None
        and not examination.target.is_multi_label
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


def _right(examination: Examination) -> np.ndarray:
    return examination.logits.argmax(axis=1) == examination.labels


def _accuracy(examination: Examination) -> str:
    right = _right(examination)
    return f"clean accuracy is near chance: {right.sum()} of {len(right)} images checked"


def _is_accurate(examination: Examination) -> bool:
    """Right on several classes: one class can be hit by a model that sees nothing."""
    if examination.labels is None or len(classes := np.unique(examination.labels)) < 2:
        return False
    right = _right(examination)
    recall = np.mean([right[examination.labels == label].mean() for label in classes])
    return len(right) >= 8 and recall >= 0.9 and scale.span(examination.logits) < 200


def _is_near_chance(examination: Examination) -> bool:
    """Only where even a weak model would rarely do so badly."""
    if examination.labels is None:
        return False
    right, classes = _right(examination), examination.logits.shape[1]
    weak, rarely = (0.55, 0.002) if classes == 2 else (0.5 if classes < 100 else 0.35, 0.02)
    is_one_answer = not np.ptp(examination.logits.argmax(axis=1)) and (~right).sum() >= 10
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
def _better_reading(examination: Examination) -> str | None:
    if examination.labels is None:
        return None
    gains = _gains(examination)
    if not gains:
        return None
    cause = max(gains, key=lambda name: gains[name][0] - gains[name][1])
    (gained, lost), right = gains[cause], _right(examination)
    total, count = right.sum() + gained - lost, len(right)
    luck = stats.binom.sf(total - 1, count, 1 / examination.logits.shape[1])
    if _is_significant(gained, lost) or (
        right.mean() <= 0.25 <= total / count - 0.25 and luck < 1e-3
    ):
        return f"{cause}: that gets {total} of {count} right, against {right.sum()}"
    dataset = examination.dataset
    has_more = len(dataset.entries) + len(dataset.left_out) > IMAGES_CHECKED == examination.count
    if gained - lost >= 3 and has_more:
        return _better_reading(
            Examination(examination.target, dataset, examination.shape, _CLOSER_LOOK)
        )
    return None


def _is_significant(gained: int, lost: int) -> bool:
    return stats.binom.sf(gained - 1, gained + lost, 0.5) < 0.001


def _gains(examination: Examination) -> dict[str, tuple[int, int]]:
    """For each reading that mends most errors: the images that it gains, and loses."""
    right, labels = _right(examination), examination.labels
    assert labels is not None
    gains = {}
    for reading in other_readings(examination) if (~right).sum() >= 3 else []:
        mended = reading.logits(examination, examination.images[~right])
        if mended is None or np.mean(mended.argmax(axis=1) == labels[~right]) < 0.3:
            continue
        kept = reading.logits(examination, examination.images[right]) if right.any() else mended[:0]
        if kept is None:
            continue
        answers = np.concatenate([mended, kept]).argmax(axis=1)
        if np.ptp(answers):  # one answer for all gains on the largest class, and proves nothing
            gains[reading.cause] = (
                int((mended.argmax(axis=1) == labels[~right]).sum()),
                int((kept.argmax(axis=1) != labels[right]).sum()),
            )
    return gains
