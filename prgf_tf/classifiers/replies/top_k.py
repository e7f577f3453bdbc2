"""Reads replies that list only the best few classes, by number or by name, each with its score.

`TopK` recognises such a list, and expands it to a score for every class, so that the rest of the
package sees ordinary rows. A label counts as a list of length one.
"""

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

# Unlisted classes lie below the last listed one by this relative gap, just enough to rank lower.
_UNLISTED_GAP = 1e-9
# Probabilities that add up to more than this are taken to cover all classes.
_MIN_COMPLETE_SUM = 0.99
# A binary classifier decides at the first of these for a probability, and the second for a logit.
_BINARY_THRESHOLDS = (0.5, 0)
# Each of `varied_images` gets a random contrast between this and 1.
_MIN_CONTRAST = 0.2

# A class number may be written as 7, 7.0, LABEL_7 or class_7.
_CLASS_NUMBER = re.compile(r"(?:label_|class_)?(\d{1,6})(?:\.0)?", re.IGNORECASE)
# A number that is negative, has a fraction or has an exponent cannot be a class.
_SCORE_LIKE_NUMBER = re.compile(r"-\d+|-?\d+\.\d*[1-9].*|.*\de[-+]\d+")


@dataclass(frozen=True)
class TopK:
    """Describes how a model lists its best classes.

    Attributes:
        length: The number of classes that each reply lists for an image.
        is_width_assumed: Whether the number of all classes is a guess from the highest one seen.
        class_index: Returns the position in class order of a class as the model writes it.
    """

    length: int
    is_width_assumed: bool
    class_index: Callable[[str], int]

    @classmethod
    def detect(cls, reply: Reply, card: Card) -> "tuple[TopK | None, int]":
        """Returns how the reply lists its classes, and the width of a row in class order.

        The first is None if the scores are in class order already, whatever the model returns
        beside them. The width includes any classes that the card's `label_offset` drops.
        """
        length = reply.scores.shape[1]
        if reply.classes is None:
            return None, length
        texts = _as_text(reply.classes)
        names = _class_names(card)
        if not _is_top_k_list(reply.scores, texts, names):
            return None, length

        seen = np.unique(texts).tolist()
        are_numbers = all(_CLASS_NUMBER.fullmatch(text) for text in seen)
        # A card's class names may look like numbers, but a model's integers are never names.
        are_strings = reply.classes.dtype.kind in "OSU"
        are_names_in_card = are_strings and set(seen) <= set(names)
        if not are_numbers or are_names_in_card:
            classes = Classes(len(names), names, card.class_ids) if names else _known_classes(seen)
            return cls(length, False, _index_by_name(classes)), classes.count

        width = _stated_width(card, names)
        is_width_assumed = False
        if width is None:
            width, is_width_assumed = _inferred_width(reply.scores, seen)
        return cls(length, is_width_assumed, _index_by_number), width

    def to_class_order(self, reply: Reply, width: int, probabilities: bool) -> np.ndarray:
        """Expands a reply of shape [images, length] to scores of shape [images, width].

        An unlisted class gets the probability 0, or a logit just below the lowest listed one.
        """
        scores = reply.scores
        if reply.classes is None or scores.shape[1] != self.length:
            raise InputError(f"it listed {scores.shape[1]} classes, after {self.length} at first")
        distinct, positions = np.unique(reply.classes, return_inverse=True)
        indices = np.array([self.class_index(text) for text in _as_text(distinct).tolist()])
        if indices.max() >= width:
            raise InputError(
                f"it listed class {indices.max()}, but was taken to have {width} classes; "
                "give their number as `num_classes` in a card"
            )
        if self.length == 1:
            # A score with no other to compare it with tells nothing certain, so it becomes 1.
            scores = 1 + 0 * scores  # This keeps a NaN.
        unlisted_score = 0.0 if probabilities else _just_below(scores.min(axis=1, keepdims=True))
        expanded = np.zeros((len(scores), width)) + unlisted_score
        rows = np.arange(len(expanded))[:, None]
        columns = indices[positions].reshape(scores.shape)
        # Two of ImageNet's classes share a name, and the higher score then stands for both.
        with np.errstate(invalid="ignore"):  # NaN scores are reported later, image by image.
            np.maximum.at(expanded, (rows, columns), scores)
        return expanded

    def raise_unlisted(self, logits: np.ndarray) -> np.ndarray:
        """Raises each unlisted class's logit to just below that of the last listed class.

        A class's logit then does not leap when it enters the list.
        """
        if self.length == 1:
            return logits
        last_listed = np.partition(logits, -self.length, axis=1)[:, -self.length, None]
        return np.maximum(logits, _just_below(last_listed))


def varied_images(shape: tuple[int, int, int], count: int = 30) -> np.ndarray:
    """Returns made-up images on which a model names many of its classes.

    They are grids of random colours, from coarse to fine, and the same in every call. The result
    has the shape [count, height, width, channels], and 8-bit values scaled to [0, 1].
    """
    height, width, channels = shape
    rng = np.random.default_rng(0)
    images = []
    for grid_size in np.geomspace(2, max(shape), count).round().astype(int):
        colours = rng.random((grid_size, grid_size, channels))
        rows = np.arange(height) * grid_size // height
        columns = np.arange(width) * grid_size // width
        grid = colours[rows][:, columns]
        contrast = rng.uniform(_MIN_CONTRAST, 1)
        background = rng.random(channels)
        images.append(contrast * grid + (1 - contrast) * background)
    return (np.rint(np.array(images) * 255) / 255).astype(np.float32)


