"""RayS (Chen and Gu 2020): a search over sign patterns, each judged by its radius."""

import itertools

import numpy as np

from prgf_tf.attacks.labels.deciding import fools
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking

_TOLERANCE = 1e-3


def rays(problem: Problem) -> Asking[None]:
    clean, shape = problem.ball.center, problem.plan.shape
    # Its blocks are runs of pixels with the channels first.
    order = np.arange(len(clean)).reshape(shape).transpose(2, 0, 1).ravel()
    signs, radius = np.ones_like(clean), 1.0
    if problem.objective.target_class is not None and problem.examples:
        signs = np.where(problem.examples[0] >= clean, signs, -signs)
    radius = yield from _radius(problem, signs, radius)
    for stage in itertools.cycle(range((len(clean) - 1).bit_length() + 1)):
        for block in np.array_split(order, min(2**stage, len(clean))):
            signs[block] *= -1
            if (found := (yield from _radius(problem, signs, radius))) < radius:
                radius = found
            else:
                signs[block] *= -1


def _radius(problem: Problem, signs: np.ndarray, best: float) -> Asking[float]:
    """`best`, at the price of one query, unless the pattern fools the target there."""
    clean, epsilon = problem.ball.center, problem.ball.epsilon
    if not (yield from fools(clean + best * signs)):
        return best
    low, high = 0.0, best
    while high - low > _TOLERANCE or low < epsilon < high:
        # The tolerance must not hide a success.
        middle = (low + high) / 2 if high - low > _TOLERANCE else epsilon
        is_beyond = yield from fools(clean + middle * signs)
        low, high = (low, middle) if is_beyond else (middle, high)
    return high
