"""Ends the first stage of `prgf_plus` on large images, by trying gradients a window at a time.

A classifier pools over the image, so the effects of separate windows nearly add up, and one costly
surrogate gradient can be cut into patches for several queries. The search stays at the mix of all
patches that best explains the replies, so a patch that fails teaches as much as one that succeeds.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prgf_tf.attacks.priors.dct_grid import Window
from prgf_tf.attacks.priors.sphere import Sphere, unit
from prgf_tf.attacks.priors.surrogates import SurrogateEnsemble
from prgf_tf.attacks.scores.prgf_plus.span import QueryHistory
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Evaluation, Step, SurrogateGradient

# A direction is the surrogates' gradient of the margin plus a random mix of the nearest classes.
_VIEWS_PER_DIRECTION = 3  # more views transfer better, and each costs a gradient
_RANDOM_CLASSES = 10
_RANDOM_MIX_WEIGHT = 3.0  # the mix outweighs the margin by this factor, so directions differ
_SEED_LIMIT = 2**24  # a seed travels as a float32, which holds smaller integers exactly

_CUT_RANGE = (0.42, 0.58)  # each axis is cut once, at a random share of it in this range
_PATCH_STEP = 0.07  # how far a query goes along its patch, in radii
_DIRECTIONS_PER_ROUND = 5  # the slopes that a round has measured do not hold much further
# The search ends when so many rounds have gained no more than such a share of the missing margin.
_PATIENCE = 2
_MIN_GAIN = 0.05

# The prior expects a slope of 1 along the round's first perturbation, and of 0 along each patch.
_START_SLOPE_DEVIATION = 0.3
_PATCH_SLOPE_DEVIATION = 0.12  # this is divided by the root of the round's number
_NONLINEAR_DEVIATION = 0.2  # what no gradient explains is this large, relative to a patch's slope
_NONLINEAR_LENGTH_SCALE = 0.5  # the distance in radii over which that part stays alike


class PatchworkSearch:
    """Improves a position by patches of surrogate gradients, at one query a patch.

    Attributes:
        current: The target's evaluation of the best point.
        queries: The number of queries that this search has spent.
    """

    def __init__(
        self,
        problem: Problem,
        surrogates: SurrogateEnsemble,
        position: np.ndarray,
        current: Evaluation,
    ) -> None:
        self._objective = problem.objective
        self._rng = problem.rng
        self._shape = problem.plan.shape
        self._sphere = Sphere(problem.ball)
        self._surrogates = surrogates
        self._position = position
        self.current = current
        self.queries = 0

    def run(self) -> Asking[None]:
        """Runs rounds until they no longer make progress."""
        margins = [self._current_margin()]
        while _is_progressing(margins):
            round_number = len(margins)
            yield from self._run_round(_PATCH_SLOPE_DEVIATION / math.sqrt(round_number))
            margins.append(self._current_margin())

    def _current_margin(self) -> float:
        return float(self._objective.margin(self.current.logits))

    def _run_round(self, patch_deviation: float) -> Asking[None]:
        """Estimates the gradient anew from the best point, and queries beside that estimate."""
        start_image = np.asarray(self.current.point)[0]
        start = unit(self._position)
        history = QueryHistory(len(start), self.current.logits)
        # For a linear target, the best position is the direction of the gradient.
        estimate = start
        for _ in range(_DIRECTIONS_PER_ROUND):
            direction = yield from self._draw_direction()
            for window in self._random_quarters():
                patch = _unit_patch(direction, window)
                position = unit(unit(estimate) + _PATCH_STEP * patch)
                evaluation = yield from self._try_position(position)

                offset = (np.asarray(evaluation.point)[0] - start_image) / self._sphere.radius
                history.add_gradients(patch[None])
                history.add_query(offset, evaluation.logits, move_here=False)
                values = self._objective.soft_margin(history.logits)
                estimate = posterior_gradient(history, values, start, patch_deviation)

    def _try_position(self, position: np.ndarray) -> Asking[Evaluation]:
        """Queries a position, and makes it the best one unless it is worse."""
        evaluation = yield Step(self._sphere.image_at(position)[None])
        self.queries += 1
        soft_margin = self._objective.soft_margin
        if soft_margin(evaluation.logits) >= soft_margin(self.current.logits):
            self._position = position
            self.current = evaluation
        return evaluation

    def _draw_direction(self) -> Asking[np.ndarray]:
        """Returns the surrogates' H×W×C gradient for randomly varied class weights."""
        view_count = _VIEWS_PER_DIRECTION if self._surrogates.uses_views else 1
        class_weights = np.tile(self._draw_class_weights(), (view_count, 1))
        # With a seed, a fitted surrogate also guesses at what its fit has left open.
        seeds = np.full((view_count, 1), self._rng.integers(1, _SEED_LIMIT), np.float32)

        def make_request(points: np.ndarray) -> SurrogateGradient:
            return replace(
                SurrogateGradient.linear(points, class_weights), weights_on_features=seeds
            )

        image = self._sphere.image_at(self._position)
        gradients = yield from self._surrogates.gradients(image, view_count, make_request)
        return gradients.sum(axis=(0, 1)).reshape(self._shape)

    def _draw_class_weights(self) -> np.ndarray:
        """Returns the margin's weight of each class, plus random weights on the nearest ones."""
        logits = self.current.logits
        weights = self._surrogates.margin_weights(logits)
        margins = self._objective.class_margins(self._surrogates.extrapolate_logits(logits))
        count = min(_RANDOM_CLASSES, len(margins) - 1)  # the anchor sorts last, and is left out
        nearest_classes = np.argsort(-margins)[:count]
        mix = unit(self._rng.standard_normal(count))
        weights[nearest_classes] += _RANDOM_MIX_WEIGHT * np.linalg.norm(weights) * mix
        return weights

    def _random_quarters(self) -> Iterator[Window]:
        """Returns four windows that cover the image, and meet near its middle."""
        height, width, _ = self._shape
        return itertools.product(self._random_halves(height), self._random_halves(width))

    def _random_halves(self, length: int) -> list[slice]:
        cut = round(length * self._rng.uniform(*_CUT_RANGE))
        return [slice(cut), slice(cut, None)]


