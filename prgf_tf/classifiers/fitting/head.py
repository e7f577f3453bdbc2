"""Fits a linear map from a backbone's features to the target's logits, by ridge regression.

The regression is solved through the Gram matrix of the rows, which are usually fewer than the
features. Adding a constant to a row of logits changes no probability, so each row is compared only
after its mean over the classes has been removed.

The target's classes may be some of the backbone's own, in any order. Where matching them predicts
held-out rows better, the head starts from the matched logits, and the regression fits the rest.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import linear_sum_assignment
from scipy.stats import gmean

# The ridge penalties among which cross-validation chooses, relative to the mean of the Gram
# matrix's diagonal.
_PENALTIES = (0.1, 0.3, 1.0, 3.0)
# The variances of the noise among which the marginal likelihood chooses, in the same unit.
_NOISE_VARIANCES = np.logspace(-3, 2, 11)

_FOLDS = 4  # each costs a solve for every penalty
# The crops of one image share a fold, so that they cannot vouch for each other. With fewer images
# than this, they are spread over the folds all the same.
_MIN_SOURCES_FOR_GROUPING = 16

_MATCHING_ROUNDS = 3  # each refines the rows' unknown constants from the matching before it
# The share of the variance that matching the classes must add. A class that merely resembles the
# target's adds less.
_MIN_MATCHING_GAIN = 0.03

_SAMPLED_ERROR_SIZE = 2.0  # the norm of a sampled error, relative to that of the fitted weights


@dataclass(frozen=True, eq=False)
class Head:
    """The map `features @ weights + bias`. The first features are the backbone's own logits.

    Attributes:
        weights: The weights, [feature, class].
        bias: The bias, [class].
        explained: The share of the logits' variance that it explains in held-out rows.
        own_classes: The backbone's class for each of the target's, if they were matched.
        feature_scales: The factor for each feature that gives each block a total variance of 1.
        whitened_rows: The scaled training rows W, [row, feature], whitened so that the posterior
            covariance of a class's scaled weights is proportional to `I - W.T @ W`.
    """

    weights: np.ndarray
    bias: np.ndarray
    explained: float
    own_classes: np.ndarray | None
    feature_scales: np.ndarray
    whitened_rows: np.ndarray

    def times_covariance(self, vectors: np.ndarray) -> np.ndarray:
        """Multiplies vectors of features by the posterior covariance of a class's weights.

        The result is right up to a constant factor. It is small in the directions that the training
        rows have pinned down.
        """
        scaled = vectors * self.feature_scales
        unexplained = scaled - scaled @ self.whitened_rows.T @ self.whitened_rows
        return unexplained * self.feature_scales

    def sample_error(self, class_weights: np.ndarray, seed: int) -> np.ndarray:
        """Draws an error that `weights @ class_weights` may have, with a value for each feature.

        It lies mostly in the directions that the fit has left open. Seed 0 gives no error.
        """
        if not seed:
            return np.zeros_like(self.feature_scales)
        scales = np.where(self.feature_scales > 0, self.feature_scales, 1)
        noise = np.random.default_rng(seed).standard_normal(len(scales), np.float32)
        error = self.times_covariance(noise / scales)
        fitted_norm = np.linalg.norm(self.weights @ class_weights / scales)
        error_norm = np.linalg.norm(error / scales)
        return error * (_SAMPLED_ERROR_SIZE * fitted_norm / (error_norm + 1e-30))


class _ClassMatch(NamedTuple):
    """The target's logits, explained as some of the backbone's own times one factor."""

    classes: np.ndarray  # the backbone's class for each of the target's
    factor: float

    def residual(self, targets: np.ndarray, backbone_logits: np.ndarray) -> np.ndarray:
        """Returns the part of the targets that the matched logits leave unexplained."""
        return targets - self.factor * _centre_rows(backbone_logits[:, self.classes])


class _CrossValidation(NamedTuple):
    """The best ridge penalty, and the share of the held-out variance that it explains."""

    explained: float
    penalty: float


def fit_head(blocks: Sequence[np.ndarray], logits: np.ndarray, sources: np.ndarray) -> Head:
    """Fits a head to the target's logits.

    Args:
        blocks: The features, as tables of the shape [row, feature]. The first is the backbone's
            own logits. Each table is scaled to the same total variance.
        logits: The target's logits, [row, class].
        sources: For each row, the number of the image that it is, or is a crop of.
    """
    features, scales = _stack_features(blocks)
    scaled = (features - features.mean(axis=0)) * scales
    backbone_logits = _centre_columns_and_rows(blocks[0].astype(np.float64))
    targets = _centre_columns_and_rows(logits)
    gram = scaled @ scaled.T
    folds = _assign_folds(sources)

    validation = _cross_validate(gram, targets, folds, backbone_logits=None)
    match = None
    if targets.shape[1] <= backbone_logits.shape[1]:
        with_matching = _cross_validate(gram, targets, folds, backbone_logits)
        if with_matching.explained > max(validation.explained, 0) + _MIN_MATCHING_GAIN:
            validation = with_matching
            match = _match_classes(backbone_logits, targets)
    residual = targets if match is None else match.residual(targets, backbone_logits)

    # `whitening.T @ whitening` is the inverse of the Gram matrix plus the penalty.
    eigenvalues, eigenvectors = np.linalg.eigh(gram)
    whitening = eigenvectors.T / np.sqrt(np.maximum(eigenvalues, 0) + validation.penalty)[:, None]
    whitened_rows = whitening @ scaled
    weights = whitened_rows.T @ (whitening @ residual) * scales[:, None]
    if match is not None:
        weights[match.classes, np.arange(len(match.classes))] += match.factor
    bias = _centre_rows(logits).mean(axis=0) - features.mean(axis=0) @ weights
    return Head(
        weights=weights.astype(np.float32),
        bias=bias.astype(np.float32),
        explained=validation.explained,
        own_classes=None if match is None else match.classes,
        feature_scales=scales.astype(np.float32),
        whitened_rows=whitened_rows.astype(np.float32),
    )


def sequential_error(blocks: Sequence[np.ndarray], logits: np.ndarray) -> float:
    """Returns the variance that is left when each row is predicted from the rows before it.

    It is a geometric mean over the rows, at the best variance of the noise. That is equivalent to
    ridge regression's marginal likelihood, and so does not depend on the rows' order.

    A search ranks backbones by it. Any backbone predicts the class of a new image, but only the
    target's own also predicts how the scores differ between rows that are alike. Those differences
    count as much here, and little in cross-validation.
    """
    features, scales = _stack_features(blocks)
    contrasts = helmert(len(logits))  # they leave out the mean row, which the bias supplies
    scaled = contrasts @ features * scales
    eigenvalues, eigenvectors = np.linalg.eigh(scaled @ scaled.T)
    signal_variances = np.maximum(eigenvalues, 0) / _nonzero_or_one(eigenvalues.mean())
    # The variances along the eigenvectors: those that each noise predicts, and those observed.
    predicted = signal_variances + _NOISE_VARIANCES[:, None]
    observed = np.square(eigenvectors.T @ contrasts @ _centre_rows(logits)).mean(axis=1)
    error_by_noise = (observed / predicted).mean(axis=1) * gmean(predicted, axis=1)
    return float(error_by_noise.min())


def _stack_features(blocks: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the blocks side by side in float64, and the scale for each of their features."""
    scales = [np.full(block.shape[1], _block_scale(block)) for block in blocks if block.size]
    return np.hstack(blocks).astype(np.float64), np.concatenate(scales)


