"""The audit's white-box attack on pixels and patches: every rung, and the smallest size."""

import math
from typing import Any

import numpy as np

from prgf_tf.attacks.squares.painter import Painter
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.attacks.white_box.rivals import choose_rivals
from prgf_tf.attacks.white_box.scout import clean_leads
from prgf_tf.attacks.white_box.square_search import SOFTNESS, SquareSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SampleAccuracy, TargetGradient
from prgf_tf.core.shapes import is_large
from prgf_tf.core.sparse_threat import SparseThreat

# Budgets in gradients. A size that is nearly enough gets more, and one that is far off gets less.
_RUNG, _BETWEEN_RUNGS, _IN_ALL = 210, 12, 275
_FIRST_EXAMPLE, _SMALLER_SIZE, _NEAR_RUNG = 40, 8, 50  # on a large image
_PATIENCE = 100  # gradients, within which the painted area must shrink to a share of `_GAIN`
_GAIN, _FIRST_CUT, _CUT_DECAY = 0.9, 0.3, 0.6
_NEAR = 1.3  # times a rung's area
_GROUPS, _GROUP_SIZE, _PAINTED_RIVALS = 12, 8, 2


def screen_and_refine(problem: Problem) -> Asking[dict[str, Any]]:
    oracle = GradientOracle(problem)
    leads = yield from clean_leads(oracle)
    classes = yield from choose_rivals(oracle, leads)
    classes = np.append(classes, (yield from _rivals_by_painting(oracle, leads, classes)))
    points, radii = (
        np.repeat([each], len(classes), 0) for each in (oracle.center, oracle.rungs[0])
    )
    clean = yield from oracle.sample(points, classes, radii, SOFTNESS)
    search = SquareSearch(oracle, classes, clean)
    yield from search.try_linear()
    if "search" in problem.plan.settings.without:
        yield from _down_the_ladder(oracle, search)
    elif is_large(problem.image.shape):
        yield from _shrink_an_example(oracle, search)
    else:
        yield from _bisect(oracle, search, (yield from _down_the_ladder(oracle, search)))
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = []
        for epsilon in oracle.rungs:
            yield from search.attack(epsilon, 2 * _BETWEEN_RUNGS, ends_at_example=False)
            details["survival"].append((yield SampleAccuracy(search.best.point[None])))
    return details


def _rivals_by_painting(
    oracle: GradientOracle, leads: np.ndarray, chosen: np.ndarray
) -> Asking[np.ndarray]:
    """Returns the classes beyond those `chosen` that painted squares bring nearest to winning.

    A class that looks at one small spot hardly responds to noise on the whole image. Its spot
    stands out in the gradient of a group of classes, and painting it shows which class it was.
    """
    others = np.setdiff1d(np.flatnonzero(np.isfinite(leads)), chosen)
    if not len(others):
        return others
    gaps = np.maximum(-leads[others], 1e-6)
    groups = min(_GROUPS, math.ceil(len(others) / _GROUP_SIZE))
    weights = np.zeros((groups, len(leads)))
    weights[np.arange(len(others)) % groups, others] = gaps.min() / gaps
    center, painter = oracle.center, Painter(oracle.problem, oracle.rungs[-1])
    gradients, _, _ = yield TargetGradient.linear(np.tile(center, (groups, 1)), weights)
    painted = np.array([painter.paint(painter.best_of(center, each)) for each in gradients])
    closeness = (yield from oracle.leads_at(painted))[:, others].max(axis=0) / gaps
    return others[np.argsort(-closeness, kind="stable")[:_PAINTED_RIVALS]]


def _down_the_ladder(oracle: GradientOracle, search: SquareSearch) -> Asking[float]:
    """Returns the first ε from the top that the image withstands, or 0."""
    for epsilon in reversed(oracle.rungs):
        if not (oracle.is_fooled_at(epsilon) or (yield from search.attack(epsilon, _RUNG))):
            return epsilon
    return 0.0


def _bisect(oracle: GradientOracle, search: SquareSearch, withstood: float) -> Asking[None]:
    """Doubles the size until the image falls, and then halves the interval."""
    while withstood + 1 < oracle.closest and withstood < oracle.ball.epsilon:
        size = min(max(2 * withstood, 1), oracle.ball.epsilon)
        if math.isfinite(oracle.closest):
            if search.spent >= _IN_ALL:
                return
            size = (withstood + oracle.closest) // 2
        if not (yield from search.attack(size, _BETWEEN_RUNGS)):
            withstood = size


def _shrink_an_example(oracle: GradientOracle, search: SquareSearch) -> Asking[None]:
    """Finds an example of any size, and shrinks it. A rung that it then nearly meets gets more.

    On a large image, a size takes far more gradients from the clean image than from an example
    that is a little larger.
    """
    size, largest = oracle.rungs[-1], oracle.ball.epsilon
    while not (oracle.is_fooled_at(size) or (yield from search.attack(size, _FIRST_EXAMPLE))):
        if size >= largest:
            break
        size = min(2 * size, largest)
    while True:
        yield from _shrink(oracle, search)
        standing = [rung for rung in oracle.rungs if not oracle.is_fooled_at(rung)]
        if not standing:
            return
        rung, budget = standing[-1], _RUNG
        if len(standing) < len(oracle.rungs):
            if _area(oracle, oracle.closest) > _NEAR * _area(oracle, rung):
                return
            budget = _NEAR_RUNG
        if not (yield from search.attack(rung, budget)):
            return


def _shrink(oracle: GradientOracle, search: SquareSearch) -> Asking[None]:
    """Attacks ever smaller sizes for as long as that gains. Each failure makes the cut smaller."""
    cut, gained_at, gained_size = _FIRST_CUT, search.spent, oracle.closest
    while 1 < oracle.closest < math.inf and search.spent - gained_at < _PATIENCE:
        count, _ = _layout(oracle, oracle.closest)
        is_patch = count == 1
        wanted = round(oracle.closest * (1 - cut) ** (0.5 if is_patch else 1))
        size = max(1, min(wanted, oracle.closest - 1))
        has_fallen = yield from search.attack(size, _SMALLER_SIZE)
        if is_patch and not has_fallen:
            has_fallen = yield from search.try_other_places(size)
        if not has_fallen:
            cut *= _CUT_DECAY
        elif _area(oracle, oracle.closest) <= _GAIN * _area(oracle, gained_size):
            gained_at, gained_size = search.spent, oracle.closest


def _layout(oracle: GradientOracle, size: float) -> tuple[int, int]:
    threat = oracle.ball.threat
    assert isinstance(threat, SparseThreat)
    return threat.layout(size, oracle.problem.image.shape[2])


def _area(oracle: GradientOracle, size: float) -> int:
    count, side = _layout(oracle, size)
    return count * side**2
