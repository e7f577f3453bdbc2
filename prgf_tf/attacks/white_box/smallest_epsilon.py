"""Searches for an image's smallest ε in ℓ∞ or ℓ2. It is a part of the `scout` attack.

The search is gradient ascent in a ball that tracks the decision boundary: the ball grows while the
model is still right, and shrinks where it is fooled. `core/ascent.py` defines that step. A search
consists of passes. The first pass makes a short run toward each of a few candidate classes, and
every later one continues from the best result of the pass before.
"""

from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.candidates import CandidateClasses
from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.attacks.white_box.stepping import (
    advance_runs,
    copy_row,
    select_runs,
    set_for_all_runs,
    start_runs,
    step_on_host,
)
from prgf_tf.core.ascent import Runs
from prgf_tf.core.requests import Asking


class _PassSettings(NamedTuple):
    """Describes one pass. The radius rate, step size, softness and lag all decay as it goes.

    Attributes:
        steps: The length of each run.
        radius_rate: How fast the radius may change. At 1, the ball first grows until it holds an
            example, in steps that do not count toward `steps`.
        step_size: The length of the first step, in radii.
        softness: The softness of ReLU's derivative.
        max_lag: A run drops out if its boundary seems further off than the nearest by this share.
        stop_distance: A verified example within this distance ends the pass.
    """

    steps: int
    radius_rate: float = 1.0
    step_size: float = 1.5
    softness: float = 0.05
    max_lag: float = np.inf
    stop_distance: float = 0.0


class _FirstPassLimits(NamedTuple):
    """Limits the candidates that get a run in the first pass."""

    max_count: int
    max_distance_ratio: float  # of a candidate's estimated distance to the nearest one's


class _StartingPoints(NamedTuple):
    """Says where the runs of a pass begin, with a row for each run."""

    indices: np.ndarray  # of their classes among the candidates
    points: np.ndarray
    radii: np.ndarray


class _UnverifiedExample(NamedTuple):
    """Holds a point at which a run saw the model fooled."""

    distance: float
    candidate_index: int
    point: np.ndarray


_USUAL_LIMITS = _FirstPassLimits(max_count=3, max_distance_ratio=1.5)
_SHORT_PASS = _PassSettings(steps=10)  # finds the boundary, and the best candidate
_MEDIUM_PASS = _PassSettings(steps=20, radius_rate=0.25, step_size=1.0)
_LONG_PASS = _PassSettings(steps=40, radius_rate=0.25)

# The brief search is for large images, whose gradients are expensive.
_BRIEF_LIMITS = _FirstPassLimits(max_count=4, max_distance_ratio=1.3)
_BRIEF_FIRST_PASS = _PassSettings(steps=12, max_lag=0.2)
_POLISHING_PASS = _PassSettings(steps=6, radius_rate=0.25, step_size=0.3, softness=0.02)
_FAST_MEDIUM_PASS = _MEDIUM_PASS._replace(radius_rate=1)
_MAX_BRIEF_PASSES = 4  # after the first, however much they gain
# These are ratios of the distance after a pass to that before it.
_LARGE_GAIN_RATIO = 0.85  # below it, the search was far off, and the radius may move fast again
_SMALL_GAIN_RATIO = 0.98  # from here up, the search has settled

# An example within this factor of an ε gets a long pass, which may still reach that ε. The shorter
# passes seldom end further than that from the nearest example.
_NEAR_MISS_RATIO = 1.1
_TARGETED_NEAR_MISS_RATIO = 1.05  # a search toward a target class settles sooner

# A ball begins at this share of the linear distance, which is too long where scores are saturated.
_FIRST_RADIUS_SHARE = 0.5
# A linear distance is at least this share of the radius of interest, so that no ball starts empty.
_MIN_LINEAR_SHARE = 1e-3
_MOMENTUM = 0.7  # the weight of a run's last direction, beside its new unit gradient
_STEPS_BETWEEN_CHECKS = 2  # for as long as the runs of a pass depend on each other's results
_LAG_DECAY_POWER = 4  # the allowed lag shrinks with this power of the share of steps left
_ANY_CLASS_GRACE = 0.5  # the run toward any class gains late, so it stays for this share of a pass


def search_fully(
    oracle: GradientOracle, candidates: CandidateClasses, epsilon: float
) -> Asking[None]:
    """Follows an attack at `epsilon` with short runs toward a few candidates, and a long one."""
    start = yield from _start_after_attack(oracle, candidates, epsilon, _USUAL_LIMITS)
    start = yield from _run_pass(oracle, candidates, start, _SHORT_PASS)
    if oracle.is_targeted:  # with a single candidate, the search settles sooner
        start = yield from _run_pass(oracle, candidates, start, _MEDIUM_PASS)
        if not _is_near_miss(oracle, _TARGETED_NEAR_MISS_RATIO):
            return
    yield from _run_pass(oracle, candidates, start, _LONG_PASS)


