"""A Gaussian belief about the gradient of each leading class, which every query updates.

Its covariance is diagonal in the grid's basis: a level for the block, times a level for the atom's
frequency and colour, times the share that no query has measured yet. Both levels are learned.
"""

import math

import numpy as np

from prgf_tf.attacks.priors.grid import Grid
from prgf_tf.attacks.priors.waves import salience_of

_CORNER_FREQUENCY, _FALL_OFF = 0.35, 1.5
_BLOCK_RATE, _ATOM_RATE = 0.2, 0.3
_GAIN = 0.8  # of a surprise; the rest is put down to curvature
_AGEING = 0.05  # of what was measured is unknown again after a move as long as the radius
_FRESH_HINT = 0.15
_EVERYWHERE = slice(None)


class Belief:
    def __init__(self, grid: Grid, image: np.ndarray, classes: int, smooth: bool = True) -> None:
        self._grid = grid
        self.salience = salience_of(grid.shrink(image, grid.whole))
        by_block = self.salience.reshape(grid.rows.blocks, grid.rows.side, grid.columns.blocks, -1)
        self._block_levels = np.log(np.square(by_block).mean(axis=(1, 3))).ravel()
        self._atom_levels = _usual_spectrum(grid) * np.float32(smooth)
        self._near_blocks = np.kron(
            *(_nearness(np.arange(a.blocks), 0.7) for a in (grid.rows, grid.columns))
        )
        self._near_rows, self._near_columns = (
            _nearness(a.frequencies, 0.08) for a in (grid.rows, grid.columns)
        )
        self._near_colours = _near_colours(grid.channels)
        self._unknown = np.ones((grid.blocks, len(self._atom_levels)), np.float32)
        self._measured = np.zeros((classes, *self._unknown.shape), np.float32)
        self._hint: np.ndarray | None = None  # the surrogates' gradients, less what is measured
        self._fit = np.zeros(3)  # running sums of hint², hint * surprise and surprise²
        self._visits = np.zeros(grid.blocks, np.float32)
        self._block_errors, self._atom_errors = 0 * self._block_levels, 0 * self._atom_levels
        self._queries, self._log_scale, self.hints = 0, 0.0, 0
        self.revise()

    @property
    def error(self) -> float:
        """The length of what is not known of a gradient."""
        return math.sqrt(math.exp(self._log_scale) * np.vdot(self._prior, self._unknown))

    @property
    def hint_weight(self) -> float:
        return max(0.0, self._fit[1] / self._fit[0]) if self._fit[0] else 0.0

    @property
    def hint_correlation(self) -> float:
        return self._fit[1] / math.sqrt(self._fit[0] * self._fit[2] + 1e-300)

    def variances(self, emphasis: float = 0.0) -> np.ndarray:
        """With `emphasis`, the blocks' levels count for less."""
        variances = self._prior * self._unknown
        return (
            variances * np.exp(-emphasis * self._block_levels)[:, None] if emphasis else variances
        )

    def mean(self, weights: np.ndarray) -> np.ndarray:
        """The spectrum of the gradient of `weights · leads`."""
        weights, rows = weights.astype(np.float32), len(weights)
        mean = weights @ self._measured.reshape(rows, -1)
        if self._hint is not None and (hint_weight := self.hint_weight):
            mean += (np.float32(hint_weight) * weights) @ self._hint.reshape(rows, -1)
        return mean.reshape(self._unknown.shape)

    def learn(self, move: np.ndarray, change: np.ndarray, blocks: slice = _EVERYWHERE) -> None:
        """A Kalman update from the `change` of each lead under `move`, a spectrum of `blocks`."""
        rows, unknown = len(change), self._unknown[blocks]
        direction = self._prior[blocks] * unknown * move
        shares = direction * move
        if not (variance := float(shares.sum())):
            return
        shares /= variance
        direction *= _GAIN / variance
        measured = self._measured[:, blocks]
        surprise = change - measured.reshape(rows, -1) @ move.ravel()
        measured += surprise.astype(np.float32)[:, None, None] * direction
        if self._hint is not None:
            hint = self._hint[:, blocks]
            hinted = hint.reshape(rows, -1) @ move.ravel()
            hint -= hinted[:, None, None] * direction
            sums = np.array([hinted @ hinted, hinted @ surprise, surprise @ surprise]) / variance
            surprise = surprise - self.hint_weight * hinted
            self._fit = 0.99 * self._fit + sums
        unknown *= np.maximum(1 - shares, 1e-3)
        if size := float(surprise @ surprise) / rows:
            self._note_error(math.log(size / variance), shares, blocks)

    def _note_error(self, log_size: float, shares: np.ndarray, blocks: slice) -> None:
        """Where surprises are larger than expected, the levels rise."""
        self._queries += 1
        self._log_scale += (log_size - self._log_scale) * max(1 / self._queries, 0.03)
        error = min(max(log_size - self._log_scale, -3), 3)
        by_block = shares.sum(axis=1)
        self._visits[blocks] += by_block
        self._block_errors[blocks] += error * by_block
        self._atom_errors += error * shares.sum(axis=0)

    def revise(self) -> None:
        """Applies the errors noted so far to the levels, and to those of their neighbours."""
        rates = _BLOCK_RATE / (1 + self._visits / 4) ** 0.7
        self._block_levels += rates * (self._near_blocks @ self._block_errors)
        errors = (
            self._near_rows @ self._atom_errors.reshape(self._grid.block_shape) @ self._near_columns
        )
        errors = self._near_colours @ errors.reshape(self._grid.channels, -1)
        self._atom_levels += _ATOM_RATE / (1 + self._queries / 20) ** 0.7 * errors.ravel()
        self._block_errors[:], self._atom_errors[:] = 0, 0
        for levels in (self._block_levels, self._atom_levels):
            np.clip(levels, -12, 12, out=levels)
        self._prior = np.exp(self._block_levels)[:, None] * np.exp(self._atom_levels)

    def expect(self, atom_levels: np.ndarray) -> None:
        """Takes measured levels, as logarithms, in place of the usual ones."""
        self._atom_levels = atom_levels.astype(np.float32)
        self.revise()

    def age(self, squared_distance: float) -> None:
        self._unknown += (1 - self._unknown) * min(1.0, _AGEING * squared_distance)

    def take_hint(self, spectra: np.ndarray) -> None:
        """The surrogates' gradient of each lead. How far it holds is learned from the queries."""
        self.hints += 1
        fresh = spectra * (1 - _GAIN * (1 - self._unknown))
        weight = max(1 / self.hints, _FRESH_HINT)  # each is of one view, so they are averaged
        self._hint = fresh if self._hint is None else self._hint + weight * (fresh - self._hint)

    def forget(self, row: int | slice) -> None:
        self._measured[row] = 0
        if self._hint is not None:
            self._hint[row] = 0


def _usual_spectrum(grid: Grid) -> np.ndarray:
    frequency = np.hypot(grid.rows.frequencies[:, None], grid.columns.frequencies)
    levels = -_FALL_OFF * np.log1p(np.square(frequency / _CORNER_FREQUENCY))
    return np.ravel([levels + math.log(c) for c in grid.colour_levels]).astype("f")


def _near_colours(channels: int) -> np.ndarray:
    """Returns how much each colour's level learns from each other's. The first is brightness."""
    nearness = np.full((channels, channels), 0.7, np.float32)
    nearness[0, :] = nearness[:, 0] = 0.3
    np.fill_diagonal(nearness, 1)
    return nearness


def _nearness(places: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-np.square(places[:, None] - places) / width).astype(np.float32)
