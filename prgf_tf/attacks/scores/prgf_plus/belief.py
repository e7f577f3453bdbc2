"""Estimates the target's gradients for `prgf_plus`, by a Kalman update after every query.

The gradient of each tracked class's margin is believed to be Gaussian, with a covariance that is
diagonal in the grid's cosine basis. So an update is one pass over the grid, and nothing grows with
the number of queries.
"""

import math

import numpy as np

from prgf_tf.attacks.priors.dct_grid import DctGrid
from prgf_tf.attacks.priors.waves import salience_map

# The prior favours smooth gradients: an atom's variance is (1 + (frequency / corner)²)^-exponent.
_CORNER_FREQUENCY = 0.35
_FALL_OFF_EXPONENT = 1.5

_KALMAN_GAIN = 0.8  # the share of a residual that is believed; the rest is put down to curvature
_MIN_UNMEASURED_FACTOR = 1e-3  # no single query makes a coefficient certain
_FORGETTING_RATE = 0.05  # the share that is unknown again after a move as long as the radius

_MIN_NEW_HINT_WEIGHT = 0.15  # a new hint counts at least this much, so the mean stays current
_HINT_FIT_DECAY = 0.99  # older queries count less in the fit of the hint's weight

# The prior variances are learned from residuals that are larger or smaller than expected.
_MIN_SCALE_RATE = 0.03  # the overall scale is a running mean, which never adapts slower than this
_MAX_LOG_ERROR = 3  # limits what a single outlier can change
_BLOCK_RATE = 0.2  # the first learning rate of a block's variance
_BLOCK_RATE_VISITS = 4  # it decays on the scale of so many queries in that block
_ATOM_RATE = 0.3  # the first learning rate of an atom's variance
_ATOM_RATE_QUERIES = 20  # it decays on the scale of so many queries
_RATE_DECAY_EXPONENT = 0.7
_MAX_LOG_VARIANCE = 12  # this bound on both sides keeps products well within float32

# Neighbours share what they learn. Widths are those of `_similarity`.
_BLOCK_SIMILARITY_WIDTH = 0.7
_FREQUENCY_SIMILARITY_WIDTH = 0.08
_COLOUR_SIMILARITY = 0.7  # between two colour differences
_BRIGHTNESS_SIMILARITY = 0.3  # between brightness and a colour difference

_ALL_BLOCKS = slice(None)


