"""A random search over painted squares, which keeps every gain.

Unlike Sparse-RS, it favours colours far from the image's, replaces the weakest pixel rather than
any, and tries small shifts.
"""

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.core.problem import Problem

_EARLY = 60  # queries, after which a patch tries new places half as often
_OPENING = 8  # queries, in which it tries nothing else
# Shares of the proposals.
_NEW_PIXELS, _NEW_PATCH, _MOVED_PATCH, _SHIFTED_PATCH = 0.7, 0.7, 0.2, 0.35
_FIRST_SWAPPED, _FIRST_RECOLOURED = 0.3, 0.4  # of the pixels
_LEARNING_RATE = 0.2


class RandomSearch:
    def __init__(self, problem: Problem) -> None:
        self.painter, self._rng = Painter(problem, problem.epsilon), problem.rng
        self.best, self.loss = self.painter.none, -np.inf
        self._worth = np.zeros(self.painter.count)  # how much is lost by replacing each square

    def propose(self, query: int, weights: np.ndarray) -> Squares:
        """`weights` are those of the places."""
        painter, best = self.painter, self.best
        if not len(best.places):
            return painter.fresh(weights, painter.count, best.places)
        return (self._for_pixels if painter.side == 1 else self._for_patch)(query, weights)

    def _for_pixels(self, query: int, weights: np.ndarray) -> Squares:
        painter, best, count = self.painter, self.best, self.swaps(query)
        swaps = count > 1 or self._rng.random() < _NEW_PIXELS
        if swaps and len((new := painter.fresh(weights, count, best.places)).places):
            return self.replaced(self.weakest(len(new.places)), new)
        return painter.shifted(best) if self._rng.random() < 0.5 else painter.recoloured(best, 1)

    def _for_patch(self, query: int, weights: np.ndarray) -> Squares:
        painter, best, draw = self.painter, self.best, self._rng.random()
        if query < _OPENING or self._rng.random() < _NEW_PATCH * earliness(query):
            return painter.fresh(weights, 1, painter.none.places)
        if draw < _MOVED_PATCH:
            return Squares(painter.fresh(weights, 1, painter.none.places).places, best.colours)
        if draw < _MOVED_PATCH + _SHIFTED_PATCH * earliness(query):
            return painter.shifted(best)
        return painter.recoloured(best, _FIRST_RECOLOURED / (1 + query / 8) ** 0.8)

    def swaps(self, query: int) -> int:
        """How many squares a proposal replaces."""
        return max(1, int(_FIRST_SWAPPED * self.painter.count / (1 + query / 10) ** 0.5))

    def weakest(self, count: int) -> np.ndarray:
        """Among the best squares, with some luck."""
        luck = self._rng.gumbel(size=len(self._worth))
        return np.argsort(self._worth / (self._worth.std() + 1e-30) + luck)[:count]

    def replaced(self, chosen: np.ndarray, new: Squares) -> Squares:
        places, colours = (each.copy() for each in self.best)
        places[chosen], colours[chosen] = new
        return Squares(places, colours)

    def learn(self, squares: Squares, loss: float) -> None:
        gain = loss - self.loss
        if np.isfinite(gain) and (moved := squares.places != self.best.places).any():
            each, worth = gain / moved.sum(), self._worth[moved]
            self._worth[moved] += each if gain > 0 else _LEARNING_RATE * (-each - worth)
        if gain > 0:
            self.best, self.loss = squares, loss


def earliness(query: int) -> float:
    return _EARLY / (_EARLY + query)
