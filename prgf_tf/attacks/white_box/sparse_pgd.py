"""PGD for ℓ1, pixels and patches, as a second opinion. It shares no step with the audit's search.

It attacks one ε from the clean image, follows the gradient without smoothing it, and aims at
whichever class rises.
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows
from prgf_tf.core.sparse_threat import window_sums

_STEPS = 80  # in ℓ1 and for pixels
_L1_REACH = 2.0  # the first step's length, over that of the change so far, both in ℓ2
_L1_FIRST_RADIUS = 2.0  # times ε, down to which the ball shrinks in the first half of the steps
_COLOUR_STEP, _MASK_STEP = 0.25, 0.25  # those of sPGD's authors
_PATCH_ROUNDS = (8, 4), (2, 24)  # how many places go on, and their steps


def sparse_pgd(problem: Problem) -> Asking[dict[str, Any]]:
    attack = {"l1": _in_l1, "pixels": _on_pixels, "patch": _on_patches}[problem.plan.threat.name]
    yield from attack(GradientOracle(problem))
    return {}


def _in_l1(oracle: GradientOracle) -> Asking[None]:
    """Takes dense steps along the gradient. The projection onto the ball makes them sparse."""
    ball, clean = oracle.ball, oracle.problem.image
    point, length = clean, ball.epsilon / math.sqrt(clean.size)
    for step in range(_STEPS):
        _, gradient = yield from _evaluate(oracle, point)
        if oracle.is_fooled_at(ball.epsilon):
            return
        left = 1 - step / _STEPS
        length = max(length, float(np.linalg.norm(point - clean)))
        moved = point + _L1_REACH * left * length * _unit(ball.masked(gradient))
        radius = ball.radius * max(1, _L1_FIRST_RADIUS * left)
        point = (clean + ball.threat.project_around(moved[None], clean, radius)[0]).clip(0, 1)


def _on_pixels(oracle: GradientOracle) -> Asking[None]:
    """Runs sPGD (Zhong et al. 2024), which learns a colour and a score for every pixel."""
    clean, is_allowed = oracle.problem.image, oracle.problem.mask
    count = min(int(oracle.ball.epsilon), int(is_allowed.sum()))
    colours = oracle.rng.random(clean.shape, np.float32)
    scores = oracle.rng.normal(size=is_allowed.shape)
    for _ in range(_STEPS):
        ranked = np.argpartition(np.where(is_allowed, -scores, np.inf), count - 1, axis=None)
        is_painted = np.zeros((*is_allowed.shape, 1), bool)
        is_painted.flat[ranked[:count]] = True
        _, gradient = yield from _evaluate(oracle, np.where(is_painted, colours, clean))
        if oracle.is_fooled_at(oracle.ball.epsilon):
            return
        slopes = np.vecdot(gradient, colours - clean) * expit(scores) * expit(-scores)
        scores += _MASK_STEP * math.sqrt(scores.size) * _unit(slopes * is_allowed)
        colours = (colours + _COLOUR_STEP * np.sign(gradient)).clip(0, 1)


def _on_patches(oracle: GradientOracle) -> Asking[None]:
    """Steps on the colours at the steepest places, and then for longer at the best of those."""
    clean = oracle.problem.image
    _, gradient = yield from _evaluate(oracle, clean)
    patches = [(clean, area) for area in _steepest_squares(oracle, gradient, _PATCH_ROUNDS[0][0])]
    for count, steps in _PATCH_ROUNDS:
        ends = []
        for point, area in patches[:count]:
            lead, direction = -math.inf, np.zeros_like(clean)
            for step in range(steps):
                lead, gradient = yield from _evaluate(oracle, point)
                if oracle.is_fooled_at(oracle.ball.epsilon):
                    return
                direction = direction / 2 + _unit(gradient * area)
                point = (point + _COLOUR_STEP * (1 - step / steps) * np.sign(direction)).clip(0, 1)
            ends.append((lead, point, area))
        patches = [(point, area) for _, point, area in sorted(ends, key=lambda end: -end[0])]


def _steepest_squares(oracle: GradientOracle, gradient: np.ndarray, count: int) -> list[np.ndarray]:
    """Returns H×W×1 booleans for squares that overlap by less than half their side."""
    side, mask = int(oracle.ball.epsilon), oracle.problem.mask
    steepness, areas = window_sums(np.abs(gradient).sum(axis=2) * mask, side), []
    for _ in range(min(count, steepness.size)):
        top, left = np.unravel_index(steepness.argmax(), steepness.shape)
        area = np.zeros_like(mask)
        area[top : top + side, left : left + side] = True
        areas.append((area & mask)[..., None])
        near = side // 2
        steepness[max(top - near, 0) : top + near + 1, max(left - near, 0) : left + near + 1] = -1
    return areas


def _evaluate(oracle: GradientOracle, image: np.ndarray) -> Asking[tuple[float, np.ndarray]]:
    """Returns the best lead at an image and its gradient, and claims the image if it fools."""
    point, ball = image.reshape(1, -1).astype(np.float32), oracle.ball
    radii = np.maximum(ball.distances(point), ball.epsilon)
    sample = yield from oracle.sample(point, np.array([ANY_CLASS]), radii)
    if sample.is_clear_win[0] and ball.allows(sample.points[0]):
        yield from oracle.verify(sample.points[0])
    return float(sample.class_margins.max()), sample.gradients.reshape(image.shape)


def _unit(values: np.ndarray) -> np.ndarray:
    return unit_rows(values.reshape(1, -1)).reshape(values.shape)
