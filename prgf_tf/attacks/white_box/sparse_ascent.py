"""Implements the audit's white-box attack in ℓ1, which searches for each image's smallest ε.

A run takes the sparse steps of ℓ1-APGD (Croce and Hein 2021) in a ball whose radius follows the
boundary, as in FMN (Pintor et al. 2021). Runs end in different places, so our search makes several:

1. Scout: make a short run toward each candidate class that a linear model puts near.
2. Restart: make longer runs toward the best candidates, from starts of several kinds, for as long
   as they gain.
3. Paint pixels that switch on inactive units, and make a run from there if they fool the model.
4. Polish the best example with one more run.
"""

from collections.abc import Iterator
from enum import Enum, auto
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter
from prgf_tf.attacks.white_box.candidates import CandidateClasses, choose_candidates
from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle, clean_class_margins
from prgf_tf.attacks.white_box.scout import expected_accuracies
from prgf_tf.attacks.white_box.spots import candidates_by_painting, paint_for_inactive_units
from prgf_tf.attacks.white_box.square_selection import select_squares
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows
from prgf_tf.core.threat import unblocked_gradients
from prgf_tf.core.threats.l1 import L1, count_stepped_values


class _L1RunSettings(NamedTuple):
    """Describes one run. Its step size, radius rate and softness decay as it goes.

    Attributes:
        steps: The length of the run.
        step_size: The length of the first step, in radii.
        radius_rate: The share by which the radius may grow in a step. It may shrink by twice that.
        first_radius: The first radius, as a multiple of the distance that the run starts from.
        has_even_steps: Whether the steepest values share a step evenly. Otherwise all values move,
            each in proportion to its slope.
        softness: The softness of ReLU's derivative.
    """

    steps: int
    step_size: float = 2.0
    radius_rate: float = 0.15
    first_radius: float = 1.15
    has_even_steps: bool = True
    softness: float = 0.05


class _L1Point(NamedTuple):
    """Holds the start or the result of a run.

    Attributes:
        distance: For an example, its distance. Otherwise, an estimate of that to the boundary.
        point: The flattened image.
        candidate_class: The class that the run aims at first.
    """

    distance: float
    point: np.ndarray
    candidate_class: int


class _RestartOrigin(Enum):
    """Names the kinds of point from which a restart begins."""

    PAINTED = auto()  # a few pixels in extreme colours
    SCOUTED = auto()  # the end of a scouting run at first, and a random point in later cycles
    RANDOM = auto()  # a random point, from which the run follows whichever class rises


_SHARP_SOFTNESS = 0.015  # some runs take this, since models differ in which softness works best
_SCOUTING_RUN = _L1RunSettings(steps=8, first_radius=1.0)
_POLISHING_RUN = _L1RunSettings(steps=30, has_even_steps=False)
# A ball that starts too large lets single values reach their extremes, which small steps never try.
_WIDE_RUN = _L1RunSettings(steps=40, radius_rate=0.03, first_radius=3.0)
# The restarts cycle through these. Each kind gains on different images.
_RESTARTS = (
    (_RestartOrigin.PAINTED, _POLISHING_RUN),
    (_RestartOrigin.SCOUTED, _WIDE_RUN._replace(softness=_SHARP_SOFTNESS)),
    (_RestartOrigin.RANDOM, _WIDE_RUN),
    (_RestartOrigin.SCOUTED, _L1RunSettings(steps=40)),
    (_RestartOrigin.SCOUTED, _L1RunSettings(steps=40, step_size=6.0, has_even_steps=False)),
)

# These choose the candidate classes that are worth their gradients.
_MAX_SCOUTED = 5  # get a scouting run
_SCOUTED_RATIO = 3.0  # if their linear distance is within this factor of the nearest
_MAX_FOCUSED = 3  # get restarts
_FOCUSED_RATIO = 1.4  # if their scouted distance is within this factor of the nearest
_LINEAR_OVERSHOOT = 1.0002  # of the gap, so that the linear example lies just past the boundary

