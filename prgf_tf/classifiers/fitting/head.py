"""A linear map from a backbone's features to the target's logits, by ridge regression."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import linear_sum_assignment
from scipy.stats import gmean

_PENALTIES = 0.1, 0.3, 1.0, 3.0  # of the Gram matrix's mean diagonal
_NOISES = np.logspace(-3, 2, 11)  # in the same unit
_BOLDNESS = 2.0
_FOLDS = 4
_FEWEST_SOURCES = 16  # with fewer, the views of one image are spread over the folds
_MATCHINGS = 3
_CLEAR_GAIN = 0.03  # of the variance; a class that merely resembles the target's adds less


@dataclass(frozen=True, eq=False)
class Head:
    """`features @ weights + bias`. The first features are the backbone's own logits."""

    weights: np.ndarray
    bias: np.ndarray
    explained: float  # of the variance, in rows that it was not fitted to
    own_classes: np.ndarray | None  # the backbone's class for each of the target's
    _scales: np.ndarray
    _known: np.ndarray  # rows that span what the fit has pinned down

    def doubt_along(self, changes: np.ndarray) -> np.ndarray:
        """Each row times the posterior covariance of a class's weights, up to a factor."""
        scaled = changes * self._scales
        return (scaled - scaled @ self._known.T @ self._known) * self._scales

    def guess(self, classes: np.ndarray, seed: int) -> np.ndarray:
        """An error that the weights of `classes · logits` may have; none for seed 0."""
        if not seed:
            return np.zeros_like(self._scales)
        units = np.where(self._scales > 0, self._scales, 1)
        noise = np.random.default_rng(seed).standard_normal(len(units), np.float32)
        error = self.doubt_along(noise / units)
        size = np.linalg.norm(self.weights @ classes / units)
        return error * (_BOLDNESS * size / (np.linalg.norm(error / units) + 1e-30))


def fit_head(blocks: Sequence[np.ndarray], logits: np.ndarray, sources: np.ndarray) -> Head:
    """`blocks` are tables of features, and each has the same say. `sources` number the images."""
    features, scales = _features_and_scales(blocks)
    scaled = (features - features.mean(axis=0)) * scales
    own, wanted = _centred(blocks[0].astype(np.float64)), _centred(logits)
    gram = scaled @ scaled.T
    groups = sources if len(set(sources)) >= _FEWEST_SOURCES else np.arange(len(sources))
    folds = np.unique(groups, return_inverse=True)[1] % _FOLDS

    explained, penalty = _validated(gram, wanted, folds, None)
    match, factor, rest = None, 0.0, wanted
    if wanted.shape[1] <= own.shape[1]:
        with_own = _validated(gram, wanted, folds, own)
        if with_own[0] > max(explained, 0) + _CLEAR_GAIN:
            (explained, penalty), (match, factor) = with_own, _matched(own, wanted)
            rest = wanted - factor * _across(own[:, match])

    values, vectors = np.linalg.eigh(gram)
    whitening = vectors.T / np.sqrt(np.maximum(values, 0) + penalty)[:, None]
    known = whitening @ scaled
    weights = known.T @ (whitening @ rest) * scales[:, None]
    if match is not None:
        weights[match, np.arange(len(match))] += factor
    bias = _across(logits).mean(axis=0) - features.mean(axis=0) @ weights
    weights, bias, scales, known = (a.astype(np.float32) for a in (weights, bias, scales, known))
    return Head(weights, bias, explained, match, scales, known)


def sequential_error(blocks: Sequence[np.ndarray], logits: np.ndarray) -> float:
    """The variance that is left when each row is predicted from those before it, as a geometric
    mean. That is ridge regression's marginal likelihood, and does not depend on the order.

    Any backbone predicts the class of a new image. Only the target's own also predicts how the
    scores differ between rows that are alike, which counts as much here, and little in folds.
    """
    features, scales = _features_and_scales(blocks)
    contrasts = helmert(len(logits))  # they leave out the mean, which the bias supplies
    scaled = contrasts @ features * scales
    values, vectors = np.linalg.eigh(scaled @ scaled.T)
    variances = np.maximum(values, 0) / (values.mean() or 1) + _NOISES[:, None]
    found = np.square(vectors.T @ contrasts @ _across(logits)).mean(axis=1)
    return float(((found / variances).mean(axis=1) * gmean(variances, axis=1)).min())


def _features_and_scales(blocks: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    scales = np.concatenate([np.full(b.shape[1], _inverse_spread(b)) for b in blocks if b.size])
    return np.hstack(blocks).astype(np.float64), scales


def _validated(
    gram: np.ndarray, wanted: np.ndarray, folds: np.ndarray, own: np.ndarray | None
) -> tuple[float, float]:
    """The share of the variance that the best penalty explains, and that penalty."""
    penalties = np.array(_PENALTIES) * (gram.diagonal().mean() or 1)
    errors = np.zeros(len(penalties))
    for held in (folds == fold for fold in np.unique(folds)):
        kept, rest = ~held, wanted
        if own is not None:
            match, factor = _matched(_centred(own[kept]), _centred(wanted[kept]))
            rest = wanted - factor * _across(own[:, match])
        rest = rest - rest[kept].mean(axis=0)
        # Centred on the kept rows, or their mean would give the held ones away.
        around = gram - gram[kept].mean(axis=0)
        around = around - around[:, kept].mean(axis=1, keepdims=True)
        for index, penalty in enumerate(penalties):
            inner = around[kept][:, kept] + penalty * np.eye(kept.sum())
            guess = np.linalg.solve(inner, around[kept][:, held]).T @ rest[kept]
            errors[index] += np.square(rest[held] - guess).sum()
    total = np.square(wanted).sum()
    return float(1 - errors.min() / total) if total else 0.0, float(penalties[errors.argmin()])


def _matched(own: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, float]:
    """The backbone's class for each of the target's, and the factor between their logits.

    A row of the target's is known only up to a constant, which the classes found so far supply.
    """
    directions, level = _unit_columns(own), np.zeros((len(own), 1))
    for _ in range(_MATCHINGS):
        correlations = _unit_columns(wanted + level).T @ directions
        match = linear_sum_assignment(correlations, maximize=True)[1]
        chosen = _across(own[:, match])
        factor = float(np.vdot(chosen, wanted) / (np.vdot(chosen, chosen) + 1e-300))
        level = factor * own[:, match].mean(axis=1, keepdims=True)
    return match, factor


def _across(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=1, keepdims=True)


def _centred(rows: np.ndarray) -> np.ndarray:
    return _across(rows - rows.mean(axis=0))


def _unit_columns(rows: np.ndarray) -> np.ndarray:
    return rows / (np.linalg.norm(rows, axis=0) + 1e-300)


def _inverse_spread(block: np.ndarray) -> float:
    variance = block.var(axis=0, dtype=np.float64).sum()
    return float(variance**-0.5) if variance else 0.0