def _just_below(values: np.ndarray) -> np.ndarray:
    return values - _UNLISTED_GAP * (1 + np.abs(values))


def _as_text(classes: np.ndarray) -> np.ndarray:
    """Returns an array of numbers, bytes or strings as an array of strings in the same shape."""
    texts = [
        each.decode(errors="replace") if isinstance(each, bytes) else str(each)
        for each in classes.flat
    ]
    return np.array(texts).reshape(classes.shape)


# Deciding whether a reply is a top-k list.


def _is_top_k_list(scores: np.ndarray, texts: np.ndarray, names: tuple[str, ...]) -> bool:
    """Tells whether `texts` gives the class of each score. Both have the shape [images, k].

    It may also be something that a model returns beside scores in class order, such as their
    ranking, or the same list of names for every image. `names` are the card's class names.
    """
    length = scores.shape[1]
    if length == 1:
        return not _is_binary_decision(scores.ravel(), texts.ravel())
    first_row = tuple(texts[0])
    if names and sorted(first_row) == sorted(names) and first_row != names:
        return True  # All classes are listed, but in another order than the card's.

    distinct = np.unique(texts)
    if np.median([len(set(row)) for row in texts]) < length:
        return False  # A list would not repeat a class.
    if any(_SCORE_LIKE_NUMBER.fullmatch(text) for text in distinct):
        return False  # These are more scores, under a name that suggests classes.

    differences = np.diff(scores[np.isfinite(scores).all(axis=1)])
    if (differences <= 0).all():
        return True  # The scores are sorted, with the best first.
    if (texts == texts[0]).all():
        return False
    if (differences >= 0).all():
        return True  # The scores are sorted, with the best last.
    # Beside unsorted scores, a permutation of all positions is only their ranking.
    is_ranking = set(distinct) == {str(position) for position in range(length)}
    return not is_ranking


def _is_binary_decision(scores: np.ndarray, decisions: np.ndarray) -> bool:
    """Tells whether these are the single output of a two-class model, and its decisions.

    They are if all scores up to a threshold go with one class, and all above it with another.
    """
    for threshold in _BINARY_THRESHOLDS:
        below = set(decisions[scores <= threshold])
        above = set(decisions[scores > threshold])
        if len(below) != 1:
            continue
        if len(above) == 1 and above != below:
            return True
        # If no score is above the threshold, the class below has to be plainly the negative one.
        if not above and below <= {"0", "False"}:
            return True
    return False


# Finding the number of all classes, for a model that lists them by number.


def _stated_width(card: Card, names: tuple[str, ...]) -> int | None:
    """Returns the width that follows from the card's number of classes or their names, if any."""
    count = card.num_classes or len(names)
    if not count:
        return None
    if count == IMAGENET_WITH_BACKGROUND:  # This count includes the class that is dropped.
        return count
    return count + (card.label_offset or 0)


def _inferred_width(scores: np.ndarray, seen: list[str]) -> tuple[int, bool]:
    """Returns the width that the classes seen so far suggest, and whether it is only a guess.

    Unless the list holds all classes, the guess is the next power of ten above the highest.
    """
    length = scores.shape[1]
    highest = max(_index_by_number(text) for text in seen)
    if length > 1 and highest + 1 == length and _may_be_complete(scores):
        return length, False
    if highest + 1 == IMAGENET_WITH_BACKGROUND:
        return IMAGENET_WITH_BACKGROUND, True
    num_digits = len(str(highest))
    return 10**num_digits, True


def _may_be_complete(scores: np.ndarray) -> bool:
    """Tells whether the scores are logits, or add up to enough to leave no class out."""
    return bool(scores.min() < 0 or scores.sum(axis=1).min() > _MIN_COMPLETE_SUM)


# Looking up a listed class.


def _index_by_number(text: str) -> int:
    match = _CLASS_NUMBER.fullmatch(text)
    if not match:
        raise InputError(f"it listed class {text!r}, after class numbers at first")
    return int(match[1])


def _index_by_name(classes: Classes) -> Callable[[str], int]:
    """Returns a cached function that gives the index of the first class with a name."""

    @cache
    def class_index(text: str) -> int:
        indices = classes.named(text)
        if not indices:
            raise InputError(f"it listed class {text!r}, which is not among its `class_names`")
        return indices[0]

    return class_index


def _class_names(card: Card) -> tuple[str, ...]:
    """Returns the card's class names, if any, without the heading that their file may have had."""
    names = card.class_names or ()
    if names and is_heading(names[0]):
        return names[1:]
    return names


def _known_classes(seen: list[str]) -> Classes:
    """Returns the classes of the first built-in data set that has all of the names seen."""
    for load_names in KNOWN_CLASSES.values():
        classes = Classes(len(load_names()))  # It finds the data set's names by their number.
        if all(classes.knows(name) for name in seen):
            return classes
    raise InputError(
        f"it gives its classes by name, such as {seen[0]!r}; give all of them, in the order "
        "of the labels, as `class_names` in a card"
    )
