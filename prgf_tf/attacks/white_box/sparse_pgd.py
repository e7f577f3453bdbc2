"""Implements PGD for ℓ1, pixels and patches, which an audit uses as a second opinion.

Each form attacks one ε from the clean image, follows the gradient without smoothing it, and aims at
whichever class rises. In ℓ1 it is PGD with dense steps, for pixels it is sPGD (Zhong et al. 2024),
and for a patch it is PGD at the steepest places. None shares a step with the audit's own searches,
so that they can catch those searches' failures.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows
from prgf_tf.core.sparse_threat import window_sums


class _PatchRound(NamedTuple):
    """Says how many of the best patches go on, and how many steps each of them gets."""

    patch_count: int
    steps: int


class _PlacedPatch(NamedTuple):
    """Holds a patch at one place."""

    image: np.ndarray  # H×W×C, with the patch painted on
    area: np.ndarray  # H×W×1, true within the patch
    last_margin: float = -math.inf


_STEPS = 80  # in ℓ1 and for pixels; each costs one gradient
_L1_STEP_SIZE = 2.0  # at the start, as a multiple of the longest change so far, both in ℓ2
_L1_FIRST_RADIUS = 2.0  # times ε, down to which the ball shrinks in the first half of the steps
_COLOUR_STEP_SIZE = 0.25  # that of sPGD's authors, which patches take too
_SCORE_STEP_SIZE = 0.25  # that of sPGD's authors, for the scores that choose the pixels
# Many places get a few steps, and the best get many. Together they cost as much as `_STEPS`.
_PATCH_ROUNDS = (_PatchRound(patch_count=8, steps=4), _PatchRound(patch_count=2, steps=24))
_PATCH_MOMENTUM = 0.5  # the weight of the last direction, beside the new unit gradient


def sparse_pgd(problem: Problem) -> Asking[dict[str, Any]]:
    """Attacks the image at the problem's ε, and stops at the first verified example."""
    attacks = {"l1": _attack_in_l1, "pixels": _attack_with_pixels, "patch": _attack_with_patch}
    attack = attacks[problem.plan.threat.name]
    yield from attack(GradientOracle(problem))
    return {}


def _attack_in_l1(oracle: GradientOracle) -> Asking[None]:
    """Takes dense steps along the gradient. The projection onto the ball makes them sparse."""
    ball = oracle.ball
    clean = oracle.problem.image
    image = clean
    change_length = ball.epsilon / math.sqrt(clean.size)  # in ℓ2, if ε is spread over all values
    for step in range(_STEPS):
        _, gradient = yield from _evaluate(oracle, image)
        if oracle.is_fooled_at(ball.epsilon):
            return
        share_left = 1 - step / _STEPS
        change_length = max(change_length, float(np.linalg.norm(image - clean)))
        step_size = _L1_STEP_SIZE * share_left * change_length
        unprojected = image + step_size * _normalised(ball.masked(gradient))
        radius = ball.radius * max(1, _L1_FIRST_RADIUS * share_left)
        change = ball.threat.project_around(unprojected[None], clean, radius)[0]
        image = (clean + change).clip(0, 1)


def _attack_with_pixels(oracle: GradientOracle) -> Asking[None]:
    """Runs sPGD, which learns a colour and a score for every pixel, and paints the top-scoring."""
    clean = oracle.problem.image
    is_allowed = oracle.problem.mask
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
        # This is the scores' gradient, if each pixel were painted by the sigmoid of its score.
        slopes = np.vecdot(gradient, colours - clean) * expit(scores) * expit(-scores)
        scores += _SCORE_STEP_SIZE * math.sqrt(scores.size) * _normalised(slopes * is_allowed)
        colours = (colours + _COLOUR_STEP_SIZE * np.sign(gradient)).clip(0, 1)


def _attack_with_patch(oracle: GradientOracle) -> Asking[None]:
    """Steps on the colours at the steepest places, and then for longer at the best of those."""
    clean = oracle.problem.image
    _, gradient = yield from _evaluate(oracle, clean)
    areas = _steepest_areas(oracle, gradient, _PATCH_ROUNDS[0].patch_count)
    patches = [_PlacedPatch(clean, area) for area in areas]
    for round_ in _PATCH_ROUNDS:
        improved = []
        for patch in patches[: round_.patch_count]:
            improved_patch = yield from _improve_patch(oracle, patch, round_.steps)
            if oracle.is_fooled_at(oracle.ball.epsilon):
                return
            improved.append(improved_patch)
        patches = sorted(improved, key=lambda each: -each.last_margin)


def _improve_patch(oracle: GradientOracle, patch: _PlacedPatch, steps: int) -> Asking[_PlacedPatch]:
    """Returns the patch after signed steps on its colours, which end once the model is fooled."""
    image = patch.image
    margin = -math.inf
    direction = np.zeros_like(oracle.problem.image)
    for step in range(steps):
        margin, gradient = yield from _evaluate(oracle, image)
        if oracle.is_fooled_at(oracle.ball.epsilon):
            break
        direction = _PATCH_MOMENTUM * direction + _normalised(gradient * patch.area)
        step_size = _COLOUR_STEP_SIZE * (1 - step / steps)
        image = (image + step_size * np.sign(direction)).clip(0, 1)
    return _PlacedPatch(image, patch.area, margin)


def _steepest_areas(oracle: GradientOracle, gradient: np.ndarray, count: int) -> list[np.ndarray]:
    """Returns H×W×1 masks of the squares with the most gradient, the steepest first.

    As far as the image has room, no two are within half a side of each other.
    """
    side = int(oracle.ball.epsilon)
    half_side = side // 2
    is_allowed = oracle.problem.mask
    steepness = window_sums(np.abs(gradient).sum(axis=2) * is_allowed, side)
    areas = []
    for _ in range(min(count, steepness.size)):
        top, left = np.unravel_index(steepness.argmax(), steepness.shape)
        area = np.zeros_like(is_allowed)
        area[top : top + side, left : left + side] = True
        areas.append((area & is_allowed)[..., None])
        nearby_tops = slice(max(top - half_side, 0), top + half_side + 1)
        nearby_lefts = slice(max(left - half_side, 0), left + half_side + 1)
        steepness[nearby_tops, nearby_lefts] = -1
    return areas


def _evaluate(oracle: GradientOracle, image: np.ndarray) -> Asking[tuple[float, np.ndarray]]:
    """Returns the highest margin at an H×W×C image, and the gradient in the same shape.

    An image that fools the model and that the threat allows is submitted as an example.
    """
    ball = oracle.ball
    point = image.reshape(1, -1).astype(np.float32)
    radii = np.maximum(ball.distances(point), ball.epsilon)
    sample = yield from oracle.sample(point, np.array([ANY_CLASS]), radii)
    if sample.is_clear_success[0] and ball.allows(sample.points[0]):
        yield from oracle.verify(sample.points[0])
    return float(sample.class_margins.max()), sample.gradients.reshape(image.shape)


def _normalised(values: np.ndarray) -> np.ndarray:
    """Returns the whole array scaled to an ℓ2 norm of 1."""
    return unit_rows(values.reshape(1, -1)).reshape(values.shape)
