"""Implements RayS (Chen and Gu 2020), a label-only attack in ℓ∞ that makes no random choices.

It searches over vectors of signs, and judges each by the radius at which it first fools the target.
Ever smaller blocks of signs are flipped, and a flip is kept if it lowers that radius.
"""

import itertools

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, QueryLabel

_RADIUS_TOLERANCE = 1e-3  # a bisection ends when it knows the radius this well


def rays(problem: Problem) -> Asking[None]:
    """Attacks one image, until the radius falls to ε and the engine ends the attack."""
    clean = problem.ball.center
    dim = len(clean)
    # A block is a run of consecutive values, in an image whose channels come first.
    channels_first = np.arange(dim).reshape(problem.plan.shape).transpose(2, 0, 1).ravel()
    # Each stage doubles the number of blocks. After single values, the stages start over.
    stage_count = (dim - 1).bit_length() + 1

    signs = np.ones_like(clean)
    if problem.objective.target_class is not None and problem.examples:
        # A targeted attack starts toward an image of the target class.
        signs = np.where(problem.examples[0] >= clean, signs, -signs)
    best_radius = yield from _boundary_radius(problem, signs, limit=1.0)
    for stage in itertools.cycle(range(stage_count)):
        for block in np.array_split(channels_first, min(2**stage, dim)):
            signs[block] *= -1
            radius = yield from _boundary_radius(problem, signs, limit=best_radius)
            if radius < best_radius:
                best_radius = radius
            else:
                signs[block] *= -1


def _boundary_radius(problem: Problem, signs: np.ndarray, limit: float) -> Asking[float]:
    """Bisects for the radius at which the signs begin to fool the target.

    If they do not fool it at `limit`, that is returned, at the price of a single query.
    """
    epsilon = problem.ball.epsilon
    if not (yield from _fools_at(problem, signs, limit)):
        return limit
    low, high = 0.0, limit
    while high - low > _RADIUS_TOLERANCE or low < epsilon < high:
        # If the last interval holds ε, that is queried too, lest the tolerance hide a success.
        radius = (low + high) / 2 if high - low > _RADIUS_TOLERANCE else epsilon
        if (yield from _fools_at(problem, signs, radius)):
            high = radius
        else:
            low = radius
    return high


def _fools_at(problem: Problem, signs: np.ndarray, radius: float) -> Asking[bool]:
    """Returns whether the clean image plus `radius * signs` fools the target."""
    point = problem.ball.center + radius * signs
    decisions = yield QueryLabel(point[None])
    return bool(decisions.are_met[0])
