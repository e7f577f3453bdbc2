"""Painted squares on one image: a few pixels, or a patch."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.sparse_threat import SparseThreat, change_to_extremes, window_index, window_sums

_CONTRAST, _LEAST_CONTRAST = 3, 0.2  # a colour's chance is such a power of its distance, plus this
_LEAST_OVERLAP = 0.25  # with a mask, of the most that any place has


class Squares(NamedTuple):
    places: np.ndarray  # flat, among those of `window_sums`
    colours: np.ndarray  # N×side×side×C

    def only(self, chosen: np.ndarray) -> "Squares":
        return Squares(self.places[chosen], self.colours[chosen])

    def joined(self, *others: "Squares") -> "Squares":
        return Squares(*map(np.concatenate, zip(self, *others, strict=True)))


class Painter:
    """For one ε. Points and gradients are flat."""

    def __init__(self, problem: Problem, epsilon: float) -> None:
        threat = problem.plan.threat
        assert isinstance(threat, SparseThreat)
        self.clean, self.rng = problem.image, problem.rng
        count, self.side = threat.layout(epsilon, self.clean.shape[2])
        self._ball = replace(problem.ball, epsilon=epsilon)
        overlaps = window_sums(problem.mask.astype(np.float32), self.side)
        self._coordinates = np.indices(overlaps.shape).reshape(2, -1)
        self._is_possible = overlaps.ravel() > 0.5
        self.evenly = (overlaps * (overlaps > _LEAST_OVERLAP * overlaps.max())).ravel()  # weights
        self.count = min(count, int(self._is_possible.sum()))
        self.none = self._cut_from(self.clean, np.zeros(0, int))

    def paint(self, squares: Squares) -> np.ndarray:
        image = self.clean.copy()
        image[window_index(squares.places, self.side, image.shape)] = squares.colours
        return image.ravel()

    def allowed(self, squares: Squares) -> np.ndarray:
        """Painted, and within ε where the colours count too."""
        point = self.paint(squares)
        return point if self._ball.threat.kind == "squares" else self._ball.project_on_host(point)

    def worth(self, squares: Squares, gradient: np.ndarray) -> np.ndarray:
        """What each square adds, if the model were linear."""
        changes = squares.colours - self.under(self.clean, squares.places)
        return (changes * self.under(gradient, squares.places)).sum(axis=(1, 2, 3))

    def best_of(self, point: np.ndarray, gradient: np.ndarray) -> Squares:
        """What is worth most of a point's change, filled up along the gradient there."""
        point, gradient = (each.reshape(self.clean.shape) for each in (point, gradient))
        is_changed = (point != self.clean).any(axis=2, keepdims=True)
        changes = np.where(is_changed, point - self.clean, change_to_extremes(gradient, self.clean))
        worth = np.abs(np.vecdot(gradient, changes)) * np.where(is_changed[..., 0], 1, 1e-6)
        keys = np.where(self._is_possible, window_sums(worth, self.side).ravel(), -np.inf)
        places = np.argpartition(-keys, self.count - 1)[: self.count]
        return self._cut_from((self.clean + changes).clip(0, 1), places)

    def fresh(self, weights: np.ndarray, count: int, taken: np.ndarray) -> Squares:
        """At places drawn by their weights, in extreme colours. Those far from the image's do most.

        No two overlap, so there may be fewer.
        """
        keys = np.log(weights.clip(1e-30)) + self.rng.gumbel(size=len(weights))
        keys[~self._is_possible] = -np.inf
        places = self._highest_apart(keys, count, taken)
        clean = self.under(self.clean, places)
        up, down = ((room + _LEAST_CONTRAST) ** _CONTRAST for room in (1 - clean, clean))
        return Squares(places, (self.rng.random(clean.shape) * (up + down) < up).astype(np.float32))

    def stepped(self, squares: Squares, gradient: np.ndarray, length: float) -> Squares:
        """The values that are free to follow the gradient move by `length` on average."""
        slopes = self.under(gradient, squares.places).astype(np.float64)
        slopes *= np.where(slopes > 0, squares.colours < 1, squares.colours > 0)
        usual = np.abs(slopes).sum() / max(np.count_nonzero(slopes), 1)
        colours = squares.colours + length * slopes / max(usual, 1e-300)
        return Squares(squares.places, colours.clip(0, 1).astype(np.float32))

    def shifted(self, squares: Squares) -> Squares:
        """One of them moves a little."""
        index, places = self.rng.integers(len(squares.places)), squares.places.copy()
        is_near = self._is_possible & (self._distances(places[index]) <= 1 + self.side // 4)
        is_near[places] = False
        places[index] = self.rng.choice(np.flatnonzero(is_near)) if is_near.any() else places[index]
        return Squares(places, squares.colours)

    def recoloured(self, squares: Squares, share: float) -> Squares:
        """A square part of one of them, with that share of its area, takes another colour."""
        colours = squares.colours.copy()
        count, height, width, channels = colours.shape
        side = max(1, int(share**0.5 * min(height, width)))
        index, top, left = self.rng.integers([count, height - side + 1, width - side + 1])
        part = colours[index, top : top + side, left : left + side]
        colour = self.rng.integers(2, size=channels)
        part[:] = 1 - colour if (part == colour).all() else colour
        return Squares(squares.places, colours)

    def flipped(self, squares: Squares) -> Squares:
        """One value goes to the further end of its range."""
        colours = squares.colours.copy()
        index = self.rng.integers(colours.size)
        colours.flat[index] = colours.flat[index] < 0.5
        return Squares(squares.places, colours)

    def are_apart(self, places: np.ndarray) -> np.ndarray:
        """False for each that overlaps an earlier one."""
        if self.side == 1:
            return np.isin(np.arange(len(places)), np.unique(places, return_index=True)[1])
        where = self._coordinates[:, places]
        overlap = np.abs(where[:, :, None] - where[:, None]).max(axis=0) < self.side
        return ~np.tril(overlap, -1).any(axis=1)

    def _highest_apart(self, keys: np.ndarray, count: int, taken: np.ndarray) -> np.ndarray:
        if self.side == 1:
            keys[taken] = -np.inf
            best = np.argpartition(-keys, min(count, len(keys)) - 1)[:count]
            return best[np.isfinite(keys[best])]
        for place in taken:
            keys[self._distances(place) < self.side] = -np.inf
        places: list[int] = []
        while len(places) < count and np.isfinite(keys.max()):
            places.append(int(keys.argmax()))
            keys[self._distances(places[-1]) < self.side] = -np.inf
        return np.array(places, int)

    def _distances(self, place: int) -> np.ndarray:
        return np.abs(self._coordinates - self._coordinates[:, place, None]).max(axis=0)

    def under(self, values: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Returns the part of an image or a gradient that each square covers."""
        return values.reshape(self.clean.shape)[window_index(places, self.side, self.clean.shape)]

    def _cut_from(self, point: np.ndarray, places: np.ndarray) -> Squares:
        return Squares(places, self.under(point, places).astype(np.float32))