_PATIENCE = 3  # the search ends after so many restarts in a row without a gain
_MIN_GAIN = 0.03  # the share of the distance that a restart must save to count as a gain
_NEAR_EPSILON_RATIO = 1.1  # within this factor of an ε, a small gain would change the figure there
_NEAR_EPSILON_FACTOR = 2  # so the patience is multiplied by this
_LONGER_FACTOR = 6  # multiplies the patience of the longer search, which few images get

# These govern the starts that have a few pixels painted in extreme colours.
_PAINTING_STEPS = 15  # the gradients that are spent on selecting the pixels
_PAINTING_SOFTNESS = 0.15  # of the first gradient, which shows where to look
_PAINTING_SOFTNESS_FACTOR = 4  # on all gradients for painting, to see past a flat stretch
_PAINTED_SHARE = 0.5  # the paint amounts to this share of the nearest distance so far
_MAX_PAINTED_RATIO = 2  # that distance counts as at most this many times the largest ε

_MOMENTUM = 0.7  # the weight of the last direction, beside the new unit gradient
_MIN_STEP_SHARE = 0.01  # is added to the step size's decay, so that the last steps still move
_MIN_RADIUS_RATE = 0.003  # is added to the radius rate for the same reason
_FOLLOW_TOP_CLASS_BELOW = 0.5  # with a smaller share of steps left, a run follows the top class
_MIN_MARGIN_SHARE = 3e-5  # of the clean gap, so that other processors find the same decision

# Until the model is first fooled, the radius grows in every step.
_MIN_GROWTH = 1.2  # the smallest factor, however near the boundary seems
_MAX_GROWTH = 2.0  # the largest factor, however far it seems
_MAX_GROWING_STEPS = 20  # a run may take so many before its own steps begin
# After that, known examples limit the radius.
_MAX_RADIUS_RATIO = 1.15  # to the distance of the run's nearest example
_OTHER_RUNS_RATIO = 2  # the nearest example of any run counts too, as if it were so much further


def sparse_ascent(problem: Problem) -> Asking[dict[str, Any]]:
    """Searches for the image's nearest example in ℓ1, and returns the details of the result."""
    return _search(problem, _PATIENCE)


def longer_sparse_ascent(problem: Problem) -> Asking[dict[str, Any]]:
    """Searches again with more patience, for an image that a second opinion has fooled."""
    return _search(problem, _LONGER_FACTOR * _PATIENCE)


def _search(problem: Problem, patience: int) -> Asking[dict[str, Any]]:
    """Runs the whole attack. `patience` is a number of restarts in a row that may fail."""
    oracle = GradientOracle(problem)
    clean_margins = yield from clean_class_margins(oracle)
    classes = yield from choose_candidates(oracle, clean_margins)
    further_classes = yield from candidates_by_painting(oracle, clean_margins, classes)
    classes = np.append(classes, further_classes)
    new_candidates = partial(CandidateClasses.of, oracle, clean_margins, classes)

    scouted = yield from _scout_candidates(oracle, new_candidates())
    nearest = yield from _restart_while_gaining(oracle, scouted, patience)
    nearest = yield from _try_inactive_units(oracle, clean_margins, nearest)
    yield from _ascend(oracle, nearest, _POLISHING_RUN._replace(softness=_SHARP_SOFTNESS))

    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from expected_accuracies(oracle, new_candidates, {})
    return details


def _scout_candidates(
    oracle: GradientOracle, candidates: CandidateClasses
) -> Asking[list[_L1Point]]:
    """Makes a short run toward each candidate that seems near, and returns the best, in order."""
    distances = yield from _try_linear_example(oracle, candidates)
    results = []
    for index in np.argsort(distances, kind="stable")[:_MAX_SCOUTED]:
        if distances[index] <= _SCOUTED_RATIO * distances.min():
            radius = min(distances[index] / 2, oracle.best_distance, oracle.epsilons[-1])
            start = _L1Point(radius, oracle.center, candidates.classes[index])
            result = yield from _ascend(oracle, start, _SCOUTING_RUN)
            results.append(result)
    results.sort(key=_distance)
    return [
        result
        for result in results[:_MAX_FOCUSED]
        if result.distance <= _FOCUSED_RATIO * results[0].distance
    ]


