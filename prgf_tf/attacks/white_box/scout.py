"""Implements "scout and focus", the audit's white-box attack in ℓ∞ and ℓ2. It is our own method.

For one image, it decides every ε of the audit's list and finds the smallest ε that fools the model.
It alternates two parts: `fixed_epsilon.py` attacks at one ε, and `smallest_epsilon.py` then looks
for the nearest example. Small images go down the list of ε in this way. For large images, whose
gradients are expensive, only the largest ε is attacked, and the distance decides the others.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.candidates import CandidateClasses, choose_candidates
from prgf_tf.attacks.white_box.fixed_epsilon import attack_at_epsilon
from prgf_tf.attacks.white_box.oracle import GradientOracle, clean_class_margins
from prgf_tf.attacks.white_box.smallest_epsilon import (
    linear_distances,
    search_briefly,
    search_fully,
)
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SampleAccuracy

# The brief search may end too far out. Its distance is suspect from these multiples upward.
_SUSPECT_OVER_LINEAR = 2.5  # of the distance in a linear model
_SUSPECT_OVER_CONTROL = 4.0  # of the largest distance among the control's images
_RETRY_SHARE = 0.85  # a suspect image is attacked again at this share of its distance
_MAX_RETRIES = 4  # bounds the cost of an image whose distance stays suspect

_RANDOM_MODEL_STEPS = 20  # at each ε, toward the point that fools most of a random model's draws

# Returns the candidate classes without any progress, for an attack that starts afresh.
_NewCandidates = Callable[[], CandidateClasses]
_ProgressByEpsilon = dict[float, CandidateClasses]


def scout(problem: Problem) -> Asking[dict[str, Any]]:
    """Attacks one image, and returns the details of its result.

    The examples are not among those: the engine keeps the nearest one that was verified.
    """
    oracle = GradientOracle(problem)
    clean_margins = yield from clean_class_margins(oracle)
    classes = yield from choose_candidates(oracle, clean_margins)
    new_candidates = partial(CandidateClasses.of, oracle, clean_margins, classes)
    if oracle.strategy.is_brief:
        progress = yield from _decide_by_distance(oracle, new_candidates)
    else:
        progress = yield from _attack_each_epsilon(oracle, new_candidates)
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from expected_accuracies(oracle, new_candidates, progress)
    return details


def _attack_each_epsilon(
    oracle: GradientOracle, new_candidates: _NewCandidates
) -> Asking[_ProgressByEpsilon]:
    """Attacks from the largest ε down, until the image is robust at one.

    Returns the progress at each ε that was attacked.
    """
    progress = {}
    for epsilon in reversed(oracle.epsilons):
        if oracle.is_fooled_at(epsilon):
            continue
        candidates = new_candidates()
        progress[epsilon] = candidates
        is_fooled = yield from attack_at_epsilon(oracle, candidates, epsilon)
        # An example from a larger ε has had its search already, unless this attack beat it.
        needs_search = is_fooled or not np.isfinite(oracle.best_distance)
        if oracle.wants_smallest_epsilon and needs_search and oracle.best_distance > 0:
            yield from search_fully(oracle, candidates, epsilon)
        if not oracle.is_fooled_at(epsilon):
            break
    return progress


def _decide_by_distance(
    oracle: GradientOracle, new_candidates: _NewCandidates
) -> Asking[_ProgressByEpsilon]:
    """Attacks only the largest ε, searches briefly, and attacks again below a suspect distance.

    Returns the progress at the largest ε.
    """
    largest_epsilon = oracle.epsilons[-1]
    candidates = new_candidates()
    yield from attack_at_epsilon(oracle, candidates, largest_epsilon)
    distance_before_search = oracle.best_distance
    if oracle.best_distance > 0:
        yield from search_briefly(oracle, candidates, largest_epsilon)
    if not np.isfinite(oracle.best_distance):
        yield from search_fully(oracle, candidates, largest_epsilon)

    for _ in range(_MAX_RETRIES):
        is_suspect = yield from _is_distance_suspect(oracle, candidates, distance_before_search)
        if not is_suspect:
            break
        retry_candidates = new_candidates()
        epsilon = _RETRY_SHARE * oracle.best_distance
        is_fooled = yield from attack_at_epsilon(oracle, retry_candidates, epsilon, is_brief=True)
        if not is_fooled:
            break
        distance_before_search = np.inf  # from now on, a search that gains nothing raises no doubt
        yield from search_fully(oracle, retry_candidates, epsilon)
    return {largest_epsilon: candidates}


def _is_distance_suspect(
    oracle: GradientOracle, candidates: CandidateClasses, distance_before_search: float
) -> Asking[bool]:
    """Returns whether the search gained nothing, or ended far above the distance to be expected."""
    if not 0 < oracle.best_distance < np.inf:
        return False
    distances = yield from linear_distances(oracle, candidates)
    suspect_from = _SUSPECT_OVER_LINEAR * distances.min()
    if oracle.strategy.usual_limit:
        suspect_from = min(suspect_from, _SUSPECT_OVER_CONTROL * oracle.strategy.usual_limit)
    return bool(oracle.best_distance >= min(distance_before_search, suspect_from))


def expected_accuracies(
    oracle: GradientOracle, new_candidates: _NewCandidates, progress: _ProgressByEpsilon
) -> Asking[list[float]]:
    """Returns for each ε the share of a random model's draws that are right at the best point.

    An example that fools most draws does not end the ascent here, since a better one fools more.
    At an ε that `progress` has, the ascent continues from the earlier attack's best point.
    """
    accuracies: list[float] = []
    for epsilon in oracle.epsilons:
        if accuracies and accuracies[-1] == 0:  # a larger ε cannot leave more draws right
            accuracies.append(0.0)
            continue
        candidates = progress[epsilon] if epsilon in progress else new_candidates()
        points = yield from _maximise_margin(oracle, candidates, epsilon)
        accuracy = yield SampleAccuracy(points)
        accuracies.append(accuracy)
    return accuracies


def _maximise_margin(
    oracle: GradientOracle, candidates: CandidateClasses, epsilon: float
) -> Asking[np.ndarray]:
    """Ascends past the boundary within `epsilon`, and returns the last point tried, as 1×D."""
    radius = np.array([epsilon])
    index = candidates.most_promising(1)
    point = candidates.points[index]
    candidate_class = candidates.classes[index]
    for step in range(_RANDOM_MODEL_STEPS):
        sample = yield from oracle.sample(point, candidate_class, radius)
        candidate_class = sample.class_margins.argmax(axis=1)
        step_size = (1 - step / _RANDOM_MODEL_STEPS) ** 2 * radius
        point = oracle.ball.ascend_on_host(point, sample.gradients, step_size, radius)
    if sample.top_margins[0] > 0 and not oracle.is_fooled_at(epsilon):
        yield from oracle.verify(sample.points[0])
    return sample.points
