"""Works out what a model's scores mean, and converts them to one logit for each class.

A `ScoreFormat` is detected once, from the model's card and its reply for some made-up images. It
then converts every later reply, in NumPy or inside a TensorFlow graph.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import LiteRtNetwork, Network
from prgf_tf.classifiers.replies.outputs import IMAGENET_WITH_BACKGROUND, Reply
from prgf_tf.classifiers.replies.top_k import TopK
from prgf_tf.core.errors import InputError

# Probabilities are raised to this floor before the logarithm, so that every logit is finite.
SMALLEST_PROBABILITY = 1e-38
# Inside a graph the floor has to be a normal float32, since smaller numbers are flushed to zero.
_SMALLEST_PROBABILITY_IN_GRAPH = 1.2e-38
# A probability that was rounded to 0 lay below half a step, so it gets the middle of that range.
_FLOOR_IN_STEPS = 0.25
# This is the floor for 1 - p. In float32, a probability that is nearer to 1 is rounded to 1.
_SMALLEST_COMPLEMENT = 2.0**-25
# A logit of -inf is replaced by one that lies this far below the lowest of the others.
_IMPOSSIBLE_LOGIT_GAP = 100.0

# An image has a tag whose probability is above this, unless the card gives other thresholds.
_DEFAULT_TAG_THRESHOLD = 0.5
# Rounding errors may take a probability this far above 1.
_PROBABILITY_TOLERANCE = 1e-4
# A row of probabilities may add up to 1 only this closely, beside any known rounding of its scores.
_SUM_TOLERANCE = 0.02
# Rounding to this many decimal places or fewer is detected. Float32 holds only about seven digits.
_MAX_DECIMAL_PLACES = 6
# A decimal step has to span more than this many float32 spacings, or any scores might fit it.
_MIN_SPACINGS_PER_STEP = 8


@dataclass(frozen=True)
class ScoreFormat:
    """Describes a model's scores.

    Attributes:
        width: The length of a row of scores in class order, with those that `label_offset` drops.
            It is 1 for a binary classifier with a single output.
        probabilities: Whether the scores are probabilities, and not logits.
        label_offset: The number of leading scores that are no classes, such as a background class.
        step: The step that the scores are rounded to, or None if they are not rounded.
        top_k: How to read the replies, if they list classes beside their scores, or are labels.
        returns_class_numbers: Whether the one number for each image is a class, and not a score.
        are_tags: Whether the model is multi-label, so that each score is for a tag of its own.
        thresholds: The logit above which an image has a tag: one for all tags, or one for each.
    """

    width: int
    probabilities: bool
    label_offset: int
    step: float | None
    top_k: TopK | None = None
    returns_class_numbers: bool = False
    are_tags: bool = False
    thresholds: tuple[float, ...] = (0.0,)

    @classmethod
    def detect(cls, reply: Reply, network: Network, card: Card) -> "ScoreFormat":
        """Infers the format from a reply of shape [images, scores], where the card leaves it open.

        Raises `InputError` if the card contradicts the reply.
        """
        returns_class_numbers = _returns_class_numbers(reply, network, card)
        if returns_class_numbers:
            if reply.scores.shape[1] > 1:
                raise InputError('`outputs` is "labels", but it returns several numbers an image')
            reply = Reply.of_labels(reply.scores)
        top_k, width = TopK.detect(reply, card)

        scores = reply.scores[np.isfinite(reply.scores).all(axis=1)]
        step = _quantisation_step(network) or _decimal_step(scores)
        known_kind = "logits" if network.gives_logits else card.outputs
        if top_k and top_k.length == 1:
            # The reply is a label. Its own score is ignored, and it gets the probability 1.
            known_kind = "probabilities"
            step = None
        elif known_kind == "probabilities" and scores.size and scores.min() < 0:
            raise InputError('`outputs` is "probabilities", but some scores are negative')
        if known_kind:
            probabilities = known_kind == "probabilities"
        else:
            probabilities = _look_like_probabilities(scores, width, step)

        label_offset = _label_offset(card, width)
        detected = cls(width, probabilities, label_offset, step, top_k, returns_class_numbers)
        if card.multi_label and width > 1:
            detected = detected._as_multi_label(scores, known_kind, card)
        elif card.tag_thresholds:
            raise InputError(
                "`tag_thresholds` is for a model with several tags and `multi_label = true`"
            )
        if card.num_classes not in (None, width, detected.classes):
            raise InputError(f"`num_classes` is {card.num_classes}, but it returns {width} scores")
        return detected

    def _as_multi_label(
        self, scores: np.ndarray, known_kind: str | None, card: Card
    ) -> "ScoreFormat":
        """Returns this format for tags, whose probabilities need not add up to 1."""
        if self.top_k or self.returns_class_numbers:
            raise InputError("a multi-label model must return a score for every tag")
        thresholds = card.tag_thresholds or (_DEFAULT_TAG_THRESHOLD,)
        if len(thresholds) not in (1, self.classes):
            raise InputError(f"it has {self.classes} tags, but {len(thresholds)} `tag_thresholds`")
        if known_kind:
            probabilities = known_kind == "probabilities"
        else:
            probabilities = bool(scores.size and scores.min() >= 0 and scores.max() <= 1)
        logit_thresholds = tuple(math.log(each / (1 - each)) for each in thresholds)
        return replace(
            self, probabilities=probabilities, are_tags=True, thresholds=logit_thresholds
        )

    @property
    def classes(self) -> int:
        """Returns the number of classes. A single output stands for two."""
        return max(2, self.width - self.label_offset)

    @property
    def listed(self) -> int | None:
        """Returns how many classes a reply has scores for, or None if it has all of them."""
        if self.top_k and self.top_k.length < self.width:
            return self.top_k.length
        return None

    @property
    def is_count_assumed(self) -> bool:
        """Tells whether the number of classes is only a guess from the classes seen in replies."""
        return self.top_k is not None and self.top_k.is_width_assumed

    def with_num_classes(self, count: int) -> "ScoreFormat":
        """Returns this format with another guess at the number of classes."""
        return replace(self, width=count + self.label_offset)

    def rows(self, reply: Reply) -> np.ndarray:
        """Returns a reply's scores in class order, with the shape [images, width]."""
        if self.returns_class_numbers:
            # Multiplying by zero keeps a NaN, so that its image still shows as invalid.
            reply = Reply(scores=0 * reply.scores, classes=np.nan_to_num(reply.scores))
        if self.top_k:
            return self.top_k.to_class_order(reply, self.width, self.probabilities)
        return reply.scores

    def to_logits(self, scores: Any, ops: Any = np) -> Any:
        """Converts scores of shape [images, width] to logits of shape [images, classes].

        A tag's logit is shifted so that its threshold lies at 0. `ops` is `np`, or inside a graph
        `tf.experimental.numpy`.
        """
        if self.width == 1:  # The one score is that of class 1.
            class_0_scores = 1 - scores if self.probabilities else 0 * scores
            scores = ops.concatenate([class_0_scores, scores], axis=1)
        logits = self._probabilities_to_logits(scores, ops) if self.probabilities else scores
        if self.top_k:
            logits = self.top_k.raise_unlisted(logits)
        logits = logits[:, self.label_offset :]
        if self.are_tags:
            logits = logits - np.array(self.thresholds, np.float32)
        return logits

    def _probabilities_to_logits(self, probabilities: Any, ops: Any) -> Any:
        """Returns log p for classes, and log p - log(1 - p) for tags, with floors for zeros."""
        floor = _FLOOR_IN_STEPS * self.step if self.step else SMALLEST_PROBABILITY
        if ops is not np:
            floor = max(floor, _SMALLEST_PROBABILITY_IN_GRAPH)
        if not self.are_tags:
            return ops.log(ops.maximum(probabilities, np.float32(floor)))
        absent = ops.maximum(1 - probabilities, np.float32(max(floor, _SMALLEST_COMPLEMENT)))
        present = ops.maximum(probabilities, np.float32(floor))
        return ops.log(present) - ops.log(absent)

    def symbolic_logits(self, scores: tf.Tensor) -> tf.Tensor:
        """Applies `floor_impossible_logits` and `to_logits` inside a graph, in float32."""
        scores = tf.cast(scores, tf.float32)
        lowest = tf.reduce_min(tf.where(scores == -np.inf, np.inf, scores), axis=1, keepdims=True)
        scores = tf.where(
            scores == -np.inf, tf.stop_gradient(lowest) - _IMPOSSIBLE_LOGIT_GAP, scores
        )
        return self.to_logits(scores, tf.experimental.numpy)