def _try_linear_example(oracle: GradientOracle, candidates: CandidateClasses) -> Asking[np.ndarray]:
    """Submits the nearest example of a linear model, and returns each candidate's distance in it.

    Where examples must be 8-bit images, it submits none.
    """
    threat = oracle.ball.threat
    assert isinstance(threat, L1)
    image = oracle.problem.image
    radii = np.full(len(candidates.classes), oracle.epsilons[-1])
    clean_sample = yield from oracle.sample(
        candidates.points, candidates.classes, radii, _SCOUTING_RUN.softness
    )
    gradients = clean_sample.gradients.reshape(-1, *image.shape)
    needed_gains = _LINEAR_OVERSHOOT * candidates.gaps + clean_sample.slack
    distances = np.array(
        [
            min(threat.size_to_gain(gradient, image, gain), oracle.ball.epsilon)
            for gradient, gain in zip(gradients, needed_gains, strict=True)
        ]
    )
    if not oracle.problem.plan.quantize:
        change = threat.best_change(gradients[distances.argmin()], image, distances.min())
        yield from oracle.verify((image + change).clip(0, 1).ravel())
    return distances


def _restart_while_gaining(
    oracle: GradientOracle, scouted: list[_L1Point], patience: int
) -> Asking[_L1Point]:
    """Makes longer runs toward the scouted candidates in turn, and returns the nearest result."""
    nearest = scouted[0]
    restart_count = 0
    failures = 0
    while failures < _present_patience(oracle, patience) and not _is_finished(oracle):
        start, settings = yield from _plan_restart(oracle, scouted, nearest.distance, restart_count)
        result = yield from _ascend(oracle, start, settings)
        has_gained = result.distance < (1 - _MIN_GAIN) * nearest.distance
        if has_gained and np.isfinite(oracle.best_distance):  # a lower estimate alone is no gain
            failures = 0
        else:
            failures += 1
        nearest = min(nearest, result, key=_distance)
        restart_count += 1
    return nearest


def _present_patience(oracle: GradientOracle, patience: int) -> int:
    """Returns the patience, which is raised while the nearest example just misses some ε."""
    is_near_an_epsilon = any(
        oracle.best_distance <= _NEAR_EPSILON_RATIO * epsilon
        for epsilon in oracle.undecided_epsilons()
    )
    return _NEAR_EPSILON_FACTOR * patience if is_near_an_epsilon else patience


def _plan_restart(
    oracle: GradientOracle, scouted: list[_L1Point], distance: float, restart_count: int
) -> Asking[tuple[_L1Point, _L1RunSettings]]:
    """Returns the start and the settings of the next restart, given the nearest distance so far."""
    cycle, position = divmod(restart_count, len(_RESTARTS))
    origin, settings = _RESTARTS[position]
    # Each cycle pairs the kinds of restart with other candidates.
    start = scouted[(cycle + position) % len(scouted)]._replace(distance=distance)
    if origin is _RestartOrigin.PAINTED:
        point = yield from _painted_point(oracle, start.candidate_class, distance)
        start = start._replace(point=point)
    elif origin is _RestartOrigin.RANDOM:
        point = _random_point(oracle, settings.first_radius * distance)
        start = start._replace(point=point, candidate_class=ANY_CLASS)
    elif cycle > 0:  # the same start would lead to the same end
        start = start._replace(point=_random_point(oracle, distance))
    return start, settings


