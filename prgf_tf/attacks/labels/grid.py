"""Tries the points of a threat's grid. Decisions are enough for that.

Where the target gives scores too, they show which points of a large grid are worth a query.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Transform
from prgf_tf.core.transformation import Transformation

_FEWEST, _MOST = 2, 16  # points at a time; most images fall to the first few
_IN_ORDER, _GUIDED, _LEAST_TRIED, _MOST_TRIED = 24, 6, 48, 192  # points
_RULED_OUT = 4.0  # standard deviations
_REACH = 8.0  # over which margins are alike, in the units of `_places`


def grid(problem: Problem) -> Asking[None]:
    plan, threat = problem.plan, problem.plan.threat
    assert isinstance(threat, Transformation)
    points = threat.grid(problem.epsilon, problem.rng)
    may_skip = len(points) > _MOST_TRIED and not threat.finds_smallest
    may_skip = may_skip and "scores" not in plan.settings.without
    margins = np.full(len(points), np.nan)
    while len(waiting := np.flatnonzero(np.isnan(margins))):
        done = len(points) - len(waiting)
        count = len(points) if threat.is_random else np.clip(done // 2, _FEWEST, _MOST)
        if may_skip and done >= _IN_ORDER and np.nanmax(margins) > np.nanmin(margins):
            shortfalls = _shortfalls(_places(points), margins)
            if done >= _MOST_TRIED or (done >= _LEAST_TRIED and shortfalls.min() > _RULED_OUT):
                return
            waiting, count = waiting[np.argsort(shortfalls)], min(_GUIDED, _MOST_TRIED - done)
        chosen = waiting[: max(1, min(count, plan.settings.max_queries - done))]
        margins[chosen] = yield Transform(points[chosen])


def _places(points: np.ndarray) -> np.ndarray:
    """An axis is the longer, the more values it has."""
    counts = np.array([len(np.unique(axis)) for axis in points.T])
    return points / np.ptp(points, axis=0).clip(1e-30) * 2 * np.sqrt(counts)


def _shortfalls(places: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """How many standard deviations each untried margin is below 0, by a Gaussian process."""
    is_known = ~np.isnan(margins)
    kernel, known = np.exp(-cdist(places[is_known], places) / _REACH), margins[is_known]
    root = np.linalg.cholesky(kernel[:, is_known] + 1e-6 * np.eye(len(known)))
    links = solve_triangular(root, kernel[:, ~is_known], lower=True)
    surprises = solve_triangular(root, known - known.mean(), lower=True)
    variances = np.square(surprises).mean() * (1 - np.square(links).sum(axis=0))
    return -(known.mean() + surprises @ links) / np.sqrt(variances.clip(1e-30))