def floor_impossible_logits(scores: np.ndarray) -> np.ndarray:
    """Replaces each -inf, which marks a class that cannot win, by a logit far below its row."""
    is_impossible = scores == -np.inf
    if not is_impossible.any():
        return scores
    lowest = np.where(is_impossible, np.inf, scores).min(axis=1, keepdims=True)
    return np.where(is_impossible, lowest - _IMPOSSIBLE_LOGIT_GAP, scores)


def may_be_class_numbers(reply: Reply, network: Network, card: Card) -> bool:
    """Tells whether the reply is one whole number for each image, and not known to be a score.

    The type cannot decide that, since JSON and many models give a class as a float.
    """
    if card.outputs or network.gives_logits or _quantisation_step(network):
        return False
    scores = reply.scores
    return scores.shape[1] == 1 and scores.min() >= 0 and not (scores % 1).any()


def _returns_class_numbers(reply: Reply, network: Network, card: Card) -> bool:
    """Decides whether the scores are class numbers.

    Whole numbers count only if some are above 1, since a saturated sigmoid gives 0 and 1 too.
    """
    look_like_classes = may_be_class_numbers(reply, network, card) and reply.scores.max() > 1
    return reply.classes is None and bool(look_like_classes or card.outputs == "labels")


def _label_offset(card: Card, width: int) -> int:
    """Returns the number of leading scores to drop: the card's, or else ImageNet's background."""
    offset = card.label_offset
    if offset is None:
        offset = 1 if width == IMAGENET_WITH_BACKGROUND else 0
    if offset and width - offset < 2:
        raise InputError(f"`label_offset` is {offset}, but there are only {width} scores")
    return offset