def _painted_point(
    oracle: GradientOracle, candidate_class: int, distance: float
) -> Asking[np.ndarray]:
    """Returns the clean image with a few pixels in extreme colours, chosen to raise a class.

    A model that is trained to resist small changes may be flat around the clean image, and yet be
    fooled by a single pixel.
    """
    classes = np.array([candidate_class])
    radii = np.array([oracle.ball.epsilon])

    def gradient_at(point: np.ndarray, softness: float) -> Asking[np.ndarray]:
        softness = _PAINTING_SOFTNESS_FACTOR * softness
        sample = yield from oracle.sample(point[None], classes, radii, softness)
        return sample.gradients[0]

    def top_margins_at(points: np.ndarray) -> Asking[np.ndarray]:
        margins = yield from oracle.class_margins_at(points)
        return margins.max(axis=1)

    gradient = yield from gradient_at(oracle.center, _PAINTING_SOFTNESS)
    painter = Painter(oracle.problem, _PAINTED_SHARE * _capped_for_painting(oracle, distance))
    squares = yield from select_squares(
        painter, painter.no_squares, gradient, _PAINTING_STEPS, gradient_at, top_margins_at
    )
    return painter.paint(squares)


def _capped_for_painting(oracle: GradientOracle, distance: float) -> float:
    return min(distance, _MAX_PAINTED_RATIO * oracle.epsilons[-1])


def _random_point(oracle: GradientOracle, radius: float) -> np.ndarray:
    """Returns the clean image with random noise, projected to within the radius."""
    radii = np.array([min(radius, oracle.ball.epsilon)])
    noise = oracle.random_offsets(radii)
    # A step along a zero gradient only projects onto the ball.
    return oracle.ball.ascend_on_host(oracle.center + noise, 0 * noise, radii, radii)[0]


def _try_inactive_units(
    oracle: GradientOracle, clean_margins: np.ndarray, nearest: _L1Point
) -> Asking[_L1Point]:
    """Returns the better of `nearest` and a run from pixels that switch on inactive units."""
    if _is_finished(oracle):
        return nearest
    painter = Painter(oracle.problem, _capped_for_painting(oracle, nearest.distance))
    spot = yield from paint_for_inactive_units(oracle, clean_margins, painter)
    if spot.class_margins.max() <= 0:
        return nearest
    top_class = int(spot.class_margins.argmax())
    start = _L1Point(nearest.distance, painter.paint(spot.squares), top_class)
    result = yield from _ascend(oracle, start, _POLISHING_RUN)
    return min(nearest, result, key=_distance)


def _ascend(oracle: GradientOracle, start: _L1Point, settings: _L1RunSettings) -> Asking[_L1Point]:
    """Makes one run, and submits each example that is the image's nearest so far.

    Returns the run's nearest example, or else its last point with an estimate of the distance.
    """
    ball = oracle.ball
    candidate_class = np.array([start.candidate_class])
    point = start.point[None]
    direction = np.zeros_like(point)
    radius = min(settings.first_radius * start.distance, ball.epsilon)
    nearest = start._replace(distance=np.inf)
    estimated_distance = start.distance

    for share_left in _shares_left(oracle, settings.steps):
        softness = settings.softness * share_left
        sample = yield from oracle.sample(point, candidate_class, np.array([radius]), softness)
        distance = float(ball.distances(sample.points)[0])
        slack = max(float(sample.slack[0]), _MIN_MARGIN_SHARE * oracle.clean_gap)
        is_fooled = bool(sample.top_margins[0] > slack)
        if is_fooled and distance < oracle.best_distance:
            is_fooled = yield from oracle.verify(sample.points[0])
        if is_fooled and distance < nearest.distance:
            nearest = _L1Point(distance, sample.points[0], start.candidate_class)
        if share_left < _FOLLOW_TOP_CLASS_BELOW:
            candidate_class = sample.class_margins.argmax(axis=1)

        # Estimate where a linear model would clear the slack, and move the radius toward there.
        slope, _ = _mean_slope(oracle, sample.points, sample.gradients)
        estimated_distance = distance + (2 * slack - float(sample.class_margins.max())) / slope
        if direction.any():  # before the first step, the point says nothing about this radius
            rate = settings.radius_rate * share_left + _MIN_RADIUS_RATE
            radius = _next_radius(oracle, radius, estimated_distance, is_fooled, rate)
        radius = min(radius, _radius_limit(oracle, nearest.distance, settings), ball.epsilon)

        direction = _MOMENTUM * direction + unit_rows(sample.gradients)
        length = settings.step_size * radius * (share_left**2 + _MIN_STEP_SHARE)
        point = _take_step(oracle, point, direction, length, radius, settings.has_even_steps)

    if np.isfinite(nearest.distance):
        return nearest
    distance = min(max(estimated_distance, radius), ball.epsilon)
    return _L1Point(distance, point[0], start.candidate_class)


