"""HopSkipJump (Chen, Jordan and Wainwright 2020): bisect, estimate the normal, step along it."""

import itertools
import math

import numpy as np

from prgf_tf.attacks.labels.deciding import fool, fools
from prgf_tf.attacks.priors.probing import uniform_directions
from prgf_tf.core.plan import EIGHT_BIT_PROBE
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking

_FIRST_PROBES, _PROBES_AT_ONCE = 100, 50
_FIRST_PROBE_LENGTH = 0.1
_NOISE_IMAGES = 100  # that are tried as a start, before another of the user's images
_FINEST_SHARE, _FAINTEST_PROBE = 1e-6, 1e-5  # float32 resolves no less; the second is of a pixel
_MOST_HALVINGS = 30


def hopskipjump(problem: Problem) -> Asking[None]:
    plan, ball = problem.plan, problem.ball
    theta = max(plan.dim ** (-1.5 if ball.is_l2 else -2), _FINEST_SHARE)
    faintest = (EIGHT_BIT_PROBE if plan.quantize else _FAINTEST_PROBE) * math.sqrt(plan.dim)
    beyond = yield from _start(problem)
    for step in itertools.count(1):
        point = yield from _boundary(problem, beyond, theta)
        distance = ball.distance(point)
        length = _FIRST_PROBE_LENGTH if step == 1 else distance / plan.dim
        count = int(_FIRST_PROBES * math.sqrt(step))
        normal = yield from _normal(problem, point, max(length, faintest), count)
        direction = normal / (np.linalg.norm(normal) + 1e-30) if ball.is_l2 else np.sign(normal)
        beyond = point
        for halvings in range(_MOST_HALVINGS):
            further = (point + distance / math.sqrt(step) / 2**halvings * direction).clip(0, 1)
            if (yield from fools(further)):
                beyond = further
                break


def _start(problem: Problem) -> Asking[np.ndarray]:
    noise = (problem.rng.random(problem.plan.dim, np.float32) for _ in itertools.count())
    first = itertools.islice(noise, _NOISE_IMAGES * (problem.objective.target_class is None))
    for point in itertools.chain(first, problem.examples, noise):
        if (yield from fools(point)):
            return point
    raise AssertionError("the noise has no end")


def _boundary(problem: Problem, beyond: np.ndarray, theta: float) -> Asking[np.ndarray]:
    """Toward the clean image along a line for ℓ2, and through ever smaller boxes for ℓ∞."""
    ball = problem.ball
    offset, distance = beyond - ball.center, ball.distance(beyond)

    def at(share: float) -> np.ndarray:
        limit = share * distance
        return ball.center + (share * offset if ball.is_l2 else offset.clip(-limit, limit))

    low, high = 0.0, 1.0
    while high - low > theta:
        middle = (low + high) / 2
        low, high = (low, middle) if (yield from fools(at(middle))) else (middle, high)
    return at(high)


def _normal(problem: Problem, point: np.ndarray, length: float, count: int) -> Asking[np.ndarray]:
    """The mean of the probes, each with the sign of its answer less the mean of those signs."""
    signed, total, balance = 0 * point, 0 * point, 0.0
    for done in range(0, count, _PROBES_AT_ONCE):
        noise = problem.noise.normal(min(_PROBES_AT_ONCE, count - done), len(point))
        points = (point + np.float32(length) * np.asarray(uniform_directions(noise))).clip(0, 1)
        signs = np.where((yield from fool(points)), 1, -1).astype(np.float32)
        points -= point
        signed, total = signed + signs @ points, total + points.sum(axis=0)
        balance += float(signs.sum())
    return signed if abs(balance) == count else signed - balance / count * total