def _look_like_probabilities(scores: np.ndarray, width: int, step: float | None) -> bool:
    """Tells whether the scores lie in [0, 1], and each row adds up as probabilities do."""
    if not scores.size or scores.min() < 0 or scores.max() > 1 + _PROBABILITY_TOLERANCE:
        return False
    if width == 1:
        return True
    num_listed = scores.shape[1]
    excess = scores.sum(axis=1) - 1
    tolerance = _SUM_TOLERANCE + num_listed * (step or 0)
    if num_listed < width:  # A top-k list may add up to less than 1.
        return bool((excess <= tolerance).all())
    return bool((np.abs(excess) <= tolerance).all())


def _quantisation_step(network: Network) -> float | None:
    """Returns the step of a quantised LiteRT model's scores, or None for any other model."""
    return network.score_step if isinstance(network, LiteRtNetwork) else None


def _decimal_step(scores: np.ndarray) -> float | None:
    """Returns the largest of 1, 0.1, 0.01 and so on that all scores are rounded to, if any."""
    in_float32 = scores.astype(np.float32)
    if not in_float32.size:
        return None
    spacing = np.spacing(np.abs(in_float32).max())
    for places in range(_MAX_DECIMAL_PLACES + 1):
        step = 10.0**-places
        is_detectable = step > _MIN_SPACINGS_PER_STEP * spacing
        if is_detectable and (scores.round(places).astype(np.float32) == in_float32).all():
            return step
    return None
