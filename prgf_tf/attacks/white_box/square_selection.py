"""Chooses where to paint squares, by painting many at once and dropping the weakest step by step.

One gradient rates every square in the image, and improves the colours of all. The gradient at the
clean image says little about a change as large as grey to white. So the candidate squares are
painted too, but faintly, lest they drown the leaders, which are the best squares so far. The
searches for pixels, for patches and in ℓ1 all use this selection.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.squares.screening import sensitivity_weights
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows

# Returns the gradient at a point, for a softness of ReLU's derivative.
GradientAt = Callable[[np.ndarray, float], Asking[np.ndarray]]
# Returns the highest margin at each of N×D points.
TopMarginsAt = Callable[[np.ndarray], Asking[np.ndarray]]

_CANDIDATES_PER_SQUARE = 5  # at the start, for each square that is wanted
_REPLACED_SHARE = 0.3  # of the candidate pixels, which new ones replace after each step
_FINALISTS = 7  # where one square is wanted, this many are tried alone at the end, for a query each

# An opacity says how fully a square is painted. At 0, the clean image shows.
_CANDIDATE_OPACITY = 0.3  # stays faint throughout
_FIRST_LEADER_OPACITY = 0.7  # rises toward 1
_FIRST_SINGLE_OPACITY = 0.5  # of all squares, where only one is wanted; it too rises toward 1

_RATING_MEMORY = 0.9  # the weight of a square's earlier ratings against its latest
_MOMENTUM = 0.5  # the weight of the colours' last direction, beside the new unit gradient
# These fall linearly during a selection, so that it looks widely at first and precisely at last.
_FIRST_STEP_SIZE = 0.4  # of a colour value, which runs from 0 to 1
_LAST_STEP_SIZE = 0.2
_FIRST_SOFTNESS = 0.15  # of ReLU's derivative
_LAST_SOFTNESS = 0.04


class _SquarePool(NamedTuple):
    """Holds the N squares that are still in the running.

    Attributes:
        places: Their positions, as in `Squares`.
        colours: Their N×side×side×C colours at full opacity.
        directions: The momentum of the steps on the colours, in the same shape.
        ratings: A running mean of what each adds to the margin. It is NaN for a new square.
    """

    places: np.ndarray
    colours: np.ndarray
    directions: np.ndarray
    ratings: np.ndarray

    @classmethod
    def unrated(cls, squares: Squares) -> "_SquarePool":
        """Returns a pool of these squares, without ratings or momentum."""
        ratings = np.full(len(squares.places), np.nan)
        return cls(squares.places, squares.colours, np.zeros_like(squares.colours), ratings)

    @property
    def squares(self) -> Squares:
        return Squares(self.places, self.colours)

    def top_rated(self, count: int) -> "_SquarePool":
        """Returns the `count` best squares, the best first. Unrated ones come last."""
        order = np.argsort(-self.ratings, kind="stable")[:count]
        return _SquarePool(*(column[order] for column in self))

    def extended(self, other: "_SquarePool") -> "_SquarePool":
        """Returns these squares, followed by those of the other pool."""
        return _SquarePool(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def select_squares(
    painter: Painter,
    start: Squares,
    gradient: np.ndarray,
    steps: int,
    gradient_at: GradientAt,
    top_margins_at: TopMarginsAt,
) -> Asking[Squares]:
    """Returns as many squares as the painter allows, chosen from those at the start and new ones.

    Args:
        painter: Sets the number and the side of the squares.
        start: The first leaders. There may be none.
        gradient: Shows where to look for the first candidates.
        steps: The number of gradients to spend.
        gradient_at: Asks the model for the gradient that is to be followed.
        top_margins_at: Asks the model for margins, which decide among single squares.
    """
    first_count, last_count = _candidate_counts(painter)
    pool = _SquarePool.unrated(start)
    leader_count = len(start.places)
    for step in range(steps):
        share_left = 1 - step / steps
        candidate_count = math.ceil(_interpolate(first_count, last_count, share_left))
        pool = _replace_weakest(painter, pool, gradient, candidate_count)
        point = _paint_pool(painter, pool, leader_count, share_left)
        softness = _interpolate(_FIRST_SOFTNESS, _LAST_SOFTNESS, share_left)
        gradient = yield from gradient_at(point, softness)
        step_size = _interpolate(_FIRST_STEP_SIZE, _LAST_STEP_SIZE, share_left)
        pool = _rate_and_step(painter, pool, gradient, step_size)
        leader_count = painter.count
    if painter.count > 1:
        return pool.top_rated(painter.count).squares
    return (yield from _best_single_square(painter, pool, top_margins_at))


def _candidate_counts(painter: Painter) -> tuple[float, float]:
    """Returns how many candidates accompany the leaders at the start, and how many at the end."""
    squares_across_image = math.sqrt(math.prod(painter.clean.shape[:2])) / painter.side
    first_count = max(_CANDIDATES_PER_SQUARE * painter.count, squares_across_image)
    if painter.count == 1:  # the leader is one of the finalists
        return first_count, min(_FINALISTS, first_count) - 1
    return first_count, 0


def _replace_weakest(
    painter: Painter, pool: _SquarePool, gradient: np.ndarray, candidate_count: int
) -> _SquarePool:
    """Drops the weakest squares, and fills the pool up to the leaders and so many candidates."""
    # A patch needs many steps before its worth shows, so it is seldom replaced.
    replaced_count = round(_REPLACED_SHARE * candidate_count / painter.side**2)
    pool_size = painter.count + candidate_count
    pool = pool.top_rated(pool_size - replaced_count)
    missing_count = pool_size - len(pool.places)
    if missing_count > 0:
        pool = pool.extended(_new_candidates(painter, gradient, missing_count, pool.places))
    return pool


def _new_candidates(
    painter: Painter, gradient: np.ndarray, count: int, used_places: np.ndarray
) -> _SquarePool:
    """Draws squares at free places, and favours those where the gradient is large.

    A pixel begins in an extreme colour. A larger square begins nearer to the image's own.
    """
    places, colours = painter.random_squares(
        sensitivity_weights(painter, gradient), count, used_places
    )
    clean = painter.values_under(painter.clean, places)
    return _SquarePool.unrated(Squares(places, clean + (colours - clean) / painter.side))


def _paint_pool(
    painter: Painter, pool: _SquarePool, leader_count: int, share_left: float
) -> np.ndarray:
    """Returns the point with the leaders painted ever more fully, and the candidates faintly."""
    opacities = np.full(len(pool.places), _CANDIDATE_OPACITY, np.float32)
    if painter.count == 1:
        opacities[:] = _interpolate(_FIRST_SINGLE_OPACITY, 1, share_left)
    else:
        opacities[:leader_count] = _interpolate(_FIRST_LEADER_OPACITY, 1, share_left)
    clean = painter.values_under(painter.clean, pool.places)
    colours = clean + opacities[:, None, None, None] * (pool.colours - clean)
    return painter.paint(Squares(pool.places, colours))


def _rate_and_step(
    painter: Painter, pool: _SquarePool, gradient: np.ndarray, step_size: float
) -> _SquarePool:
    """Rates the squares by the gradient, and moves their colours along it."""
    (gradient,) = unit_rows(gradient[None])
    latest = painter.linear_gains(pool.squares, gradient)
    running_mean = latest + _RATING_MEMORY * (pool.ratings - latest)
    ratings = np.where(np.isnan(pool.ratings), latest, running_mean)
    directions = _MOMENTUM * pool.directions + painter.values_under(gradient, pool.places)
    colours = (pool.colours + step_size * np.sign(directions)).clip(0, 1).astype(np.float32)
    return _SquarePool(pool.places, colours, directions, ratings)


def _best_single_square(
    painter: Painter, pool: _SquarePool, top_margins_at: TopMarginsAt
) -> Asking[Squares]:
    """Tries each of the best squares alone, and returns the one with the highest margin."""
    finalists = pool.top_rated(_FINALISTS).squares
    singles = [finalists.only(np.array([index])) for index in range(len(finalists.places))]
    margins = yield from top_margins_at(np.array([painter.paint(single) for single in singles]))
    return singles[margins.argmax()]


def _interpolate(first: float, last: float, share_left: float) -> float:
    """Returns a value that moves from `first` to `last` as the share of steps left falls to 0."""
    return last + (first - last) * share_left
