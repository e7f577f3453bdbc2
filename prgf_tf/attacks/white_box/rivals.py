"""The classes that an attack aims at. The highest scores need not have the nearest boundaries."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle, GradientSample
from prgf_tf.core.plan import EIGHT_BIT_PROBE
from prgf_tf.core.requests import Asking


class _Shortlist(NamedTuple):
    by_score: int
    by_distance: int
    probes: int


MOST_RIVALS = 15  # where there are no more, all are taken
_FULL, _BRIEF = _Shortlist(7, 5, 32), _Shortlist(3, 2, 8)


@dataclass
class Rivals:
    classes: np.ndarray
    gaps: np.ndarray  # how far behind each is on the clean image
    closeness: np.ndarray  # its best lead over its gap: -1 is no progress, and 0 the boundary
    points: np.ndarray  # where that was
    rates: np.ndarray  # at which its lead rises with the radius, at the clean image
    at_clean: GradientSample | None = None  # with a sharper gradient than the scouting's

    @classmethod
    def of(cls, oracle: GradientOracle, class_margins: np.ndarray, classes: np.ndarray) -> "Rivals":
        gaps = np.maximum(
            -np.where(classes == ANY_CLASS, class_margins.max(), class_margins[classes]), 1e-30
        )
        points = np.tile(oracle.center, (len(classes), 1))
        return cls(classes, gaps, np.full(len(classes), -np.inf), points, np.zeros(len(classes)))

    def closest(self, count: int, closeness: float = -np.inf) -> np.ndarray:
        order = np.argsort(-self.closeness, kind="stable")[:count]
        return order[self.closeness[order] >= closeness]


def choose_rivals(oracle: GradientOracle, class_margins: np.ndarray) -> Asking[np.ndarray]:
    """A gradient for each of many classes is too expensive. Random probes show all slopes."""
    by_score = np.argsort(-class_margins, kind="stable")[: max(np.isfinite(class_margins).sum(), 1)]
    if len(by_score) <= MOST_RIVALS:
        return by_score
    shortlist = _BRIEF if oracle.strategy.is_brief else _FULL
    first, others = np.split(by_score, [shortlist.by_score])
    signs = (
        2 * oracle.rng.integers(2, size=(shortlist.probes, oracle.center.size), dtype=np.int8) - 1
    )
    probed = yield from oracle.leads_at(
        (oracle.center + np.float32(EIGHT_BIT_PROBE) * signs).clip(0, 1)
    )
    slopes = np.nan_to_num(probed[:, others].std(axis=0))
    nearest = np.argsort(-class_margins[others] / np.maximum(slopes, 1e-30), kind="stable")
    return np.concatenate([[ANY_CLASS], first, others[nearest[: shortlist.by_distance]]])
