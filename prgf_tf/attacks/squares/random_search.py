"""A random search over painted squares, which keeps every gain.

Unlike Sparse-RS, it favours colours far from the image's, replaces the weakest pixel rather than
any, and tries small shifts. A patch gains much when its colours are refined, so a new place must
not be judged beside a refined one: each place keeps its best patch, and the most hopeful goes on.
"""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.core.problem import Problem

_EARLY = 60  # queries, after which a patch tries new places half as often
_OPENING = 8  # queries, in which it tries nothing else
# Shares of the proposals.
_NEW_PIXELS, _NEW_PATCH, _MOVED_PATCH, _SHIFTED_PATCH = 0.7, 0.7, 0.2, 0.35
_FIRST_SWAPPED, _FIRST_RECOLOURED = 0.3, 0.4  # of the pixels
_LEARNING_RATE = 0.2
_HOPE, _TRIES_A_VALUE = 0.7, 0.8  # refining adds this share to a gain, most of it in so many tries
_FLIPPED = 0.5  # of the new colours of a refined patch, that change a single value
_KEPT_BY_A_MOVE = 0.5  # of a patch's refinement


@dataclass
class Candidate:
    squares: Squares
    logits: np.ndarray
    loss: float
    foretold: np.ndarray | None = None  # the surrogates' logits
    tries: float = 0  # to refine it


class RandomSearch:
    def __init__(self, problem: Problem) -> None:
        self.painter, self._rng = Painter(problem, problem.epsilon), problem.rng
        self.current = Candidate(self.painter.none, problem.start.logits, -np.inf)
        self._clean_loss, self._by_place = problem.start.loss, dict[int, Candidate]()
        self._asked: set[bytes] = set()
        self._worth = np.zeros(self.painter.count)  # how much is lost by replacing each square

    @property
    def best(self) -> Squares:
        return self.current.squares

    def is_new(self, squares: Squares) -> bool:
        """It is so only once."""
        key = hashlib.sha1(squares.places.tobytes() + squares.colours.tobytes()).digest()
        if key in self._asked:
            self.current.tries += 1
            return False
        self._asked.add(key)
        return True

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
        if self._rng.random() < _FLIPPED * min(1, self.current.tries / best.colours.size):
            return painter.flipped(best)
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

    def learn(self, new: Candidate) -> None:
        (self._learn_pixels if self.painter.side == 1 else self._learn_patch)(new)

    def _learn_pixels(self, new: Candidate) -> None:
        gain = new.loss - self.current.loss
        if np.isfinite(gain) and (moved := new.squares.places != self.best.places).any():
            each, worth = gain / moved.sum(), self._worth[moved]
            self._worth[moved] += each if gain > 0 else _LEARNING_RATE * (-each - worth)
        if gain > 0:
            self.current = new

    def _learn_patch(self, new: Candidate) -> None:
        if np.array_equal(new.squares.places, self.best.places):
            self.current.tries += 1
        elif np.array_equal(new.squares.colours, self.best.colours):
            new.tries = _KEPT_BY_A_MOVE * self.current.tries
        place = int(new.squares.places[0])
        old = self._by_place.setdefault(place, new)
        if new.loss > old.loss:
            new.tries, self._by_place[place] = old.tries, new
        self.current = max(self._by_place.values(), key=self._hoped_gain)

    def _hoped_gain(self, each: Candidate) -> float:
        unrefined = math.exp(-each.tries / (_TRIES_A_VALUE * each.squares.colours.size))
        gain = each.loss - self._clean_loss
        return gain + _HOPE * unrefined * abs(gain)


def earliness(query: int) -> float:
    return _EARLY / (_EARLY + query)