class GradientBelief:
    """Holds a Gaussian posterior over the gradients of several margins.

    Gradients and moves are spectra of the grid, which are blocks×atoms. All classes share one
    covariance. A coefficient's variance is the product of a learned level for its block, a learned
    level for its atom, and the share of it that no query has measured yet.

    The surrogates' gradients may be added as a hint, whose weight is fitted to the replies.

    Attributes:
        salience: The rows×columns map of where a classifier is likely to look.
        hint_count: The number of hints that have been added.
    """

    def __init__(self, grid: DctGrid, image: np.ndarray, classes: int, smooth: bool = True) -> None:
        """Starts from a prior that favours the salient parts of the clean H×W×C `image`.

        `classes` is the number of margins. With `smooth`, the prior also favours low frequencies
        and brightness.
        """
        self._grid = grid
        self.salience = salience_map(grid.shrink(image, grid.whole))
        self._block_log_variances = _block_log_variances(grid, self.salience)
        if smooth:
            self._atom_log_variances = _smooth_log_variances(grid)
        else:
            self._atom_log_variances = np.zeros(math.prod(grid.block_shape), np.float32)
        self._log_scale = 0.0  # the mean log-ratio of squared residuals to their predictions

        spectrum_shape = (grid.blocks, len(self._atom_log_variances))
        self._unmeasured = np.ones(spectrum_shape, np.float32)
        self._means = np.zeros((classes, *spectrum_shape), np.float32)  # without the hint

        self._hint: np.ndarray | None = None  # the surrogates' gradients, less what is measured
        self._hint_sums = np.zeros(3)  # running sums of hint², hint × residual and residual²
        self.hint_count = 0

        # Errors are collected here until `update_prior` applies them.
        self._block_errors = np.zeros_like(self._block_log_variances)
        self._atom_errors = np.zeros_like(self._atom_log_variances)
        self._block_visits = np.zeros(grid.blocks, np.float32)
        self._queries = 0

        self._block_similarity = np.kron(
            _similarity(np.arange(grid.rows.blocks), _BLOCK_SIMILARITY_WIDTH),
            _similarity(np.arange(grid.columns.blocks), _BLOCK_SIMILARITY_WIDTH),
        )
        self._row_similarity = _similarity(grid.rows.frequencies, _FREQUENCY_SIMILARITY_WIDTH)
        self._column_similarity = _similarity(grid.columns.frequencies, _FREQUENCY_SIMILARITY_WIDTH)
        self._colour_similarity = _colour_similarity(grid.channels)
        self.update_prior()

    def mean(self, weights: np.ndarray) -> np.ndarray:
        """Returns the expected gradient of `weights · margins`, as a spectrum."""
        weights = weights.astype(np.float32)
        classes = len(weights)
        mean = weights @ self._means.reshape(classes, -1)
        hint_weight = self._hint_weight
        if self._hint is not None and hint_weight > 0:
            mean += (np.float32(hint_weight) * weights) @ self._hint.reshape(classes, -1)
        return mean.reshape(self._unmeasured.shape)

    def variances(self, evenness: float = 0.0) -> np.ndarray:
        """Returns each coefficient's posterior variance, up to a common factor, as a spectrum.

        As `evenness` goes from 0 to 1, the differences between the blocks' levels are removed.
        """
        variances = self._prior_variances * self._unmeasured
        if evenness:
            return variances * np.exp(-evenness * self._block_log_variances)[:, None]
        return variances

    @property
    def uncertainty(self) -> float:
        """The expected length of the unknown part of a gradient."""
        total_variance = np.vdot(self._prior_variances, self._unmeasured)
        return math.sqrt(math.exp(self._log_scale) * total_variance)

    def learn(
        self, move: np.ndarray, margin_changes: np.ndarray, blocks: slice = _ALL_BLOCKS
    ) -> None:
        """Makes a Kalman update from one query.

        Args:
            move: The spectrum of the change to the image, for the given blocks only.
            margin_changes: How much each class's margin changed under that move.
            blocks: The blocks that the move touches.
        """
        classes = len(margin_changes)
        unmeasured = self._unmeasured[blocks]  # this and `means` are views, and change in place
        gain = self._prior_variances[blocks] * unmeasured * move
        variance_shares = gain * move
        predicted_variance = float(variance_shares.sum())
        if predicted_variance == 0:
            return
        variance_shares /= predicted_variance
        gain *= _KALMAN_GAIN / predicted_variance

        means = self._means[:, blocks]
        residuals = margin_changes - means.reshape(classes, -1) @ move.ravel()
        means += residuals.astype(np.float32)[:, None, None] * gain
        if self._hint is not None:
            hint = self._hint[:, blocks]
            hinted_changes = hint.reshape(classes, -1) @ move.ravel()
            hint -= hinted_changes[:, None, None] * gain
            residuals = self._fit_hint(hinted_changes, residuals, predicted_variance)
        unmeasured *= np.maximum(1 - variance_shares, _MIN_UNMEASURED_FACTOR)

        mean_square = float(residuals @ residuals) / classes
        if mean_square != 0:
            self._record_error(math.log(mean_square / predicted_variance), variance_shares, blocks)

    def forget_after_move(self, squared_distance: float) -> None:
        """Makes the belief less certain after a move, whose length is in units of the radius."""
        forgotten_share = min(1.0, _FORGETTING_RATE * squared_distance)
        self._unmeasured += (1 - self._unmeasured) * forgotten_share

    def reset_classes(self, index: int | slice) -> None:
        """Sets the expected gradient of one tracked class, or of several, back to zero."""
        self._means[index] = 0
        if self._hint is not None:
            self._hint[index] = 0

    # The surrogates' hint.

    def add_hint(self, spectra: np.ndarray) -> None:
        """Takes in the surrogates' gradient of each margin, as classes×blocks×atoms."""
        self.hint_count += 1
        new_hint = spectra * (1 - _KALMAN_GAIN * (1 - self._unmeasured))
        if self._hint is None:
            self._hint = new_hint
        else:
            # Each hint comes from a single random view, so they are averaged.
            weight = max(1 / self.hint_count, _MIN_NEW_HINT_WEIGHT)
            self._hint = self._hint + weight * (new_hint - self._hint)

    @property
    def hint_correlation(self) -> float:
        """The correlation between the hint's predictions and the residuals; 0 without a hint."""
        hint_squares, products, residual_squares = self._hint_sums
        return products / math.sqrt(hint_squares * residual_squares + 1e-300)

    @property
    def _hint_weight(self) -> float:
        """The least-squares weight of the hint, or 0 if that would be negative."""
        hint_squares, products, _ = self._hint_sums
        if hint_squares == 0:
            return 0.0
        return max(0.0, products / hint_squares)

    def _fit_hint(
        self, hinted_changes: np.ndarray, residuals: np.ndarray, predicted_variance: float
    ) -> np.ndarray:
        """Adds a query to the hint's fit, and returns what the earlier fit left unexplained."""
        unexplained = residuals - self._hint_weight * hinted_changes
        sums = np.array(
            [hinted_changes @ hinted_changes, hinted_changes @ residuals, residuals @ residuals]
        )
        self._hint_sums = _HINT_FIT_DECAY * self._hint_sums + sums / predicted_variance
        return unexplained

    # Learning the prior variances.

    def _record_error(self, log_ratio: float, variance_shares: np.ndarray, blocks: slice) -> None:
        """Charges an unusually large or small residual to the blocks and atoms of its move.

        `log_ratio` is the logarithm of the squared residual over its predicted variance.
        """
        self._queries += 1
        self._log_scale += (log_ratio - self._log_scale) * max(1 / self._queries, _MIN_SCALE_RATE)
        error = min(max(log_ratio - self._log_scale, -_MAX_LOG_ERROR), _MAX_LOG_ERROR)
        block_shares = variance_shares.sum(axis=1)
        self._block_visits[blocks] += block_shares
        self._block_errors[blocks] += error * block_shares
        self._atom_errors += error * variance_shares.sum(axis=0)

    def update_prior(self) -> None:
        """Applies the recorded errors to the variances of their blocks, atoms and neighbours."""
        block_decay = (1 + self._block_visits / _BLOCK_RATE_VISITS) ** _RATE_DECAY_EXPONENT
        block_errors = self._block_similarity @ self._block_errors
        self._block_log_variances += _BLOCK_RATE / block_decay * block_errors

        atom_decay = (1 + self._queries / _ATOM_RATE_QUERIES) ** _RATE_DECAY_EXPONENT
        atom_errors = self._atom_errors.reshape(self._grid.block_shape)
        atom_errors = self._row_similarity @ atom_errors @ self._column_similarity
        atom_errors = self._colour_similarity @ atom_errors.reshape(self._grid.channels, -1)
        self._atom_log_variances += _ATOM_RATE / atom_decay * atom_errors.ravel()

        self._block_errors[:] = 0
        self._atom_errors[:] = 0
        for log_variances in (self._block_log_variances, self._atom_log_variances):
            np.clip(log_variances, -_MAX_LOG_VARIANCE, _MAX_LOG_VARIANCE, out=log_variances)
        block_variances = np.exp(self._block_log_variances)
        self._prior_variances = block_variances[:, None] * np.exp(self._atom_log_variances)

    def set_atom_prior(self, log_variances: np.ndarray) -> None:
        """Replaces the atoms' prior variances by measured ones, given as logarithms."""
        self._atom_log_variances = log_variances.astype(np.float32)
        self.update_prior()


