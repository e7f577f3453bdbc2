"""Chooses squares by painting many at once, and dropping the weakest step by step.

One gradient rates every square in the image, and improves the colours of all. The gradient at the
clean image says little about a change as large as grey to white, so the candidates are painted
too, but faintly, lest they drown the squares that lead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.squares.screening import sensitivity
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows

GradientAt = Callable[[np.ndarray, float], Asking[np.ndarray]]  # of a point and ReLU's softness
LeadsAt = Callable[[np.ndarray], Asking[np.ndarray]]  # the best lead at each of some points

_CANDIDATES = 5  # for each square that is wanted, at the start
_REPLACED = 0.3  # the share of the candidate pixels that new ones replace after each step
# How fully the squares are painted: the candidates always, and the others at the start.
_CANDIDATE_OPACITY, _LEADER_OPACITY, _PATCH_OPACITY = 0.3, 0.7, 0.5
_MEMORY = 0.9  # the weight of a square's earlier ratings against its latest
_FIRST_STEP, _LAST_STEP, _MOMENTUM = 0.4, 0.2, 0.5  # of the colours
_FIRST_SOFTNESS, _LAST_SOFTNESS = 0.15, 0.04
_FINALISTS = 7  # for a single square; each is then tried alone


class _Pool(NamedTuple):
    """The squares that are still in the running, with a row for each."""

    places: np.ndarray
    colours: np.ndarray
    directions: np.ndarray  # of the colours' steps
    worth: np.ndarray  # the running mean of what each adds to the lead; NaN until it is rated

    @classmethod
    def of(cls, squares: Squares) -> "_Pool":
        return cls(*squares, np.zeros_like(squares.colours), np.full(len(squares.places), np.nan))

    @property
    def squares(self) -> Squares:
        return Squares(self.places, self.colours)

    def best(self, count: int) -> "_Pool":
        order = np.argsort(-self.worth, kind="stable")[:count]
        return _Pool(*(column[order] for column in self))

    def joined(self, other: "_Pool") -> "_Pool":
        return _Pool(*map(np.concatenate, zip(self, other, strict=True)))


def select_squares(
    painter: Painter,
    start: Squares,
    gradient: np.ndarray,
    steps: int,
    gradient_at: GradientAt,
    leads_at: LeadsAt,
) -> Asking[Squares]:
    """Returns as many squares as the painter allows, from those at the `start` and new ones.

    `gradient` shows where to look first.
    """
    across = math.sqrt(math.prod(painter.clean.shape[:2])) / painter.side
    most = max(_CANDIDATES * painter.count, across)
    fewest = min(_FINALISTS, most) - 1 if painter.count == 1 else 0
    pool, leaders = _Pool.of(start), len(start.places)
    for step in range(steps):
        left = 1 - step / steps
        candidates = math.ceil(fewest + (most - fewest) * left)
        # A patch needs many steps before its worth shows, so it is seldom replaced.
        staying = candidates - round(_REPLACED * candidates / painter.side**2)
        pool = pool.best(painter.count + staying)
        if missing := painter.count + candidates - len(pool.places):
            pool = pool.joined(_new_candidates(painter, gradient, missing, pool.places))
        point = _painted(painter, pool, leaders, left)
        gradient = yield from gradient_at(point, _between(_LAST_SOFTNESS, _FIRST_SOFTNESS, left))
        pool = _stepped(painter, pool, gradient, _between(_LAST_STEP, _FIRST_STEP, left))
        leaders = painter.count
    if painter.count > 1:
        return pool.best(painter.count).squares
    finalists = pool.best(_FINALISTS).squares
    alone = [finalists.only(np.array([index])) for index in range(len(finalists.places))]
    class_margins = yield from leads_at(np.array([painter.paint(each) for each in alone]))
    return alone[class_margins.argmax()]


def _new_candidates(painter: Painter, gradient: np.ndarray, count: int, taken: np.ndarray) -> _Pool:
    """A pixel begins in an extreme colour. A larger square begins nearer to the image's own."""
    places, colours = painter.fresh(sensitivity(painter, gradient), count, taken)
    clean = painter.under(painter.clean, places)
    return _Pool.of(Squares(places, clean + (colours - clean) / painter.side))


def _painted(painter: Painter, pool: _Pool, leaders: int, left: float) -> np.ndarray:
    """The first squares are painted ever more fully, and the others faintly."""
    opacities = np.full(len(pool.places), _CANDIDATE_OPACITY, np.float32)
    opacities[:leaders] = _between(1, _LEADER_OPACITY, left)
    if painter.count == 1:
        opacities[:] = _between(1, _PATCH_OPACITY, left)
    clean = painter.under(painter.clean, pool.places)
    colours = clean + opacities[:, None, None, None] * (pool.colours - clean)
    return painter.paint(Squares(pool.places, colours))


def _stepped(painter: Painter, pool: _Pool, gradient: np.ndarray, length: float) -> _Pool:
    """Rates the squares by the gradient, and moves their colours along it."""
    (gradient,) = unit_rows(gradient[None])
    rating = painter.worth(pool.squares, gradient)
    worth = np.where(np.isnan(pool.worth), rating, rating + _MEMORY * (pool.worth - rating))
    directions = _MOMENTUM * pool.directions + painter.under(gradient, pool.places)
    colours = (pool.colours + length * np.sign(directions)).clip(0, 1).astype(np.float32)
    return _Pool(pool.places, colours, directions, worth)


def _between(last: float, first: float, left: float) -> float:
    return last + (first - last) * left
