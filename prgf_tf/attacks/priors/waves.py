"""Plane waves in bands of length and colour, and which of the bands pay."""

import math

import numpy as np
from scipy import ndimage

from prgf_tf.attacks.priors.grid import Grid

LONG, MEDIUM, SHORT = range(3)
_FREQUENCIES = ((0.03, 0.25), (0.25, 0.7), (0.7, 1.2))  # 1 is the highest that the grid holds
_PREFERENCE, _FORGETTING, _PRIOR_TRIES = 1.5, 0.99, 3

Band = tuple[int, bool]  # the length, and whether it is in colour


def salience_of(picture: np.ndarray) -> np.ndarray:
    """Classifiers look at edges, and at the middle of the picture."""
    slopes = [ndimage.sobel(plane, axis) for plane in picture for axis in (0, 1)]
    edges = ndimage.gaussian_filter(
        np.sqrt(np.square(slopes).sum(axis=0)), np.divide(picture.shape[1:], 24)
    )
    down, across = (
        np.sin(np.pi * ((np.arange(n) + 0.5) / n + 1 / 16) / 1.125) for n in edges.shape
    )
    salience = np.sqrt(0.3 + edges / (edges.mean() + 1e-12)) * np.outer(down, across)
    return (salience / salience.mean()).astype(np.float32)


class Waves:
    def __init__(self, grid: Grid, salience: np.ndarray, rng: np.random.Generator) -> None:
        self._grid, self._salience, self._rng = grid, salience, rng
        self._places = [np.arange(cells, dtype=np.float32) * math.pi for cells in grid.shape[1:]]
        colours = (False, True) if grid.channels > 1 else (False,)
        self.bands: list[Band] = [(length, c) for c in colours for length in (LONG, MEDIUM, SHORT)]
        self._odds = np.ones(len(self.bands))
        self._gains, self._tries = np.zeros((2, len(self.bands)))

    def draw(self, band: Band) -> np.ndarray:
        """A picture of unit length."""
        (low, high), (size, angle, phase, hue) = _FREQUENCIES[band[0]], self._rng.random(4).tolist()
        frequency = low + size * (high - low)
        down, across = (
            min(max(frequency * turn(math.pi * angle), -1), 1) for turn in (math.sin, math.cos)
        )
        rows = self._places[0] * down + 2 * math.pi * phase
        wave = np.cos(rows[:, None] + self._places[1] * across) * self._salience
        colour = self._colour(hue) if band[1] else self._grid.colours[0]
        return (colour / math.sqrt(np.vdot(wave, wave) + 1e-20))[:, None, None] * wave

    def _colour(self, hue: float) -> np.ndarray:
        """Returns a difference between the channels, of unit length."""
        differences = self._grid.colours[1:]
        if len(differences) == 2:
            first, second = differences
            return math.cos(math.pi * hue) * first + math.sin(math.pi * hue) * second
        weights = self._rng.standard_normal(len(differences), np.float32)
        return weights @ differences / np.linalg.norm(weights)

    def start_from(self, responses: dict[Band, float]) -> None:
        strongest = max(responses.values())
        if strongest:
            self._odds = (
                np.array([responses[b] for b in self.bands]) / strongest
            ) ** _PREFERENCE + 0.01

    def choose(self) -> Band:
        usual = self._gains.sum() / (self._tries.sum() + 1e-9) + 1e-30
        record = (self._gains / usual + _PRIOR_TRIES) / (self._tries + _PRIOR_TRIES)
        odds = (self._odds * record**2).cumsum()
        return self.bands[int(odds.searchsorted(self._rng.random() * odds[-1]))]

    def reward(self, band: Band, gain: float) -> None:
        self._gains *= _FORGETTING
        self._tries *= _FORGETTING
        index = self.bands.index(band)
        self._gains[index] += max(gain, 0)
        self._tries[index] += 1

    def by_atom(self) -> np.ndarray:
        """The first odds of the band that each atom of a block lies in."""
        grid = self._grid
        frequencies = np.hypot(grid.rows.frequencies[:, None], grid.columns.frequencies)
        middles = np.mean(_FREQUENCIES, axis=1)
        odds = np.log(self._odds.reshape(-1, 3))
        return np.ravel(
            [np.interp(frequencies, middles, odds[min(c, 1)]) for c in range(grid.channels)]
        )
