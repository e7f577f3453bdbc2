"""Draws random plane waves as perturbations, and learns which kind moves the target most.

Waves fall into bands by their wavelength, and by whether they change brightness or colour. Each
wave is strongest where a classifier is likely to look.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from prgf_tf.attacks.priors.dct_grid import DctGrid

# These are the wavelengths, which index `_FREQUENCY_RANGES`.
LONG = 0
MEDIUM = 1
SHORT = 2
# A frequency of 1 is the highest that the grid can hold along one axis.
_FREQUENCY_RANGES = (
    (0.03, 0.25),
    (0.25, 0.7),
    (0.7, 1.2),
)

_RESPONSE_EXPONENT = 1.5  # above 1, it favours the bands with the strongest first response
_MIN_PRIOR_WEIGHT = 0.01  # keeps a band in use even if it first had no effect
_REWARD_DECAY = 0.99  # older gains fade by this factor, so that the choice can change
_PSEUDO_TRIES = 3  # each band starts with so many average tries, so that luck counts for little

_EDGE_BLUR_DIVISOR = 24  # edges are blurred over the side divided by this
_FLAT_AREA_WEIGHT = 0.3  # what an area without edges still gets, where the mean edge adds 1
_BORDER_MARGIN = 1 / 16  # the taper reaches zero this share of the side beyond the border


class WaveBand(NamedTuple):
    """Names a kind of wave."""

    wavelength: int  # LONG, MEDIUM or SHORT
    is_coloured: bool  # whether it changes the differences between channels, and not brightness


def salience_map(cells: np.ndarray) -> np.ndarray:
    """Guesses where a classifier looks: at edges, and at the middle of the image.

    `cells` is C×rows×columns. The result is rows×columns, and its mean is 1.
    """
    slopes = [ndimage.sobel(plane, axis) for plane in cells for axis in (0, 1)]
    edges = np.sqrt(np.square(slopes).sum(axis=0))
    edges = ndimage.gaussian_filter(edges, np.divide(cells.shape[1:], _EDGE_BLUR_DIVISOR))
    rows, columns = edges.shape
    centrality = np.outer(_sine_taper(rows), _sine_taper(columns))
    salience = np.sqrt(_FLAT_AREA_WEIGHT + edges / (edges.mean() + 1e-12)) * centrality
    return (salience / salience.mean()).astype(np.float32)


def _sine_taper(length: int) -> np.ndarray:
    """Returns weights that peak in the middle, and are small but not zero at the ends."""
    positions = (np.arange(length) + 0.5) / length
    return np.sin(np.pi * (positions + _BORDER_MARGIN) / (1 + 2 * _BORDER_MARGIN))


class WaveSampler:
    """Draws waves on a grid, and chooses their bands by the gains that those have brought."""

    def __init__(self, grid: DctGrid, salience: np.ndarray, rng: np.random.Generator) -> None:
        self._grid = grid
        self._salience = salience
        self._rng = rng
        # These are the phases of the rows and columns at a frequency of 1.
        self._row_phases = np.arange(grid.rows.cells, dtype=np.float32) * math.pi
        self._column_phases = np.arange(grid.columns.cells, dtype=np.float32) * math.pi

        wavelengths = (LONG, MEDIUM, SHORT)
        self.bands = [WaveBand(wavelength, is_coloured=False) for wavelength in wavelengths]
        if grid.channels > 1:
            self.bands += [WaveBand(wavelength, is_coloured=True) for wavelength in wavelengths]
        self._prior_weights = np.ones(len(self.bands))
        self._gains = np.zeros(len(self.bands))
        self._tries = np.zeros(len(self.bands))

    def draw(self, band: WaveBand) -> np.ndarray:
        """Returns a random wave of that band as C×rows×columns cells, with unit ℓ2 length."""
        # All four are uniform in [0, 1).
        position_in_band, angle, phase, hue = self._rng.random(4).tolist()
        lowest, highest = _FREQUENCY_RANGES[band.wavelength]
        frequency = lowest + position_in_band * (highest - lowest)
        vertical = min(max(frequency * math.sin(math.pi * angle), -1), 1)
        horizontal = min(max(frequency * math.cos(math.pi * angle), -1), 1)

        row_phases = self._row_phases * vertical + 2 * math.pi * phase
        wave = np.cos(row_phases[:, None] + self._column_phases * horizontal) * self._salience
        colour = self._colour_difference(hue) if band.is_coloured else self._grid.colour_basis[0]
        length = math.sqrt(np.vdot(wave, wave) + 1e-20)
        return (colour / length)[:, None, None] * wave

    def _colour_difference(self, hue: float) -> np.ndarray:
        """Returns a unit difference between channels: that of `hue` in RGB, else a random one."""
        differences = self._grid.colour_basis[1:]
        if len(differences) == 2:
            first, second = differences
            return math.cos(math.pi * hue) * first + math.sin(math.pi * hue) * second
        weights = self._rng.standard_normal(len(differences), np.float32)
        return weights @ differences / np.linalg.norm(weights)

    def set_prior(self, responses: dict[WaveBand, float]) -> None:
        """Weighs the bands by how strongly the target has responded to each."""
        strongest = max(responses.values())
        if strongest:
            relative = np.array([responses[band] for band in self.bands]) / strongest
            self._prior_weights = relative**_RESPONSE_EXPONENT + _MIN_PRIOR_WEIGHT

    def choose_band(self) -> WaveBand:
        """Draws a band, by its prior weight times the square of its relative gain per try."""
        mean_gain = self._gains.sum() / (self._tries.sum() + 1e-9) + 1e-30
        relative_gains = (self._gains / mean_gain + _PSEUDO_TRIES) / (self._tries + _PSEUDO_TRIES)
        cumulative = (self._prior_weights * relative_gains**2).cumsum()
        return self.bands[int(cumulative.searchsorted(self._rng.random() * cumulative[-1]))]

    def record_gain(self, band: WaveBand, gain: float) -> None:
        """Notes what a wave of this band has gained. A loss counts as no gain."""
        self._gains *= _REWARD_DECAY
        self._tries *= _REWARD_DECAY
        index = self.bands.index(band)
        self._gains[index] += max(gain, 0)
        self._tries[index] += 1

    def log_prior_by_atom(self) -> np.ndarray:
        """Interpolates the logarithm of the bands' prior weights at each atom of a grid's block."""
        frequencies = self._grid.atom_frequencies()
        band_centres = np.mean(_FREQUENCY_RANGES, axis=1)
        # The first row is for brightness, and the second for all colour differences.
        log_weights = np.log(self._prior_weights.reshape(-1, len(_FREQUENCY_RANGES)))
        by_colour = [
            np.interp(frequencies, band_centres, log_weights[min(colour, 1)])
            for colour in range(self._grid.channels)
        ]
        return np.ravel(by_colour)
