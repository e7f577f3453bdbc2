"""The audit's white-box attack on pixels and patches: every rung, and the smallest size."""

import math
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.attacks.white_box.rivals import choose_rivals
from prgf_tf.attacks.white_box.scout import clean_leads
from prgf_tf.attacks.white_box.spots import rivals_by_painting
from prgf_tf.attacks.white_box.square_search import SquareSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SampleAccuracy
from prgf_tf.core.sparse_threat import SparseThreat

_CLEAN_SOFTNESS = 0.25  # of ReLU's derivative, for the clean image's gradients
_LEAST_CUT, _MOST_CUT = 0.1, 0.5  # shares of the painted area
_EASY = 4  # evaluations; after a size that took no more, the next cut is larger
# The search ends when so many evaluations have not taken `_LEAST_CUT` off the painted area.
_PATIENCE = {"pixels": 70, "patch": 200}
# Factors on the patience. The first are for these shares of the gap that are left to close.
_GAPS_LEFT, _FACTORS_BY_GAP = (0.03, 0.15, 0.6), (1.6, 1.0, 0.5)
_NEAR_RUNG_FACTOR, _NEAR_RUNG = 2.0, 1.3  # for an example within that many times a rung's area
_LONGER_FACTOR = 8


def screen_and_refine(problem: Problem) -> Asking[dict[str, Any]]:
    return _search(problem, _PATIENCE[problem.plan.threat.name])


def longer_screen_and_refine(problem: Problem) -> Asking[dict[str, Any]]:
    """Searches again with more patience, for an image that a second opinion has fooled."""
    return _search(problem, _LONGER_FACTOR * _PATIENCE[problem.plan.threat.name])


def _search(problem: Problem, patience: float) -> Asking[dict[str, Any]]:
    oracle = GradientOracle(problem)
    class_margins = yield from clean_leads(oracle)
    classes = yield from choose_rivals(oracle, class_margins)
    classes = np.append(classes, (yield from rivals_by_painting(oracle, class_margins, classes)))
    points = np.tile(oracle.center, (len(classes), 1))
    radii = np.full(len(classes), oracle.rungs[0])
    clean = yield from oracle.sample(points, classes, radii, _CLEAN_SOFTNESS)
    search = SquareSearch(oracle, classes, clean)
    yield from search.try_linear()
    if "search" not in problem.plan.settings.without:
        yield from _find_an_example(oracle, search)
        yield from _shrink(oracle, search, patience)
        if (yield from _falls_to_inactive_units(oracle, search)):
            yield from _shrink(oracle, search, patience)
    if "search" in problem.plan.settings.without or math.isinf(oracle.closest):
        yield from _down_the_ladder(oracle, search, patience)
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from _survival(oracle, search)
    return details


def _find_an_example(oracle: GradientOracle, search: SquareSearch) -> Asking[None]:
    """Begins at the largest rung, and doubles the size until the image falls."""
    size, largest = oracle.rungs[-1], oracle.ball.epsilon
    while not (oracle.is_fooled_at(size) or (yield from search.resize(size))) and size < largest:
        size = min(2 * size, largest)


def _shrink(oracle: GradientOracle, search: SquareSearch, patience: float) -> Asking[None]:
    """Attacks ever smaller sizes for as long as that gains.

    A size takes far fewer gradients from an example that is a little larger than from the clean
    image. A large cut that fails is halved, and only the smallest cut gets further attempts.
    """
    cut, gained_at, gained_area = _MOST_CUT, search.spent, math.inf
    while 1 < oracle.closest < math.inf:
        if (area := _area(oracle, oracle.closest)) <= (1 - _LEAST_CUT) * gained_area:
            gained_at, gained_area = search.spent, area
        size, begun = _after_cut(oracle, cut), search.spent
        if (yield from search.resize(size)):
            if search.spent - begun <= _EASY:
                cut = min(2 * cut, _MOST_CUT)
        elif size < _after_cut(oracle, _LEAST_CUT):
            cut = max(cut / 2, _LEAST_CUT)
        elif not (yield from _persist(oracle, search, gained_at, patience)):
            return


def _falls_to_inactive_units(oracle: GradientOracle, search: SquareSearch) -> Asking[bool]:
    """Returns whether a smaller example lies where the model's units are off on the clean image."""
    if oracle.closest <= 1:
        return False
    size = oracle.rungs[-1] if math.isinf(oracle.closest) else _after_cut(oracle, _LEAST_CUT)
    return (yield from search.try_inactive_units(size))


def _down_the_ladder(oracle: GradientOracle, search: SquareSearch, patience: float) -> Asking[None]:
    """Attacks the rungs alone, until the image withstands one."""
    for rung in reversed(oracle.rungs):
        if oracle.is_fooled_at(rung) or (yield from search.resize(rung)):
            continue
        if not (yield from _persist(oracle, search, search.spent, patience)):
            return


def _persist(
    oracle: GradientOracle, search: SquareSearch, since: int, patience: float
) -> Asking[bool]:
    """Returns whether the image falls at the present size before the patience is used up.

    An image that nearly falls gets more, and so does one whose fall would change a figure.
    """
    if _is_near_a_rung(oracle):
        patience *= _NEAR_RUNG_FACTOR
    while search.spent - since < patience * np.interp(search.gap_left, _GAPS_LEFT, _FACTORS_BY_GAP):
        if (yield from search.improve()):
            return True
    return False


def _survival(oracle: GradientOracle, search: SquareSearch) -> Asking[list[float]]:
    """Returns for each rung the share of a random model's draws that withstand the best squares."""
    search.ends_at_example, shares = False, []
    for rung in oracle.rungs:
        yield from search.resize(rung)
        shares.append((yield SampleAccuracy(search.best.point[None])))
    return shares


def _is_near_a_rung(oracle: GradientOracle) -> bool:
    if math.isinf(oracle.closest):
        return True
    next_area = _area(oracle, oracle.closest - 1)
    standing = (rung for rung in oracle.rungs if not oracle.is_fooled_at(rung))
    return any(next_area <= _NEAR_RUNG * _area(oracle, rung) for rung in standing)


def _after_cut(oracle: GradientOracle, cut: float) -> float:
    """Returns the size that paints that share less than the nearest example, or at least 1 less."""
    count, _ = _layout(oracle, oracle.closest)
    factor = math.sqrt(1 - cut) if count == 1 else 1 - cut
    return max(1, min(round(factor * oracle.closest), oracle.closest - 1))


def _layout(oracle: GradientOracle, size: float) -> tuple[int, int]:
    threat = oracle.ball.threat
    assert isinstance(threat, SparseThreat)
    return threat.layout(size, oracle.problem.image.shape[2])


def _area(oracle: GradientOracle, size: float) -> int:
    count, side = _layout(oracle, size)
    return count * side**2
