"""Corrects the fitted heads for one image, from the queries of its own attack.

Each query is another row for the fit, and close to where it matters. The head's posterior says
which weights the fit has left open, and the differences between queries settle those.
"""

from collections import deque
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import softmax

from prgf_tf.classifiers.fitting.head import Head
from prgf_tf.core.requests import Evaluation, SurrogateGradient, SurrogateLogits

_MEMORY = 48  # differences
_MOST_UNSEEN = 4  # queries that wait for the backbones; older ones are passed over
_NOISE = 0.3  # of a difference's variance is not linear in the features


class HeadUpdater:
    """It stands between a method and the surrogates, and the method knows nothing of it."""

    def __init__(self, heads: Sequence[Head], start: Evaluation) -> None:
        self._heads = heads
        self._ends = np.cumsum([len(head.weights) for head in heads[:-1]], dtype=int)
        self._unseen, self._latest = deque([start], _MOST_UNSEEN), start.logits
        self._last_row: tuple[np.ndarray, np.ndarray] | None = None
        self._changes: deque[tuple[np.ndarray, np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)

    def note(self, evaluation: Evaluation) -> None:
        if self._heads:
            self._unseen.append(evaluation)
            self._latest = evaluation.logits

    def serve(
        self, request: SurrogateGradient | SurrogateLogits
    ) -> Generator[SurrogateGradient | SurrogateLogits, Any, Any]:
        if not self._heads:
            return (yield request)
        if isinstance(request, SurrogateLogits):
            answer = yield request
            for point, features in zip(np.asarray(request.points), answer.features, strict=True):
                if self._unseen and np.array_equal(point, self._unseen[0].point[0]):
                    self._learn(features, self._unseen.popleft().logits)
            return answer
        if self._unseen:
            yield from self.serve(
                SurrogateLogits(np.concatenate([each.point for each in self._unseen]))
            )
        return (yield replace(request, weights_on_features=self._leaning(request)))

    def _learn(self, features: np.ndarray, logits: np.ndarray) -> None:
        if self._last_row:
            change = features - self._last_row[0]
            parts = list(zip(self._heads, np.split(change, self._ends), strict=True))
            doubt = np.concatenate([head.doubt_along(part) for head, part in parts])
            expected = np.array([part @ head.weights for head, part in parts])
            self._changes.append((change, doubt, logits - self._last_row[1] - expected))
        self._last_row = features, logits

    def _leaning(self, request: SurrogateGradient) -> np.ndarray:
        """What the corrected heads add to the request's weights on the features."""
        candidate_classes = softmax(request.sharpness * (self._latest + request.offsets), axis=1)
        weights = request.weights + request.pull * candidate_classes
        weights -= weights.mean(axis=1, keepdims=True)  # a row of logits has no level
        weights = weights.astype(np.float32)
        guesses = [
            [head.guess(row, int(seed)) for head in self._heads]
            for row, (seed,) in zip(weights, request.weights_on_features, strict=True)
        ]
        weights_on_features = np.array([np.concatenate(row) for row in guesses])
        return (
            weights_on_features + self._corrections(weights)
            if self._changes
            else weights_on_features
        ).astype("f")

    def _corrections(self, weights: np.ndarray) -> np.ndarray:
        changes, doubts, surprises = map(np.array, zip(*self._changes, strict=True))
        by_head = np.split(changes, self._ends, 1), np.split(doubts, self._ends, 1)
        parts = []
        for moved, doubt, surprise in zip(*by_head, surprises.swapaxes(0, 1), strict=True):
            covariance = (moved @ doubt.T).astype(np.float64)
            covariance += np.diag(_NOISE * np.abs(covariance.diagonal()) + 1e-20)
            parts.append(np.linalg.solve(covariance, surprise @ weights.T).T @ doubt)
        return np.hstack(parts)