def _block_scale(block: np.ndarray) -> float:
    """Returns the factor that gives the block a total variance of 1, or 0 if it is constant."""
    variance = block.var(axis=0, dtype=np.float64).sum()
    return float(variance**-0.5) if variance else 0.0


def _assign_folds(sources: np.ndarray) -> np.ndarray:
    """Returns the number of each row's fold."""
    has_enough_sources = len(set(sources)) >= _MIN_SOURCES_FOR_GROUPING
    groups = sources if has_enough_sources else np.arange(len(sources))
    _, group_indices = np.unique(groups, return_inverse=True)
    return group_indices % _FOLDS


def _cross_validate(
    gram: np.ndarray, targets: np.ndarray, folds: np.ndarray, backbone_logits: np.ndarray | None
) -> _CrossValidation:
    """Finds the best penalty. With `backbone_logits`, each fold matches the classes first."""
    penalties = np.array(_PENALTIES) * _nonzero_or_one(gram.diagonal().mean())
    errors = np.zeros(len(penalties))
    for fold in np.unique(folds):
        held_out = folds == fold
        train = ~held_out
        residual = targets
        if backbone_logits is not None:
            match = _match_classes(
                _centre_columns_and_rows(backbone_logits[train]),
                _centre_columns_and_rows(targets[train]),
            )
            residual = match.residual(targets, backbone_logits)
        # Both are centred on the training rows, whose mean would otherwise give the others away.
        residual = residual - residual[train].mean(axis=0)
        centred_gram = gram - gram[train].mean(axis=0)
        centred_gram = centred_gram - centred_gram[:, train].mean(axis=1, keepdims=True)
        for index, penalty in enumerate(penalties):
            system = centred_gram[train][:, train] + penalty * np.eye(train.sum())
            row_weights = np.linalg.solve(system, centred_gram[train][:, held_out]).T
            predictions = row_weights @ residual[train]
            errors[index] += np.square(residual[held_out] - predictions).sum()
    total = np.square(targets).sum()
    explained = float(1 - errors.min() / total) if total else 0.0
    return _CrossValidation(explained, penalty=float(penalties[errors.argmin()]))


def _match_classes(backbone_logits: np.ndarray, targets: np.ndarray) -> _ClassMatch:
    """Assigns a class of the backbone to each of the target's, by the correlation of their logits.

    A row of the targets is known only up to a constant. Each round takes that constant from the
    classes that the round before has matched.
    """
    backbone_directions = _unit_columns(backbone_logits)
    row_constants = np.zeros((len(backbone_logits), 1))
    for _ in range(_MATCHING_ROUNDS):
        correlations = _unit_columns(targets + row_constants).T @ backbone_directions
        _, classes = linear_sum_assignment(correlations, maximize=True)
        matched = _centre_rows(backbone_logits[:, classes])
        factor = float(np.vdot(matched, targets) / (np.vdot(matched, matched) + 1e-300))
        row_constants = factor * backbone_logits[:, classes].mean(axis=1, keepdims=True)
    return _ClassMatch(classes, factor)


def _centre_rows(table: np.ndarray) -> np.ndarray:
    """Subtracts from each row its mean over the classes."""
    return table - table.mean(axis=1, keepdims=True)


def _centre_columns_and_rows(table: np.ndarray) -> np.ndarray:
    return _centre_rows(table - table.mean(axis=0))


def _unit_columns(table: np.ndarray) -> np.ndarray:
    return table / (np.linalg.norm(table, axis=0) + 1e-300)


def _nonzero_or_one(unit: float) -> float:
    """Returns a unit that is safe to scale by. Constant features give a Gram matrix of zeros."""
    return unit if unit != 0 else 1
