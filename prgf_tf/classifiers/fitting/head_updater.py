"""Corrects the fitted heads for one image, from the queries of its own attack.

Each query is another row for the fit, and lies close to where the head matters. The head's
posterior tells which weights the fit has left open, and the differences between successive queries
settle those. The heads themselves never change: a correction is sent with each request for a
gradient, as extra weights on the backbones' features.
"""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.core.requests import Evaluation, SurrogateGradient, SurrogateLogits

# The latest differences that are kept. Each correction solves a linear system of this size.
_MAX_DIFFERENCES = 48
# The latest queries that wait for their features. Each costs a pass of the backbones, so older ones
# are dropped.
_MAX_PENDING_QUERIES = 4
_NOISE_SHARE = 0.3  # the share of a difference's variance that is not linear in the features

_SurrogateRequest = SurrogateGradient | SurrogateLogits


class _QueryRow(NamedTuple):
    """One query, as a row of the regression."""

    features: np.ndarray  # of all backbones, side by side
    logits: np.ndarray  # the target's


class _QueryDifference(NamedTuple):
    """What has changed from one query to the next."""

    features: np.ndarray  # the change of all backbones' features, side by side
    covariance_product: np.ndarray  # that change, times each head's posterior covariance
    residuals: np.ndarray  # the change of the logits that each head did not predict, [head, class]


class HeadUpdater:
    """Stands between one image's attack and the surrogates. The attack knows nothing of it."""

    def __init__(self, heads: Sequence[Head], start: Evaluation) -> None:
        """`start` is the target's evaluation of the point where the attack begins."""
        self._heads = heads
        # The indices at which the features of one head end, and those of the next begin.
        self._head_boundaries = np.cumsum([len(head.weights) for head in heads[:-1]], dtype=int)
        self._pending = deque([start], maxlen=_MAX_PENDING_QUERIES)
        self._latest_logits = start.logits
        self._previous_row: _QueryRow | None = None
        self._differences: deque[_QueryDifference] = deque(maxlen=_MAX_DIFFERENCES)

    def observe(self, evaluation: Evaluation) -> None:
        """Records a query. Its features are taken only when the surrogates are next needed."""
        if self._heads:
            self._pending.append(evaluation)
            self._latest_logits = evaluation.logits

    def relay(self, request: _SurrogateRequest) -> Generator[_SurrogateRequest, Any, Any]:
        """Passes the attack's request on to the surrogates, and returns their answer.

        Before a request for a gradient, it learns from the pending queries, and adds the correction
        to the request.
        """
        if not self._heads:
            return (yield request)
        if isinstance(request, SurrogateLogits):
            return (yield from self._relay_and_learn(request))
        if self._pending:
            pending_points = np.concatenate([query.point for query in self._pending])
            yield from self._relay_and_learn(SurrogateLogits(pending_points))
        return (yield replace(request, weights_on_features=self._feature_weights(request)))

    def _relay_and_learn(self, request: SurrogateLogits) -> Generator[SurrogateLogits, Any, Any]:
        """Returns the surrogates' answer, and learns from those points that are pending queries."""
        answer = yield request
        for point, features in zip(np.asarray(request.points), answer.features, strict=True):
            if self._pending and np.array_equal(point, self._pending[0].point[0]):
                query = self._pending.popleft()
                self._add_row(_QueryRow(features, query.logits))
        return answer

    def _add_row(self, row: _QueryRow) -> None:
        if self._previous_row is not None:
            self._differences.append(self._difference(self._previous_row, row))
        self._previous_row = row

    def _difference(self, earlier: _QueryRow, later: _QueryRow) -> _QueryDifference:
        feature_change = later.features - earlier.features
        changes_by_head = np.split(feature_change, self._head_boundaries)
        covariance_products = []
        predicted_changes = []
        for head, change in zip(self._heads, changes_by_head, strict=True):
            covariance_products.append(head.times_covariance(change))
            predicted_changes.append(change @ head.weights)
        return _QueryDifference(
            features=feature_change,
            covariance_product=np.concatenate(covariance_products),
            residuals=later.logits - earlier.logits - np.array(predicted_changes),
        )

    def _feature_weights(self, request: SurrogateGradient) -> np.ndarray:
        """Returns the weights on the features, [row, feature], that correct the request's gradient.

        The attack has put a seed in their place, for each row. A seed other than 0 asks for a
        sample of the error that the heads may still have, which is added to the correction.
        """
        class_weights = self._class_weights(request)
        sampled_errors = []
        for row_weights, (seed,) in zip(class_weights, request.weights_on_features, strict=True):
            errors_by_head = [head.sample_error(row_weights, int(seed)) for head in self._heads]
            sampled_errors.append(np.concatenate(errors_by_head))
        feature_weights = np.array(sampled_errors)
        if self._differences:
            feature_weights = feature_weights + self._corrections(class_weights)
        return feature_weights.astype(np.float32)

    def _class_weights(self, request: SurrogateGradient) -> np.ndarray:
        """Returns the gradient of the request's function at the target's latest logits."""
        sharpened = request.sharpness * (self._latest_logits + request.offsets)
        weights = request.weights + request.pull * softmax(sharpened, axis=1)
        weights -= weights.mean(axis=1, keepdims=True)  # logits are known only up to a constant
        return weights.astype(np.float32)

    def _corrections(self, class_weights: np.ndarray) -> np.ndarray:
        """Returns how far the differences move the posterior mean of each head's weights.

        Each row of `class_weights` sums the classes into one function of the features, and the
        result, [row, feature], is the change of that function's weights.
        """
        changes = np.array([each.features for each in self._differences])
        products = np.array([each.covariance_product for each in self._differences])
        residuals = np.array([each.residuals for each in self._differences])
        by_head = zip(
            np.split(changes, self._head_boundaries, axis=1),
            np.split(products, self._head_boundaries, axis=1),
            residuals.swapaxes(0, 1),
            strict=True,
        )
        corrections = []
        for head_changes, head_products, head_residuals in by_head:
            # This is the covariance of the residuals, [difference, difference], with their noise.
            covariance = (head_changes @ head_products.T).astype(np.float64)
            covariance += np.diag(_NOISE_SHARE * np.abs(covariance.diagonal()) + 1e-20)
            coefficients = np.linalg.solve(covariance, head_residuals @ class_weights.T)
            corrections.append(coefficients.T @ head_products)
        return np.hstack(corrections)