def search_briefly(
    oracle: GradientOracle, candidates: CandidateClasses, epsilon: float
) -> Asking[None]:
    """Searches after an attack at `epsilon`, with as few gradients as the image needs.

    Candidates drop out early. Further passes follow only while they gain, as they do where the
    model is far from linear.
    """
    start = yield from _start_after_attack(oracle, candidates, epsilon, _BRIEF_LIMITS)
    start = yield from _run_pass(oracle, candidates, start, _BRIEF_FIRST_PASS)
    settings = _POLISHING_PASS
    for _ in range(_MAX_BRIEF_PASSES):
        distance_before = oracle.best_distance
        start = yield from _run_pass(oracle, candidates, start, settings)
        has_gained = oracle.best_distance < _SMALL_GAIN_RATIO * distance_before
        if oracle.best_distance < _LARGE_GAIN_RATIO * distance_before:
            settings = _FAST_MEDIUM_PASS
        elif has_gained and settings is _POLISHING_PASS:
            settings = _MEDIUM_PASS
        else:
            break
    if _is_near_miss(oracle, _NEAR_MISS_RATIO):
        yield from _run_pass(oracle, candidates, start, _LONG_PASS)


def search_from_clean(oracle: GradientOracle, candidates: CandidateClasses) -> Asking[None]:
    """Searches after an attack has stalled. A ball that begins small keeps the steps short."""
    start = yield from _start_at_clean(oracle, candidates, _USUAL_LIMITS)
    start = yield from _run_pass(oracle, candidates, start, _SHORT_PASS)
    yield from _run_pass(oracle, candidates, start, _MEDIUM_PASS)


def search_roughly(
    oracle: GradientOracle, candidates: CandidateClasses, stop_distance: float
) -> Asking[None]:
    """Makes one short pass toward a single candidate, by which the control judges a gradient.

    An example within `stop_distance` ends it.
    """
    distances = yield from linear_distances(oracle, candidates)
    radii = np.minimum(distances, oracle.epsilons[-1])
    start = _StartingPoints(np.array([0]), oracle.center[None], radii)
    settings = _SHORT_PASS._replace(stop_distance=stop_distance)
    yield from _run_pass(oracle, candidates, start, settings)


def linear_distances(oracle: GradientOracle, candidates: CandidateClasses) -> Asking[np.ndarray]:
    """Returns the distance to each candidate's boundary, if the model were linear.

    The gradients at the clean image are asked for once, and stored in `candidates`.
    """
    count = len(candidates.classes)
    radii = np.full(count, min(oracle.best_distance, oracle.epsilons[-1]))
    if candidates.clean_sample is None:
        points = np.tile(oracle.center, (count, 1))
        candidates.clean_sample = yield from oracle.sample(
            points, candidates.classes, radii, _SHORT_PASS.softness
        )
    slopes = np.maximum(oracle.margin_slopes(candidates.clean_sample), 1e-30)
    return np.maximum(candidates.gaps / slopes, _MIN_LINEAR_SHARE * radii)


def _is_near_miss(oracle: GradientOracle, ratio: float) -> bool:
    """Returns whether the nearest example misses some ε of the list by less than this factor."""
    return any(oracle.best_distance < ratio * epsilon for epsilon in oracle.undecided_epsilons())


def _start_after_attack(
    oracle: GradientOracle, candidates: CandidateClasses, epsilon: float, limits: _FirstPassLimits
) -> Asking[_StartingPoints]:
    """Starts at the clean image if the attack has succeeded, and otherwise at its best points."""
    if oracle.is_fooled_at(epsilon):
        return (yield from _start_at_clean(oracle, candidates, limits))
    indices = candidates.most_promising(limits.max_count)
    return _StartingPoints(indices, candidates.points[indices], np.full(len(indices), epsilon))


def _start_at_clean(
    oracle: GradientOracle, candidates: CandidateClasses, limits: _FirstPassLimits
) -> Asking[_StartingPoints]:
    """Starts at the clean image, toward the candidates that a linear model puts nearest."""
    max_distance = min(oracle.best_distance, oracle.epsilons[-1])
    distances = yield from linear_distances(oracle, candidates)
    distances = np.minimum(distances, max_distance)

    # `ANY_CLASS` comes first. The others follow by distance, and by closeness where that ties.
    is_any_class = candidates.classes == ANY_CLASS
    indices = np.lexsort((-candidates.closeness, distances, ~is_any_class))[: limits.max_count]
    is_near = distances[indices] <= limits.max_distance_ratio * distances[~is_any_class].min()
    indices = indices[is_any_class[indices] | is_near]

    points = np.tile(oracle.center, (len(indices), 1))
    return _StartingPoints(indices, points, _FIRST_RADIUS_SHARE * distances[indices])


