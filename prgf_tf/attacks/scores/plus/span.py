"""Which mix of the surrogates' recent gradients is the target's, given the recent queries."""

import math

import numpy as np

MEMORY = 48  # queries, and as many surrogate gradients
_MEAN = 0.6
_SPAN_VARIANCE = 15.0
_BEND_VARIANCE = 0.4


class Memory:
    """Offsets are perturbations in units of the radius. Inner products are kept up to date as
    rows come in, so that a step costs a few passes over the memory and one small solve."""

    def __init__(self, dim: int, first_logits: np.ndarray) -> None:
        self._offsets, self._span = np.zeros((2, MEMORY, dim), np.float32)
        self._gram, self._along_span = np.zeros((2, MEMORY, MEMORY))
        self._logits = np.tile(first_logits, (MEMORY, 1))
        self._queries, self._gradients = 1, 0  # the first query is at the origin
        self._here = 0

    def add_query(self, offset: np.ndarray, logits: np.ndarray, move_here: bool) -> None:
        if self._queries % MEMORY == self._here:
            self._queries += 1
        row = self._queries % MEMORY
        self._queries += 1
        self._offsets[row], self._logits[row] = offset, logits
        used = slice(self._queries)
        self._gram[row, used] = self._gram[used, row] = self._offsets[used] @ offset
        self._along_span[row, : self._gradients] = self._span[: self._gradients] @ offset
        if move_here:
            self._here = row

    def add_gradients(self, gradients: np.ndarray) -> None:
        for gradient in gradients:
            row = self._gradients % MEMORY
            self._gradients += 1
            self._span[row] = gradient
            self._along_span[: self._queries, row] = self._offsets[: self._queries] @ gradient

    @property
    def offsets(self) -> np.ndarray:
        return self._offsets[: self._queries]

    @property
    def logits(self) -> np.ndarray:
        return self._logits[: self._queries]

    @property
    def span(self) -> np.ndarray:
        return self._span[: self._gradients]

    @property
    def gram(self) -> np.ndarray:
        return self._gram[: self._queries, : self._queries]

    @property
    def along_span(self) -> np.ndarray:
        return self._along_span[: self._queries, : self._gradients]


class SpanBelief(Memory):
    def __init__(self, dim: int, clean_logits: np.ndarray, rng: np.random.Generator) -> None:
        super().__init__(dim, clean_logits)
        self._clean_logits, self._rng = clean_logits, rng

    def infer(
        self, weights: np.ndarray, prior: np.ndarray, trust: float, condition: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean of the gradient of `weights · logits`, and a draw of its error.

        `prior` is the surrogates' unit gradient.
        """
        offsets, span = self.offsets, self.span
        count, spanned = len(offsets), len(span)
        span_variance = (trust + 0.02) * _SPAN_VARIANCE / spanned
        mean = _MEAN * trust * prior
        draw = (span_variance**0.5 * self._rng.standard_normal(spanned, np.float32)) @ span
        if not condition:
            return mean, draw

        secants = np.eye(count)  # turns values at the queries into differences from here
        secants[:, self._here] -= 1
        along_prior = secants @ (offsets @ prior)
        along_span = secants @ self.along_span
        covariance = (
            trust**2 * np.outer(along_prior, along_prior)
            + span_variance * along_span @ along_span.T
            + _nonlinearity(secants @ self.gram @ secants.T)
        )
        rises = secants @ self.logits @ weights
        gained = abs((self._logits[self._here] - self._clean_logits) @ weights)
        scale = max(gained, math.sqrt(np.square(rises).mean()), 1e-30) / 2
        surprises = [rises / scale - _MEAN * trust * along_prior, -secants @ (offsets @ draw)]
        solved = np.linalg.solve(covariance + 1e-5 * np.eye(count), np.transpose(surprises)).T

        def correction(coefficients: np.ndarray) -> np.ndarray:
            in_span = (span_variance * coefficients @ along_span).astype(np.float32)
            in_prior = float(trust**2 * coefficients @ along_prior)
            return in_prior * prior + in_span @ span

        return mean + correction(solved[0]), draw + correction(solved[1])


def _nonlinearity(gram: np.ndarray) -> np.ndarray:
    """How secants stray from the tangent: together by curvature, and by a cubic spline's kernel."""
    squares = np.maximum(np.diag(gram), 0)
    lengths = np.sqrt(squares)
    distances = np.sqrt(np.maximum(squares[:, None] + squares - 2 * gram, 0))
    cubes = lengths[:, None] ** 3 + lengths**3
    spline = (distances**3 - cubes + 3 * (lengths[:, None] + lengths) * gram) / 4
    return np.outer(squares, squares) + _BEND_VARIANCE * spline
