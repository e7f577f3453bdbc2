"""Draws the random directions of `prgf_label`, from the patterns that classifiers respond to.

Ordinary models respond most to fine patterns, and robust models to smooth ones.
"""

import numpy as np
from scipy import fft

from prgf_tf.attacks.priors.dct_grid import DctGrid, grid_for
from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.priors.waves import LONG, WaveSampler, salience_map
from prgf_tf.core.problem import Problem

# The noise's power is (1 + (frequency / corner)²)^-exponent, where the highest frequency is 1.
_FINE_CORNER_FREQUENCY = 0.35
_FINE_FALL_OFF_EXPONENT = 1.5
_SMOOTH_CORNER_FREQUENCY = 0.2
_SMOOTH_FALL_OFF_EXPONENT = 2.0
# An ordinary model hardly sees the longest waves, so fine noise has less of them.
_FINE_LOW_CUT_FREQUENCY = 0.25  # the amplitude is reduced on a linear ramp of this width
_FINE_LOW_CUT_FLOOR = 0.2  # the share that is left at frequency 0


class PatternSampler:
    """Draws flat unit directions that are strongest in the salient parts of the clean image."""

    def __init__(self, problem: Problem) -> None:
        grid = grid_for(problem.plan.shape)
        self._grid = grid
        self._rng = problem.rng
        self._salience = salience_map(grid.shrink(problem.ball.image, grid.whole))
        self._waves = WaveSampler(grid, self._salience, self._rng)

        frequencies = _radial_frequencies(grid)
        fine = _amplitudes(grid, frequencies, _FINE_CORNER_FREQUENCY, _FINE_FALL_OFF_EXPONENT)
        fine *= np.minimum(1, frequencies / _FINE_LOW_CUT_FREQUENCY + _FINE_LOW_CUT_FLOOR)
        smooth = _amplitudes(grid, frequencies, _SMOOTH_CORNER_FREQUENCY, _SMOOTH_FALL_OFF_EXPONENT)
        self._fine_amplitudes = fine.astype(np.float32)
        self._smooth_amplitudes = smooth.astype(np.float32)

    def draw_noise(self, is_smooth: bool) -> np.ndarray:
        """Returns Gaussian noise with the smooth spectrum, or else with the fine one."""
        grid = self._grid
        amplitudes = self._smooth_amplitudes if is_smooth else self._fine_amplitudes
        spectrum = amplitudes * self._rng.standard_normal(grid.shape, np.float32)
        planes = fft.idctn(spectrum, axes=(1, 2), norm="ortho").reshape(grid.channels, -1)
        cells = (grid.colour_basis.T @ planes).reshape(grid.shape)
        return self._to_direction(cells * self._salience)

    def draw_in_rotation(self, index: int) -> tuple[np.ndarray, bool]:
        """Returns a direction, and whether it is smooth.

        As `index` counts up, the kinds take turns: fine noise, a wave, smooth noise, a wave.
        """
        if index % 2 == 1:
            band = self._waves.choose_band()
            return self._to_direction(self._waves.draw(band)), band.wavelength == LONG
        is_smooth = index % 4 == 2
        return self.draw_noise(is_smooth), is_smooth

    def _to_direction(self, cells: np.ndarray) -> np.ndarray:
        """Enlarges C×rows×columns cells to a flat image of unit length."""
        return unit(self._grid.enlarge(cells, self._grid.whole).ravel().astype(np.float32))


def _radial_frequencies(grid: DctGrid) -> np.ndarray:
    """Returns the frequency of each cosine over the whole grid, as rows×columns."""
    _, rows, columns = grid.shape
    return np.hypot((np.arange(rows) / rows)[:, None], np.arange(columns) / columns)


def _amplitudes(
    grid: DctGrid, frequencies: np.ndarray, corner_frequency: float, fall_off_exponent: float
) -> np.ndarray:
    """Returns the noise's standard deviation for each colour and cosine, as C×rows×columns."""
    by_colour = np.sqrt(grid.colour_variances)[:, None, None]
    return by_colour * (1 + (frequencies / corner_frequency) ** 2) ** (-fall_off_exponent / 2)