def _is_progressing(margins: list[float]) -> bool:
    """Returns whether to go on, given the margin at the start and after each round."""
    if len(margins) <= _PATIENCE:
        return True
    missing = -margins[-1]
    return margins[-1] - margins[-1 - _PATIENCE] > _MIN_GAIN * missing


def _unit_patch(direction: np.ndarray, window: Window) -> np.ndarray:
    """Returns a flat unit vector that follows an H×W×C direction in the window, and is else 0."""
    patch = np.zeros_like(direction)
    patch[window] = direction[window]
    return unit(patch.ravel())


def posterior_gradient(
    history: QueryHistory, values: np.ndarray, prior: np.ndarray, patch_deviation: float
) -> np.ndarray:
    """Estimates a function's gradient from its values at the queries, by Gaussian regression.

    The gradient is modelled as a multiple of `prior` plus a random mix of the history's patches.

    Args:
        history: The queries, of which the first is at the origin, and the patches.
        values: The function's value at each query.
        prior: The flat unit vector that the gradient is expected to be.
        patch_deviation: The prior standard deviation of each patch's coefficient.

    Returns:
        The posterior mean as a flat vector, in the units in which `prior` was expected.
    """
    rises = values[1:] - values[0]
    if not rises.any():
        return prior
    along_prior = history.offsets[1:] @ prior
    along_patches = history.offsets_along_span[1:]
    nonlinear = _NONLINEAR_DEVIATION**2 * _rbf_covariance_of_rises(history.gram)
    covariance = patch_deviation**2 * (along_patches @ along_patches.T + nonlinear)
    jitter = 1e-6 * np.eye(len(rises))
    covariance += _START_SLOPE_DEVIATION**2 * np.outer(along_prior, along_prior) + jitter
    solved_rises, solved_prior = np.linalg.solve(covariance, np.transpose([rises, along_prior])).T

    # The rises have an unknown unit. The scale that makes them likeliest is a quadratic's root.
    quadratic = rises @ solved_rises
    linear = rises @ solved_prior
    scale = (linear + math.sqrt(linear**2 + 4 * quadratic * len(rises))) / (2 * quadratic)

    solved_residuals = scale * solved_rises - solved_prior
    patch_weights = (patch_deviation**2 * solved_residuals @ along_patches).astype(np.float32)
    prior_weight = float(1 + _START_SLOPE_DEVIATION**2 * solved_residuals @ along_prior)
    return prior_weight * prior + patch_weights @ history.span


def _rbf_covariance_of_rises(gram: np.ndarray) -> np.ndarray:
    """Returns the covariance of a smooth random function's differences from its first point.

    `gram` has the inner products of N points, and the result is (N-1)×(N-1).
    """
    squared_lengths = gram.diagonal()
    squared_distances = -(2 * gram - squared_lengths - squared_lengths[:, None])
    kernel = np.exp(-squared_distances / (2 * _NONLINEAR_LENGTH_SCALE**2))
    return kernel[1:, 1:] - kernel[1:, :1] - kernel[:1, 1:] + 1
