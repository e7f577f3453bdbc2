"""Implements the audit's white-box attack on pixels and patches. It is our own method.

For one image, it finds the smallest size that fools the model, which decides every ε of the
audit's list. A size is a number of pixels, or the side of a patch. The attack finds an example of
any size, and then cuts it down again and again, until it has gained nothing for too long. This
module chooses the sizes and the effort for each, and `square_search.py` attacks one size.
"""

import math
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.candidates import choose_candidates
from prgf_tf.attacks.white_box.oracle import GradientOracle, clean_class_margins
from prgf_tf.attacks.white_box.spots import candidates_by_painting
from prgf_tf.attacks.white_box.square_search import SquareSearch
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SampleAccuracy
from prgf_tf.core.sparse_threat import SparseThreat

_CLEAN_SOFTNESS = 0.25  # of ReLU's derivative, for the gradients at the clean image

# A cut is the share of the painted area that the next size gives up.
_MAX_CUT = 0.5  # the first cut, which saves the most sizes if it succeeds
_MIN_CUT = 0.1  # a cut that fails is halved, down to this
_EASY_EVALUATIONS = 4  # after a size that took no more evaluations, the cut is doubled

# The search ends when so many evaluations have not taken `_MIN_CUT` off the painted area.
_PATIENCE = {"pixels": 70, "patch": 200}
# An image that is nearly fooled gets more patience. The factor is interpolated between these.
_GAP_SHARES = (0.03, 0.15, 0.6)  # the share of the gap that is left to close
_PATIENCE_FACTORS = (1.6, 1.0, 0.5)  # the factor at each of those shares
# So does an image whose next example could change the audit's figure at some ε.
_NEAR_EPSILON_RATIO = 1.3  # that example's area is within this factor of the area of the ε
_NEAR_EPSILON_FACTOR = 2.0  # multiplies the patience there
_LONGER_FACTOR = 8  # multiplies the patience of the longer search, which few images get


def screen_and_refine(problem: Problem) -> Asking[dict[str, Any]]:
    """Searches for the fewest pixels or the smallest patch, and returns the result's details."""
    return _search(problem, _PATIENCE[problem.plan.threat.name])


def longer_screen_and_refine(problem: Problem) -> Asking[dict[str, Any]]:
    """Searches again with more patience, for an image that a second opinion has fooled."""
    return _search(problem, _LONGER_FACTOR * _PATIENCE[problem.plan.threat.name])


def _search(problem: Problem, patience: float) -> Asking[dict[str, Any]]:
    """Runs the whole attack. `patience` is a number of evaluations of the model."""
    oracle = GradientOracle(problem)
    search = yield from _prepare_search(oracle)
    yield from search.try_linear_example()
    if oracle.wants_smallest_epsilon:
        yield from _find_any_example(oracle, search)
        yield from _shrink_example(oracle, search, patience)
        if (yield from _try_inactive_units(oracle, search)):
            yield from _shrink_example(oracle, search, patience)
    if not oracle.wants_smallest_epsilon or math.isinf(oracle.best_distance):
        yield from _attack_each_epsilon(oracle, search, patience)
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from _expected_accuracies(oracle, search)
    return details


def _prepare_search(oracle: GradientOracle) -> Asking[SquareSearch]:
    """Chooses the candidate classes, and returns a search that has the clean gradient of each."""
    clean_margins = yield from clean_class_margins(oracle)
    classes = yield from choose_candidates(oracle, clean_margins)
    further_classes = yield from candidates_by_painting(oracle, clean_margins, classes)
    classes = np.append(classes, further_classes)
    points = np.tile(oracle.center, (len(classes), 1))
    radii = np.full(len(classes), oracle.epsilons[0])
    clean_sample = yield from oracle.sample(points, classes, radii, _CLEAN_SOFTNESS)
    return SquareSearch(oracle, classes, clean_sample)


def _find_any_example(oracle: GradientOracle, search: SquareSearch) -> Asking[None]:
    """Begins at the largest ε, and doubles the size until the model is fooled or none is larger."""
    size = oracle.epsilons[-1]
    max_size = oracle.ball.epsilon
    while not oracle.is_fooled_at(size):
        is_fooled = yield from search.try_size(size)
        if is_fooled or size >= max_size:
            return
        size = min(2 * size, max_size)


