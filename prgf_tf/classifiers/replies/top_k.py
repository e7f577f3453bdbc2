"""Replies that list only the best few classes, by number or by name, each with its score."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.replies.outputs import IMAGENET_WITH_BACKGROUND, Reply
from prgf_tf.core.errors import InputError
from prgf_tf.data.class_lists import is_heading
from prgf_tf.data.class_names import KNOWN_CLASSES, Classes

_JUST_BELOW = 1e-9
_NUMBERED = re.compile(r"(?:label_|class_)?(\d{1,6})(?:\.0)?", re.IGNORECASE)


@dataclass(frozen=True)
class TopK:
    length: int
    is_width_assumed: bool
    number_of: Callable[[str], int]

    @classmethod
    def detect(cls, reply: Reply, card: Card) -> "tuple[TopK | None, int]":
        """Also the number of all classes, with any that `label_offset` drops.

        None where the scores are in class order, whatever stands beside them.
        """
        length = reply.scores.shape[1]
        if reply.classes is None:
            return None, length
        texts = _as_text(reply.classes)
        if length == 1 and _is_binary(reply.scores.ravel(), texts.ravel()):
            return None, length
        seen = np.unique(texts).tolist()
        names = card.class_names and card.class_names[is_heading(card.class_names[0]) :]
        is_reordered = names and sorted(texts[0]) == sorted(names) and tuple(texts[0]) != names
        if not (length == 1 or is_reordered or _is_a_list(reply.scores, texts)):
            return None, length
        is_text = reply.classes.dtype.kind in "OSU"  # a model's integers are never names
        if not all(map(_NUMBERED.fullmatch, seen)) or (is_text and set(seen) <= set(names or ())):
            known = Classes(len(names), names, card.class_ids) if names else _known_classes(seen)
            return cls(length, False, _by_name(known)), known.count
        if stated := card.num_classes or len(names or ()):
            offset = (card.label_offset or 0) * (stated != IMAGENET_WITH_BACKGROUND)
            return cls(length, False, _by_number), stated + offset
        highest = max(map(_by_number, seen))
        is_whole = 1 < highest + 1 == length and _add_up_or_are_logits(reply.scores)
        width = length if is_whole else 10 ** len(str(highest))
        if highest + 1 == IMAGENET_WITH_BACKGROUND:
            width = IMAGENET_WITH_BACKGROUND
        return cls(length, not is_whole, _by_number), width

    def spread(self, reply: Reply, width: int, probabilities: bool) -> np.ndarray:
        """One score a class, with a low one for those that are not listed."""
        scores = reply.scores
        if reply.classes is None or scores.shape[1] != self.length:
            raise InputError(f"it listed {scores.shape[1]} classes, after {self.length} at first")
        listed, places = np.unique(reply.classes, return_inverse=True)
        numbers = np.array([self.number_of(text) for text in _as_text(listed).tolist()])
        if numbers.max() >= width:
            raise InputError(
                f"it listed class {numbers.max()}, but was taken to have {width} classes; "
                "give their number as `num_classes` in a card"
            )
        if self.length == 1:  # a score with no other to compare it with says nothing certain
            scores = 1 + 0 * scores
        lowest = 0.0 if probabilities else _below(scores.min(axis=1, keepdims=True))
        rows = np.zeros((len(scores), width)) + lowest
        # Two of ImageNet's classes share a name, and the higher score then stands for both.
        columns = numbers[places].reshape(scores.shape)
        with np.errstate(invalid="ignore"):  # NaN scores are reported image by image, later
            np.maximum.at(rows, (np.arange(len(rows))[:, None], columns), scores)
        return rows

    def raise_unlisted(self, logits: np.ndarray) -> np.ndarray:
        """To the last listed one, so that a class's logit does not leap as it enters the list."""
        if self.length == 1:
            return logits
        last = np.partition(logits, -self.length, axis=1)[:, -self.length, None]
        return np.maximum(logits, _below(last))


def varied_images(shape: tuple[int, int, int], count: int = 30) -> np.ndarray:
    """Made-up patchworks, on which a model names many of its classes."""
    rng, images = np.random.default_rng(0), []
    for cells in np.geomspace(2, max(shape), count).round().astype(int):
        rows, columns = (np.arange(side) * cells // side for side in shape[:2])
        patches = rng.random((cells, cells, shape[2]))[rows][:, columns]
        contrast = rng.uniform(0.2, 1)
        images.append(contrast * patches + (1 - contrast) * rng.random(shape[2]))
    return (np.rint(np.array(images) * 255) / 255).astype(np.float32)


def _below(values: np.ndarray) -> np.ndarray:
    return values - _JUST_BELOW * (1 + np.abs(values))


def _as_text(classes: np.ndarray) -> np.ndarray:
    texts = [c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in classes.flat]
    return np.array(texts).reshape(classes.shape)


def _is_binary(scores: np.ndarray, decisions: np.ndarray) -> bool:
    """Whether these are the one output of a two-class model, and its decision."""
    for threshold in (0.5, 0):
        low, high = set(decisions[scores <= threshold]), set(decisions[scores > threshold])
        if len(low) == 1 >= len(high) and low != high and (high or low <= {"0", "False"}):
            return True
    return False


def _is_a_list(scores: np.ndarray, texts: np.ndarray) -> bool:
    length, numbers = texts.shape[1], np.unique(texts)
    if np.median([len(set(row)) for row in texts]) < length:
        return False
    if any(re.fullmatch(r"-\d+|-?\d+\.\d*[1-9].*|.*\de[-+]\d+", text) for text in numbers):
        return False  # more scores, under a name that suggests classes
    steps = np.diff(scores[np.isfinite(scores).all(axis=1)])
    is_ranking = set(numbers) == set(map(str, range(length)))
    varies = (texts != texts[0]).any()
    return bool((steps <= 0).all() or (varies and ((steps >= 0).all() or not is_ranking)))


def _add_up_or_are_logits(scores: np.ndarray) -> bool:
    return bool(scores.min() < 0 or scores.sum(axis=1).min() > 0.99)


def _by_number(text: str) -> int:
    if not (match := _NUMBERED.fullmatch(text)):
        raise InputError(f"it listed class {text!r}, after class numbers at first")
    return int(match[1])


def _by_name(classes: Classes) -> Callable[[str], int]:
    @cache
    def number_of(text: str) -> int:
        if not (places := classes.named(text)):
            raise InputError(f"it listed class {text!r}, which is not among its `class_names`")
        return places[0]

    return number_of


def _known_classes(seen: list[str]) -> Classes:
    for names in KNOWN_CLASSES.values():
        if all(map((classes := Classes(len(names()))).knows, seen)):
            return classes
    raise InputError(
        f"it gives its classes by name, such as {seen[0]!r}; give all of them, in the order "
        "of the labels, as `class_names` in a card"
    )
