"""What a model's numbers mean, and how they become logits."""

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

SMALLEST_PROBABILITY = 1e-38
_SMALLEST_IN_GRAPH = 1.2e-38  # a graph flushes smaller ones to zero
_IMPOSSIBLE = 100.0
_BELOW_ONE = 2.0**-25  # float32 has no number that is nearer to 1


@dataclass(frozen=True)
class ScoreFormat:
    width: int
    probabilities: bool
    label_offset: int
    step: float | None  # what the scores are rounded to, if they are
    top_k: TopK | None = None
    is_numbered: bool = False  # its one number is a class
    are_tags: bool = False  # each score is of a tag of its own
    thresholds: tuple[float, ...] = (0.0,)  # the logits above which an image has the tags

    @classmethod
    def detect(cls, reply: Reply, network: Network, card: Card) -> "ScoreFormat":
        is_numbered = is_class_number(reply, network, card) and reply.scores.max() > 1
        is_numbered = bool(reply.classes is None and (is_numbered or card.outputs == "labels"))
        if is_numbered and reply.scores.shape[1] > 1:
            raise InputError('`outputs` is "labels", but it returns several numbers an image')
        if is_numbered:
            reply = Reply.of_labels(reply.scores)
        top_k, width = TopK.detect(reply, card)
        scores = reply.scores[np.isfinite(reply.scores).all(axis=1)]
        step = _quantised_step(network) or _decimal_step(scores)
        kind = "logits" if network.gives_logits else card.outputs
        if top_k and top_k.length == 1:
            kind, step, scores = "probabilities", None, scores[:0]
        if kind == "probabilities" and scores.size and scores.min() < 0:
            raise InputError('`outputs` is "probabilities", but some scores are negative')
        probabilities = kind == "probabilities" if kind else _are_probabilities(scores, width, step)
        offset = card.label_offset
        if offset is None:
            offset = int(width == IMAGENET_WITH_BACKGROUND)
        if offset and width - offset < 2:
            raise InputError(f"`label_offset` is {offset}, but there are only {width} scores")
        found = cls(width, probabilities, offset, step, top_k, is_numbered)
        if card.multi_label and width > 1:
            found = found._of_tags(scores, kind, card)
        elif card.tag_thresholds:
            raise InputError(
                "`tag_thresholds` is for a model with several tags and `multi_label = true`"
            )
        if card.num_classes not in (None, width, found.classes):
            raise InputError(f"`num_classes` is {card.num_classes}, but it returns {width} scores")
        return found

    def _of_tags(self, scores: np.ndarray, kind: str | None, card: Card) -> "ScoreFormat":
        if self.top_k or self.is_numbered:
            raise InputError("a multi-label model must return a score for every tag")
        thresholds = card.tag_thresholds or (0.5,)
        if len(thresholds) not in (1, self.classes):
            raise InputError(f"it has {self.classes} tags, but {len(thresholds)} `tag_thresholds`")
        are_sigmoids = bool(scores.size and scores.min() >= 0 and scores.max() <= 1)
        return replace(
            self,
            probabilities=kind == "probabilities" if kind else are_sigmoids,
            are_tags=True,
            thresholds=tuple(math.log(each / (1 - each)) for each in thresholds),
        )

    @property
    def classes(self) -> int:
        return max(2, self.width - self.label_offset)

    @property
    def listed(self) -> int | None:
        """How many classes a reply has scores for, where that is not all of them."""
        return self.top_k.length if self.top_k and self.top_k.length < self.width else None

    @property
    def is_count_assumed(self) -> bool:
        return bool(self.top_k and self.top_k.is_width_assumed)

    def assuming(self, classes: int) -> "ScoreFormat":
        return replace(self, width=classes + self.label_offset)

    def rows(self, reply: Reply) -> np.ndarray:
        """The scores in class order."""
        if self.is_numbered:
            reply = Reply(0 * reply.scores, np.nan_to_num(reply.scores))
        return (
            self.top_k.spread(reply, self.width, self.probabilities) if self.top_k else reply.scores
        )

    def to_logits(self, scores: Any, ops: Any = np) -> Any:
        """One logit a class. `ops` is `np`, or `tf.experimental.numpy` inside a graph."""
        if self.width == 1:
            other = 1 - scores if self.probabilities else 0 * scores
            scores = ops.concatenate([other, scores], axis=1)
        if self.probabilities:
            floor = 0.25 * self.step if self.step else SMALLEST_PROBABILITY
            floor = floor if ops is np else max(floor, _SMALLEST_IN_GRAPH)
            rest = (
                ops.maximum(1 - scores, np.float32(max(floor, _BELOW_ONE))) if self.are_tags else 1
            )
            scores = ops.log(ops.maximum(scores, np.float32(floor)))
            scores = scores - ops.log(rest) if self.are_tags else scores
        if self.top_k:
            scores = self.top_k.raise_unlisted(scores)
        scores = scores[:, self.label_offset :]
        return scores - np.array(self.thresholds, np.float32) if self.are_tags else scores

    def symbolic_logits(self, scores: tf.Tensor) -> tf.Tensor:
        """`to_logits` inside a graph, in float32."""
        scores = tf.cast(scores, tf.float32)
        lowest = tf.reduce_min(tf.where(scores == -np.inf, np.inf, scores), axis=1, keepdims=True)
        scores = tf.where(scores == -np.inf, tf.stop_gradient(lowest) - _IMPOSSIBLE, scores)
        return self.to_logits(scores, tf.experimental.numpy)


def _quantised_step(network: Network) -> float | None:
    return network.score_step if isinstance(network, LiteRtNetwork) else None


def is_class_number(reply: Reply, network: Network, card: Card) -> bool:
    """Whether it may be: JSON and many models give a class as a float."""
    scores = reply.scores
    is_open = not (card.outputs or network.gives_logits or _quantised_step(network))
    return is_open and scores.shape[1] == 1 and scores.min() >= 0 and not (scores % 1).any()


def floor_impossible(scores: np.ndarray) -> np.ndarray:
    """A logit of -inf, for a class that cannot win, becomes a finite one far behind the others."""
    if not (impossible := scores == -np.inf).any():
        return scores
    lowest = np.where(impossible, np.inf, scores).min(axis=1, keepdims=True)
    return np.where(impossible, lowest - _IMPOSSIBLE, scores)


def _are_probabilities(scores: np.ndarray, width: int, step: float | None) -> bool:
    if not scores.size or scores.min() < 0 or scores.max() > 1 + 1e-4:
        return False
    excess, slack = scores.sum(axis=1) - 1, 0.02 + scores.shape[1] * (step or 0)
    is_cut_off = scores.shape[1] < width
    return width == 1 or bool(((excess if is_cut_off else np.abs(excess)) <= slack).all())


def _decimal_step(scores: np.ndarray) -> float | None:
    single = scores.astype(np.float32)
    if not single.size:
        return None
    precision = np.spacing(np.abs(single).max())
    for places in range(7):
        if 10.0**-places > 8 * precision and (scores.round(places).astype("f") == single).all():
            return 10.0**-places
    return None