def _block_log_variances(grid: DctGrid, salience: np.ndarray) -> np.ndarray:
    """Returns the logarithm of each block's mean squared salience."""
    by_block = salience.reshape(grid.rows.blocks, grid.rows.block_side, grid.columns.blocks, -1)
    return np.log(np.square(by_block).mean(axis=(1, 3))).ravel()


def _smooth_log_variances(grid: DctGrid) -> np.ndarray:
    """Returns each atom's log-variance in a usual gradient, which is smooth and mostly grey."""
    relative_frequencies = grid.atom_frequencies() / _CORNER_FREQUENCY
    by_frequency = -_FALL_OFF_EXPONENT * np.log1p(np.square(relative_frequencies))
    by_colour = [by_frequency + math.log(variance) for variance in grid.colour_variances]
    return np.ravel(by_colour).astype(np.float32)


def _colour_similarity(channels: int) -> np.ndarray:
    """Returns how much each colour's variance learns from each other's. The first is brightness."""
    similarity = np.full((channels, channels), _COLOUR_SIMILARITY, np.float32)
    similarity[0, :] = similarity[:, 0] = _BRIGHTNESS_SIMILARITY
    np.fill_diagonal(similarity, 1)
    return similarity


def _similarity(positions: np.ndarray, width: float) -> np.ndarray:
    """Returns exp(-distance² / width) for each pair of positions on a line."""
    return np.exp(-np.square(positions[:, None] - positions) / width).astype(np.float32)
