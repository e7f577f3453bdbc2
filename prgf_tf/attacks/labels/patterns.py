"""Random directions of the kinds that classifiers respond to."""

import numpy as np
from scipy import fft

from prgf_tf.attacks.priors.grid import grid_for
from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.priors.waves import LONG, Waves, salience_of
from prgf_tf.core.problem import Problem

_FINE, _SMOOTH = (0.35, 1.5), (0.2, 2.0)  # the corner frequency, and the fall-off beyond it
_IGNORED_BELOW, _LEAST_SHARE = 0.25, 0.2  # an ordinary model hardly sees the longest waves


class Patterns:
    """Ordinary models respond most to fine ones, and robust models to smooth ones."""

    def __init__(self, problem: Problem) -> None:
        self._grid = grid = grid_for(problem.plan.shape)
        clean, self._rng = problem.ball.image, problem.rng
        self._salience = salience_of(grid.shrink(clean, grid.whole))
        self._waves = Waves(grid, self._salience, self._rng)
        down, across = (np.arange(cells) / cells for cells in grid.shape[1:])
        frequency = np.hypot(down[:, None], across)
        colours = np.sqrt(grid.colour_levels)[:, None, None]
        fine, smooth = (
            colours * (1 + (frequency / corner) ** 2) ** (-fall_off / 2)
            for corner, fall_off in (_FINE, _SMOOTH)
        )
        fine *= np.minimum(1, frequency / _IGNORED_BELOW + _LEAST_SHARE)
        self._amplitudes = {False: fine.astype(np.float32), True: smooth.astype(np.float32)}

    def noise(self, is_smooth: bool) -> np.ndarray:
        grid = self._grid
        spectrum = self._amplitudes[is_smooth] * self._rng.standard_normal(grid.shape, np.float32)
        planes = fft.idctn(spectrum, axes=(1, 2), norm="ortho").reshape(grid.channels, -1)
        return self._flat((grid.colours.T @ planes).reshape(grid.shape) * self._salience)

    def any(self, turn: int) -> tuple[np.ndarray, bool]:
        """Each kind in its turn, and whether it is a smooth one."""
        if turn % 2:
            band = self._waves.choose()
            return self._flat(self._waves.draw(band)), band[0] == LONG
        return self.noise(turn % 4 == 2), turn % 4 == 2

    def _flat(self, picture: np.ndarray) -> np.ndarray:
        return unit(self._grid.enlarge(picture, self._grid.whole).ravel().astype(np.float32))