def _shrink_example(oracle: GradientOracle, search: SquareSearch, patience: float) -> Asking[None]:
    """Attacks ever smaller sizes for as long as that gains.

    A size takes far fewer gradients from an example that is a little larger than from the clean
    image. A large cut that fails is halved, and only the smallest cut gets further attempts.
    """
    cut = _MAX_CUT
    area_at_last_gain = math.inf
    evaluations_at_last_gain = search.evaluations
    while 1 < oracle.best_distance < math.inf:
        area = _area(oracle, oracle.best_distance)
        if area <= (1 - _MIN_CUT) * area_at_last_gain:
            area_at_last_gain = area
            evaluations_at_last_gain = search.evaluations

        size = _size_after_cut(oracle, cut)
        evaluations_before = search.evaluations
        is_fooled = yield from search.try_size(size)
        if is_fooled:
            if search.evaluations - evaluations_before <= _EASY_EVALUATIONS:
                cut = min(2 * cut, _MAX_CUT)
        elif size < _size_after_cut(oracle, _MIN_CUT):
            cut = max(cut / 2, _MIN_CUT)
        else:
            is_fooled = yield from _keep_trying(oracle, search, evaluations_at_last_gain, patience)
            if not is_fooled:
                return


def _try_inactive_units(oracle: GradientOracle, search: SquareSearch) -> Asking[bool]:
    """Returns whether a smaller example lies where the model's units are off on the clean image."""
    if oracle.best_distance <= 1:
        return False
    if math.isinf(oracle.best_distance):
        size = oracle.epsilons[-1]
    else:
        size = _size_after_cut(oracle, _MIN_CUT)
    return (yield from search.try_inactive_units(size))


def _attack_each_epsilon(
    oracle: GradientOracle, search: SquareSearch, patience: float
) -> Asking[None]:
    """Attacks only the sizes in the list of ε, from the largest down, until the image is robust."""
    for epsilon in reversed(oracle.epsilons):
        if oracle.is_fooled_at(epsilon):
            continue
        is_fooled = yield from search.try_size(epsilon)
        if not is_fooled:
            is_fooled = yield from _keep_trying(oracle, search, search.evaluations, patience)
        if not is_fooled:
            return


def _keep_trying(
    oracle: GradientOracle, search: SquareSearch, counted_from: int, patience: float
) -> Asking[bool]:
    """Returns whether the present size fools the model before the patience is used up.

    The patience counts the search's evaluations beyond the first `counted_from`.
    """
    if _is_near_an_epsilon(oracle):
        patience *= _NEAR_EPSILON_FACTOR
    while search.evaluations - counted_from < patience * _patience_factor(search):
        if (yield from search.improve()):
            return True
    return False


def _patience_factor(search: SquareSearch) -> float:
    """Returns a factor that grows as the best squares come closer to fooling the model."""
    return float(np.interp(search.gap_share_left, _GAP_SHARES, _PATIENCE_FACTORS))


def _expected_accuracies(oracle: GradientOracle, search: SquareSearch) -> Asking[list[float]]:
    """Returns for each ε the share of a random model's draws that are right at the best squares."""
    search.stops_at_example = False
    accuracies = []
    for epsilon in oracle.epsilons:
        yield from search.try_size(epsilon)
        accuracy = yield SampleAccuracy(search.best.point[None])
        accuracies.append(accuracy)
    return accuracies


def _is_near_an_epsilon(oracle: GradientOracle) -> bool:
    """Returns whether a slightly smaller example, or a first one, could decide another ε."""
    if math.isinf(oracle.best_distance):
        return True
    next_area = _area(oracle, oracle.best_distance - 1)
    return any(
        next_area <= _NEAR_EPSILON_RATIO * _area(oracle, epsilon)
        for epsilon in oracle.undecided_epsilons()
    )


def _size_after_cut(oracle: GradientOracle, cut: float) -> float:
    """Returns the size that paints that share less than the nearest example, or at least 1 less."""
    count, _ = _count_and_side(oracle, oracle.best_distance)
    # The size of a single square is its side, and its area grows with the square of that.
    factor = math.sqrt(1 - cut) if count == 1 else 1 - cut
    return max(1, min(round(factor * oracle.best_distance), oracle.best_distance - 1))


def _area(oracle: GradientOracle, size: float) -> int:
    """Returns the number of pixels that an example of this size paints."""
    count, side = _count_and_side(oracle, size)
    return count * side**2


def _count_and_side(oracle: GradientOracle, size: float) -> tuple[int, int]:
    """Returns how many squares an example of this size paints, and their side in pixels."""
    threat = oracle.ball.threat
    assert isinstance(threat, SparseThreat)
    return threat.layout(size, oracle.problem.image.shape[2])
