"""Chooses the classes that a white-box attack aims at, and records its progress toward each.

The classes with the highest scores need not have the nearest boundaries, so an attack tries
several.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle, GradientSample
from prgf_tf.core.plan import EIGHT_BIT_PROBE
from prgf_tf.core.requests import Asking

# Where at most this many classes would meet the goal, all of them are candidates.
MAX_CANDIDATES = 15


class _ShortlistSize(NamedTuple):
    """Says how many candidates are picked from a model with too many classes to try them all."""

    by_score: int  # the classes that score highest
    by_distance: int  # further classes, whose boundaries seem nearest
    probes: int  # the random probes from which those distances are estimated


_FULL_SHORTLIST = _ShortlistSize(by_score=7, by_distance=5, probes=32)
_BRIEF_SHORTLIST = _ShortlistSize(by_score=3, by_distance=2, probes=8)  # for expensive gradients


@dataclass
class CandidateClasses:
    """Records an attack's progress toward each candidate class. Each array has a row for each.

    Attributes:
        classes: The classes, of which one may be `ANY_CLASS`.
        gaps: How far behind each class is on the clean image.
        closeness: The best margin so far, divided by the gap. It is -1 for no progress, 0 at the
            boundary, and -inf for a class that has not been tried.
        points: The point at which each class had its best margin.
        slopes: How fast each margin rises with the radius at the clean image. The attack at a
            fixed ε fills these in as it scouts.
        clean_sample: The gradients at the clean image, once the search for the smallest ε has
            asked for them. They are less smoothed than those behind `slopes`.
    """

    classes: np.ndarray
    gaps: np.ndarray
    closeness: np.ndarray
    points: np.ndarray
    slopes: np.ndarray
    clean_sample: GradientSample | None = None

    @classmethod
    def of(
        cls, oracle: GradientOracle, clean_margins: np.ndarray, classes: np.ndarray
    ) -> "CandidateClasses":
        """Returns a record without any progress, given the clean image's margin for every class."""
        margins = np.where(classes == ANY_CLASS, clean_margins.max(), clean_margins[classes])
        return cls(
            classes=classes,
            gaps=np.maximum(-margins, 1e-30),
            closeness=np.full(len(classes), -np.inf),
            points=np.tile(oracle.center, (len(classes), 1)),
            slopes=np.zeros(len(classes)),
        )

    def most_promising(self, count: int, min_closeness: float = -np.inf) -> np.ndarray:
        """Returns the indices of up to `count` candidates that came closest, the best first."""
        order = np.argsort(-self.closeness, kind="stable")[:count]
        return order[self.closeness[order] >= min_closeness]


def choose_candidates(oracle: GradientOracle, clean_margins: np.ndarray) -> Asking[np.ndarray]:
    """Returns the classes to aim at, given the clean image's margin for every class.

    With few classes, those are all that would meet the goal, in the order of their scores. With
    many, they are `ANY_CLASS`, those that score highest, and those whose boundaries seem nearest.
    """
    eligible_count = max(np.isfinite(clean_margins).sum(), 1)
    by_score = np.argsort(-clean_margins, kind="stable")[:eligible_count]
    if len(by_score) <= MAX_CANDIDATES:
        return by_score
    size = _BRIEF_SHORTLIST if oracle.strategy.is_brief else _FULL_SHORTLIST
    top_scoring, others = np.split(by_score, [size.by_score])
    slopes = yield from _estimate_slopes(oracle, others, size.probes)
    distances = -clean_margins[others] / np.maximum(slopes, 1e-30)
    nearest = others[np.argsort(distances, kind="stable")[: size.by_distance]]
    return np.concatenate([[ANY_CLASS], top_scoring, nearest])


def _estimate_slopes(
    oracle: GradientOracle, classes: np.ndarray, probe_count: int
) -> Asking[np.ndarray]:
    """Returns how much the margin of each class varies under random noise on the clean image.

    A gradient for each of many classes would be too expensive, while one probe shows them all.
    """
    bits = oracle.rng.integers(2, size=(probe_count, oracle.center.size), dtype=np.int8)
    signs = 2 * bits - 1
    points = (oracle.center + np.float32(EIGHT_BIT_PROBE) * signs).clip(0, 1)
    margins = yield from oracle.class_margins_at(points)
    return np.nan_to_num(margins[:, classes].std(axis=0))
