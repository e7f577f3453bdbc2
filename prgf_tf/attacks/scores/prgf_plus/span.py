"""Infers which mix of the surrogates' recent gradients is the target's, from the recent queries.

This is Gaussian regression for the first stage of `prgf_plus`. It works on inner products, so a
step costs a few passes over the history and one small linear solve.
"""

import math

import numpy as np

HISTORY_LENGTH = 48  # the number of queries that are kept, and the number of gradients

# These describe the prior over the target's gradient, for surrogates that are fully trusted.
_EXPECTED_PRIOR_SLOPE = 0.6  # its mean along the surrogates' unit gradient
_SPAN_VARIANCE = 15.0  # the total variance of its coefficients in the span
_TRUST_FLOOR = 0.02  # leaves the span some variance where no surrogate is trusted
_SPLINE_VARIANCE = 0.4  # the variance of what neither slope nor curvature explains


class QueryHistory:
    """Keeps the recent queries and surrogate gradients in two ring buffers.

    A query is stored as its offset from the first one, in units of the radius. The inner products
    between offsets, and between offsets and gradients, are kept up to date as rows come in.
    """

    def __init__(self, dim: int, first_logits: np.ndarray) -> None:
        self._offsets = np.zeros((HISTORY_LENGTH, dim), np.float32)
        self._logits = np.tile(first_logits, (HISTORY_LENGTH, 1))
        self._span = np.zeros((HISTORY_LENGTH, dim), np.float32)
        self._gram = np.zeros((HISTORY_LENGTH, HISTORY_LENGTH))
        self._offsets_along_span = np.zeros((HISTORY_LENGTH, HISTORY_LENGTH))
        # These counts grow beyond the buffers' length, where a slice up to them takes all rows.
        self._query_count = 1  # the first query is at the origin
        self._gradient_count = 0
        self._current_row = 0  # the query at which the search is now

    def add_query(self, offset: np.ndarray, logits: np.ndarray, move_here: bool) -> None:
        """Stores a query in place of the oldest. With `move_here`, it becomes the current one."""
        if self._query_count % HISTORY_LENGTH == self._current_row:
            self._query_count += 1  # the current query is never overwritten
        row = self._query_count % HISTORY_LENGTH
        self._query_count += 1
        self._offsets[row] = offset
        self._logits[row] = logits
        used = slice(self._query_count)
        self._gram[row, used] = self._gram[used, row] = self.offsets @ offset
        self._offsets_along_span[row, : self._gradient_count] = self.span @ offset
        if move_here:
            self._current_row = row

    def add_gradients(self, gradients: np.ndarray) -> None:
        """Stores the rows of an N×D array in place of the oldest gradients."""
        for gradient in gradients:
            row = self._gradient_count % HISTORY_LENGTH
            self._gradient_count += 1
            self._span[row] = gradient
            self._offsets_along_span[: self._query_count, row] = self.offsets @ gradient

    @property
    def offsets(self) -> np.ndarray:
        """The stored queries, as queries×D."""
        return self._offsets[: self._query_count]

    @property
    def logits(self) -> np.ndarray:
        """The target's replies to them, as queries×classes."""
        return self._logits[: self._query_count]

    @property
    def span(self) -> np.ndarray:
        """The stored gradients, as gradients×D."""
        return self._span[: self._gradient_count]

    @property
    def gram(self) -> np.ndarray:
        """The inner products between the offsets, as queries×queries."""
        return self._gram[: self._query_count, : self._query_count]

    @property
    def offsets_along_span(self) -> np.ndarray:
        """The inner products of the offsets with the gradients, as queries×gradients."""
        return self._offsets_along_span[: self._query_count, : self._gradient_count]


class SpanBelief(QueryHistory):
    """Estimates the target's gradient from a history that begins at the clean image."""

    def __init__(self, dim: int, clean_logits: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(dim, clean_logits)
        self._clean_logits = clean_logits
        self._rng = rng

    def infer(
        self, weights: np.ndarray, prior: np.ndarray, trust: float, use_queries: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Estimates the gradient of `weights · logits` at the current query.

        The gradient is modelled as a multiple of `prior` plus a random mix of the stored gradients.

        Args:
            weights: One weight for each class.
            prior: The surrogates' flat unit gradient of the same function.
            trust: How far the surrogates are trusted, from 0 to 1.
            use_queries: Whether to condition on the stored queries, or else return the prior's.

        Returns:
            The posterior mean, and a random draw of its error. Both are flat, in an arbitrary unit.
        """
        span = self.span
        span_variance = (trust + _TRUST_FLOOR) * _SPAN_VARIANCE / len(span)
        expected_slope = _EXPECTED_PRIOR_SLOPE * trust
        mean = expected_slope * prior
        error = (span_variance**0.5 * self._rng.standard_normal(len(span), np.float32)) @ span
        if not use_queries:
            return mean, error

        # This matrix turns values at the queries into differences from the current query.
        query_count = len(self.offsets)
        from_current = np.eye(query_count)
        from_current[:, self._current_row] -= 1
        along_prior = from_current @ (self.offsets @ prior)
        along_span = from_current @ self.offsets_along_span
        covariance = (
            trust**2 * np.outer(along_prior, along_prior)
            + span_variance * along_span @ along_span.T
            + _nonlinear_covariance(from_current @ self.gram @ from_current.T)
            + 1e-5 * np.eye(query_count)
        )

        def correction(solved_residuals: np.ndarray) -> np.ndarray:
            """Returns the change of the gradient that explains some residuals."""
            span_weights = (span_variance * solved_residuals @ along_span).astype(np.float32)
            prior_weight = float(trust**2 * solved_residuals @ along_prior)
            return prior_weight * prior + span_weights @ span

        rises = from_current @ self.logits @ weights
        mean_residuals = rises / self._unit_of(rises, weights) - expected_slope * along_prior
        # The error is a draw from the prior, less the part that the queries would have revealed.
        error_residuals = -from_current @ (self.offsets @ error)
        solved = np.linalg.solve(covariance, np.transpose([mean_residuals, error_residuals])).T
        return mean + correction(solved[0]), error + correction(solved[1])

    def _unit_of(self, rises: np.ndarray, weights: np.ndarray) -> float:
        """Returns the function's scale: half of the gain so far, or of a typical rise if larger."""
        gained = abs((self._logits[self._current_row] - self._clean_logits) @ weights)
        return max(gained, math.sqrt(np.square(rises).mean()), 1e-30) / 2


def _nonlinear_covariance(gram: np.ndarray) -> np.ndarray:
    """Returns the covariance of how far the queries' values stray from the tangent plane.

    They stray together by a common curvature, and also by a cubic spline's kernel. `gram` has the
    inner products of the queries' differences from the current one.
    """
    squared_lengths = np.maximum(np.diag(gram), 0)
    lengths = np.sqrt(squared_lengths)
    distances = np.sqrt(np.maximum(squared_lengths[:, None] + squared_lengths - 2 * gram, 0))
    cubes = lengths[:, None] ** 3 + lengths**3
    spline = (distances**3 - cubes + 3 * (lengths[:, None] + lengths) * gram) / 4
    return np.outer(squared_lengths, squared_lengths) + _SPLINE_VARIANCE * spline