def _run_pass(
    oracle: GradientOracle,
    candidates: CandidateClasses,
    start: _StartingPoints,
    settings: _PassSettings,
) -> Asking[_StartingPoints]:
    """Makes a pass, submits the nearest example that holds, and returns the next pass's start.

    That start is the nearest example of this pass. Without one, it is the last point of the run
    with the smallest radius.
    """
    examples, last_point = yield from _track_boundary(oracle, candidates, start, settings)
    if not examples:
        return last_point
    for example in examples:
        if example.distance >= oracle.best_distance:
            break
        if (yield from oracle.verify(example.point)):
            break
        if oracle.steps_in_graph:
            # The graph decides otherwise than the target, and it returns few examples to fall back
            # on. So this image repeats the pass on the host, which keeps that of every step.
            oracle.steps_in_graph = False
            return (yield from _run_pass(oracle, candidates, start, settings))
    nearest = examples[0]
    radius = max(nearest.distance, 1e-9)
    return _StartingPoints(
        np.array([nearest.candidate_index]), nearest.point[None], np.array([radius])
    )


def _track_boundary(
    oracle: GradientOracle,
    candidates: CandidateClasses,
    start: _StartingPoints,
    settings: _PassSettings,
) -> Asking[tuple[list[_UnverifiedExample], _StartingPoints]]:
    """Takes the steps of a pass.

    Returns the examples that its runs met, the nearest first, and the end of the run with the
    smallest radius.
    """
    indices = start.indices
    runs = _start_tracking(oracle, candidates, start, settings)
    examples = _examples_in(runs, indices)  # a random model may err on the clean image
    can_drop_runs = np.isfinite(settings.max_lag)
    steps_between_checks = 1  # most of the runs that drop out do so at once

    while runs.numbers.step.max() < settings.steps:
        # The runs share one step count. Once any has met an example, all stop growing their balls.
        runs = set_for_all_runs(
            runs, step=runs.numbers.step.max(), has_won=runs.numbers.has_won.max()
        )
        are_independent = len(indices) == 1 or (not can_drop_runs and runs.numbers.has_won.any())
        max_steps = np.inf if are_independent else steps_between_checks
        classes = candidates.classes[indices]
        runs = yield from advance_runs(oracle, runs, classes, max_steps)
        steps_between_checks = _STEPS_BETWEEN_CHECKS

        new_examples = _examples_in(runs, indices)
        examples += new_examples
        if new_examples and new_examples[-1].distance <= settings.stop_distance:
            is_confirmed = yield from oracle.verify(new_examples[-1].point)
            if is_confirmed:
                break
        if can_drop_runs and runs.numbers.guess.all():
            keeps_up = _keeps_up(runs, classes, settings)
            indices = indices[keeps_up]
            runs = select_runs(runs, keeps_up)

    tightest = int(runs.numbers.radius.argmin())
    last_point = _StartingPoints(
        indices[[tightest]], copy_row(runs.points, tightest)[None], runs.numbers.radius[[tightest]]
    )
    return sorted(examples, key=lambda example: example.distance), last_point


def _start_tracking(
    oracle: GradientOracle,
    candidates: CandidateClasses,
    start: _StartingPoints,
    settings: _PassSettings,
) -> Runs:
    """Returns the runs of a pass. Where their first gradients are known, they take that step."""
    runs = start_runs(
        oracle,
        start.points,
        steps=settings.steps,
        radius=start.radii,
        reach=settings.step_size,
        softness=settings.softness,
        momentum=_MOMENTUM,
        gap=candidates.gaps[start.indices],
        tracks=True,
        radius_rate=settings.radius_rate,
        least_gap=candidates.gaps.min(),
        limit=oracle.ball.epsilon,
        trusts_scores=not oracle.strategy.ignores_top,
        shortens=not oracle.strategy.has_steps,
    )
    if candidates.clean_sample is not None and (start.points == oracle.center).all():
        sample = candidates.clean_sample.select(start.indices)
        runs = step_on_host(oracle, runs, candidates.classes[start.indices], sample)
    return runs


def _examples_in(runs: Runs, indices: np.ndarray) -> list[_UnverifiedExample]:
    """Returns the nearest example of each run that has met one in its latest steps."""
    distances = -runs.numbers.best  # a run that tracks the boundary maximises the negated distance
    successful_runs = np.flatnonzero(np.isfinite(distances)).tolist()
    return [
        _UnverifiedExample(distances[run], indices[run], copy_row(runs.kept, run))
        for run in successful_runs
    ]


def _keeps_up(runs: Runs, classes: np.ndarray, settings: _PassSettings) -> np.ndarray:
    """Returns for each run whether its boundary seems near enough for it to stay in the pass."""
    progress = runs.numbers.step.max() / settings.steps
    share_left = min(1, 1 - progress + 1 / settings.steps)
    allowed_lag = settings.max_lag * share_left**_LAG_DECAY_POWER
    estimated_distances = runs.numbers.guess
    is_behind = estimated_distances > (1 + allowed_lag) * estimated_distances.min()
    is_exempt = (classes == ANY_CLASS) & (progress < _ANY_CLASS_GRACE)
    return is_exempt | ~is_behind
