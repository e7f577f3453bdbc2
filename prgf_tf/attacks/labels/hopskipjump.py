"""Implements HopSkipJump (Chen, Jordan and Wainwright 2020), a label-only attack in ℓ2 or ℓ∞.

It starts from any adversarial image, however distant. Each step bisects toward the clean image to
find the decision boundary, estimates the boundary's normal from random probes, and steps along it.
Our bisection and probes stay above what float32, or an 8-bit image, can resolve.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from prgf_tf.attacks.priors.probing import uniform_directions
from prgf_tf.core.plan import EIGHT_BIT_PROBE
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, QueryLabel

_NOISE_STARTS = 100  # so many noise images are tried as a start, before the user's other images
_INITIAL_PROBE_COUNT = 100  # the count grows with the root of the step's number
_PROBES_PER_REQUEST = 50  # bounds the memory that the probes take
_INITIAL_PROBE_LENGTH = 0.1  # in ℓ2; later lengths follow the distance from the clean image
_MIN_PIXEL_CHANGE = 1e-5  # the RMS of the faintest probe that float32 resolves
_MIN_TOLERANCE = 1e-6  # the smallest share of the distance that a bisection in float32 resolves
_MAX_STEP_HALVINGS = 30  # after so many, the step is given up


def hopskipjump(problem: Problem) -> Asking[None]:
    """Attacks one image, until a point within ε fools the target and the engine ends it."""
    plan = problem.plan
    ball = problem.ball
    theta = plan.dim**-1.5 if ball.is_l2 else plan.dim**-2  # its paper's tolerance for bisection
    tolerance = max(theta, _MIN_TOLERANCE)
    min_pixel_change = EIGHT_BIT_PROBE if plan.quantize else _MIN_PIXEL_CHANGE
    min_probe_length = min_pixel_change * math.sqrt(plan.dim)

    adversarial = yield from _find_start(problem)
    for step in itertools.count(1):
        point = yield from _bisect_to_boundary(problem, adversarial, tolerance)
        distance = ball.distance(point)
        probe_length = _INITIAL_PROBE_LENGTH if step == 1 else distance / plan.dim
        probe_length = max(probe_length, min_probe_length)
        probe_count = int(_INITIAL_PROBE_COUNT * math.sqrt(step))
        normal = yield from _estimate_normal(problem, point, probe_length, probe_count)
        direction = normal / (np.linalg.norm(normal) + 1e-30) if ball.is_l2 else np.sign(normal)
        adversarial = yield from _step_along(point, direction, distance / math.sqrt(step))


def _find_start(problem: Problem) -> Asking[np.ndarray]:
    """Returns the first flat image that fools the target, at any distance."""
    candidates = _start_candidates(problem)
    while True:
        candidate = next(candidates)
        if (yield from _is_adversarial(candidate)):
            return candidate


def _start_candidates(problem: Problem) -> Iterator[np.ndarray]:
    """Yields noise if any wrong class will do, then the user's other images, then endless noise."""
    if problem.objective.target_class is None:
        for _ in range(_NOISE_STARTS):
            yield problem.rng.random(problem.plan.dim, np.float32)
    yield from problem.examples
    while True:
        yield problem.rng.random(problem.plan.dim, np.float32)


def _bisect_to_boundary(
    problem: Problem, adversarial: np.ndarray, tolerance: float
) -> Asking[np.ndarray]:
    """Returns a point that is just adversarial, on the way from this one to the clean image.

    That way is a straight line in ℓ2. In ℓ∞, the perturbation is clipped to ever smaller boxes.
    """
    ball = problem.ball
    perturbation = adversarial - ball.center
    distance = ball.distance(adversarial)

    def point_at(share: float) -> np.ndarray:
        if ball.is_l2:
            return ball.center + share * perturbation
        limit = share * distance
        return ball.center + perturbation.clip(-limit, limit)

    low, high = 0.0, 1.0
    while high - low > tolerance:
        middle = (low + high) / 2
        if (yield from _is_adversarial(point_at(middle))):
            high = middle
        else:
            low = middle
    return point_at(high)


def _estimate_normal(
    problem: Problem, point: np.ndarray, probe_length: float, probe_count: int
) -> Asking[np.ndarray]:
    """Returns a flat vector that points from the boundary at `point` to the adversarial side.

    It is the sum of random probes, each with the sign +1 if it fooled the target and -1 if not.
    The mean sign is subtracted from those as a baseline, unless all are the same.
    """
    signed_sum = np.zeros_like(point)
    plain_sum = np.zeros_like(point)
    sum_of_signs = 0.0
    for done in range(0, probe_count, _PROBES_PER_REQUEST):
        noise = problem.noise.normal(min(_PROBES_PER_REQUEST, probe_count - done), len(point))
        probes = np.float32(probe_length) * np.asarray(uniform_directions(noise))
        probes = (point + probes).clip(0, 1)
        decisions = yield QueryLabel(probes)
        signs = np.where(decisions.are_met, 1, -1).astype(np.float32)
        probes -= point  # these are the moves that remain after clipping
        signed_sum = signed_sum + signs @ probes
        plain_sum = plain_sum + probes.sum(axis=0)
        sum_of_signs += float(signs.sum())
    if abs(sum_of_signs) == probe_count:
        return signed_sum
    return signed_sum - sum_of_signs / probe_count * plain_sum


def _step_along(point: np.ndarray, direction: np.ndarray, step_size: float) -> Asking[np.ndarray]:
    """Halves the step until it ends at an adversarial point, and returns that, or else `point`."""
    for halvings in range(_MAX_STEP_HALVINGS):
        candidate = (point + step_size / 2**halvings * direction).clip(0, 1)
        if (yield from _is_adversarial(candidate)):
            return candidate
    return point


def _is_adversarial(point: np.ndarray) -> Asking[bool]:
    decisions = yield QueryLabel(point[None])
    return bool(decisions.are_met[0])