def _shares_left(oracle: GradientOracle, steps: int) -> Iterator[float]:
    """Yields for each step of a run the share of its steps that is left.

    While the model has never been fooled, a limited number of extra steps come first.
    """
    for _ in range(_MAX_GROWING_STEPS):
        if np.isfinite(oracle.best_distance):
            break
        yield 1.0
    for step in range(steps):
        if _is_finished(oracle):
            return
        yield 1 - step / steps


def _next_radius(
    oracle: GradientOracle, radius: float, estimated_distance: float, is_fooled: bool, rate: float
) -> float:
    """Returns the radius after a move toward the estimated distance, which `rate` limits.

    Scores can mislead, so the target's decision has the last word: the ball always shrinks where
    the target is fooled, and never shrinks where it is not.
    """
    if np.isinf(oracle.best_distance):
        return radius * float(np.clip(estimated_distance / radius, _MIN_GROWTH, _MAX_GROWTH))
    if is_fooled:
        smallest = (1 - 2 * rate) * radius
        return max(estimated_distance, smallest) if estimated_distance < radius else smallest
    largest = (1 + rate) * radius
    return min(estimated_distance, largest) if estimated_distance > radius else radius


def _radius_limit(oracle: GradientOracle, run_distance: float, settings: _L1RunSettings) -> float:
    """Returns the largest radius that is of use to a run whose nearest example is so far away.

    A step that is too long loses ground, and a radius that grew in answer to that would run away.
    """
    known_distance = min(run_distance, _OTHER_RUNS_RATIO * oracle.best_distance)
    return max(settings.first_radius, _MAX_RADIUS_RATIO) * known_distance


def _take_step(
    oracle: GradientOracle,
    point: np.ndarray,
    direction: np.ndarray,
    length: float,
    radius: float,
    is_even: bool,
) -> np.ndarray:
    """Returns the 1×D point after a step along the direction, projected to within the radius."""
    if not is_even:
        # All values move, the steepest about as far as in an even step. That leaves the projection.
        slope, count = _mean_slope(oracle, point, direction)
        point = point + np.float32(length / (slope * count)) * direction
        length = 0.0
    return oracle.ball.ascend_on_host(point, direction, np.array([length]), np.array([radius]))


def _mean_slope(
    oracle: GradientOracle, point: np.ndarray, gradient: np.ndarray
) -> tuple[float, int]:
    """Returns the mean slope of the values that would take an even step, and their number."""
    slopes = np.abs(oracle.ball.masked(unblocked_gradients(point, gradient)))[0]
    (count,) = count_stepped_values(point - oracle.center)
    steepest_slopes = np.partition(slopes, -count)[-count:]
    return max(float(steepest_slopes.mean()), 1e-20), int(count)


def _is_finished(oracle: GradientOracle) -> bool:
    """Returns whether no nearer example could change the result."""
    if oracle.wants_smallest_epsilon:
        return oracle.is_fooled_at(0)
    return oracle.is_fooled_at(oracle.epsilons[0])


def _distance(result: _L1Point) -> float:
    return result.distance
