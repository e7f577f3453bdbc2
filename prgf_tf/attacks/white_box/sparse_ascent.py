"""The audit's white-box attack on ℓ1, which searches for each image's smallest ε.

A run takes the sparse steps of ℓ1-APGD (Croce and Hein 2021) in a ball whose radius follows the
boundary, as in FMN (Pintor et al. 2021). Runs end in different places, so there are several.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter
from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.attacks.white_box.rivals import Rivals, choose_rivals
from prgf_tf.attacks.white_box.scout import clean_leads, survival
from prgf_tf.attacks.white_box.spots import paint_for_inactive_units, rivals_by_painting
from prgf_tf.attacks.white_box.square_selection import select_squares
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows
from prgf_tf.core.threat import unblocked_gradients
from prgf_tf.core.threats.l1 import L1, count_stepped_values


class _Schedule(NamedTuple):
    """The settings of a run. Its steps and the changes of its radius fade as it goes."""

    steps: int
    reach: float = 2.0  # the length of its first step, in radii
    change: float = 0.15  # the share by which its radius may grow in a step; it may shrink by two
    first_radius: float = 1.15  # over the distance that it starts from
    is_even: bool = True  # the steepest values share a step evenly, rather than all by their slopes
    softness: float = 0.05  # of ReLU's derivative


class _Found(NamedTuple):
    """A run's nearest example, or else its last point with a guess of the distance."""

    distance: float
    point: np.ndarray
    candidate_class: int


_SCOUTING, _POLISH = _Schedule(8, first_radius=1.0), _Schedule(30, is_even=False)
# A ball that starts too large lets single values reach their extremes, which small steps never try.
_WIDE = _Schedule(40, change=0.03, first_radius=3.0)
_PLAIN, _LONG_STEPS = _Schedule(40), _Schedule(40, reach=6.0, is_even=False)
_SHARP = 0.015  # a softness for some runs, since models differ in which serves best
_RESTARTS = (
    ("painted", _POLISH),
    ("scouted", _WIDE._replace(softness=_SHARP)),
    ("anywhere", _WIDE),
    ("scouted", _PLAIN),
    ("scouted", _LONG_STEPS),
)
_SCOUTED, _FOCUSED = 5, 3  # rivals
_SCOUTED_WITHIN, _FOCUSED_WITHIN = 3.0, 1.4  # times the nearest rival's distance
# The search ends after so many restarts in a row have each gained less than `_LEAST_GAIN`.
_PATIENCE, _LEAST_GAIN = 3, 0.03
_NEAR_RUNG_FACTOR, _NEAR_RUNG = 2, 1.1  # on the patience, within that many times a rung
_LONGER_FACTOR = 6
_PAINTING_STEPS, _PAINTING_SOFTNESS = 15, 0.15
_SOFTENING = 4  # on the softness of all gradients for painting, to see past a flat stretch
_PAINTED_SHARE = 0.5  # of the nearest distance so far
_MOST_PAINTED = 2  # times the largest rung; that distance counts as no more
_MOMENTUM = 0.7
_LEAST_STEP, _LEAST_CHANGE = 0.01, 0.003
# Until the image first falls, the radius grows by a factor between these, for so many steps a run.
_LEAST_GROWTH, _MOST_GROWTH, _GROWING_STEPS = 1.2, 2.0, 20
_MOST_EXCESS = 1.15  # of a radius over the distance of the run's nearest example
_LEAST_MARGIN = 3e-5  # of the clean gap, so that other processors find the same decision


def sparse_ascent(problem: Problem) -> Asking[dict[str, Any]]:
    return _search(problem, _PATIENCE)


def longer_sparse_ascent(problem: Problem) -> Asking[dict[str, Any]]:
    """Searches again with more patience, for an image that a second opinion has fooled."""
    return _search(problem, _LONGER_FACTOR * _PATIENCE)


def _search(problem: Problem, patience: int) -> Asking[dict[str, Any]]:
    oracle = GradientOracle(problem)
    class_margins = yield from clean_leads(oracle)
    classes = yield from choose_rivals(oracle, class_margins)
    classes = np.append(classes, (yield from rivals_by_painting(oracle, class_margins, classes)))
    anew = partial(Rivals.of, oracle, class_margins, classes)
    scouted = yield from _scout(oracle, anew())
    best = yield from _restart(oracle, scouted, patience)
    best = yield from _try_inactive_units(oracle, class_margins, best)
    yield from _run(oracle, best, _POLISH._replace(softness=_SHARP))
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from survival(oracle, anew, {})
    return details


def _scout(oracle: GradientOracle, candidate_classes: Rivals) -> Asking[list[_Found]]:
    """Makes a short run toward each rival that seems near, and returns the best of them."""
    sizes, found = (yield from _try_linear(oracle, candidate_classes)), []
    for index in np.argsort(sizes, kind="stable")[:_SCOUTED]:
        if sizes[index] <= _SCOUTED_WITHIN * sizes.min():
            radius = min(sizes[index] / 2, oracle.closest, oracle.rungs[-1])
            start = _Found(radius, oracle.center, candidate_classes.classes[index])
            found.append((yield from _run(oracle, start, _SCOUTING)))
    found.sort(key=_distance)
    return [e for e in found[:_FOCUSED] if e.distance <= _FOCUSED_WITHIN * found[0].distance]


def _restart(oracle: GradientOracle, scouted: list[_Found], patience: int) -> Asking[_Found]:
    """Makes longer runs toward the rivals in turn, for as long as they gain."""
    best, turn, failures = scouted[0], 0, 0
    while failures < patience * (_NEAR_RUNG_FACTOR if _is_near_a_rung(oracle) else 1):
        if _is_settled(oracle):
            break
        found = yield from _run(oracle, *(yield from _start_of(oracle, scouted, best, turn)))
        has_gained = found.distance < (1 - _LEAST_GAIN) * best.distance
        failures = 0 if has_gained and np.isfinite(oracle.closest) else failures + 1
        best, turn = min(best, found, key=_distance), turn + 1
    return best


def _start_of(
    oracle: GradientOracle, scouted: list[_Found], best: _Found, turn: int
) -> Asking[tuple[_Found, _Schedule]]:
    """Returns the start and the schedule of a restart. Each kind gains on other images."""
    lap, kind = divmod(turn, len(_RESTARTS))
    origin, schedule = _RESTARTS[kind]
    start = scouted[(lap + kind) % len(scouted)]._replace(distance=best.distance)
    if origin == "painted":
        start = yield from _painted(oracle, start)
    elif origin == "anywhere":
        point = _random_point(oracle, schedule.first_radius * best.distance)
        start = start._replace(point=point, candidate_class=ANY_CLASS)
    elif lap > 0:  # the same start would lead to the same end
        start = start._replace(point=_random_point(oracle, best.distance))
    return start, schedule


def _painted(oracle: GradientOracle, start: _Found) -> Asking[_Found]:
    """Returns a start with a few pixels in extreme colours.

    A model that is trained to resist small changes may be flat around the clean image, and yet
    fall to a single pixel.
    """
    candidate_class, radius = np.array([start.candidate_class]), np.array([oracle.ball.epsilon])

    def gradient_at(point: np.ndarray, softness: float) -> Asking[np.ndarray]:
        sample = yield from oracle.sample(
            point[None], candidate_class, radius, _SOFTENING * softness
        )
        return sample.gradients[0]

    def leads_at(points: np.ndarray) -> Asking[np.ndarray]:
        return (yield from oracle.leads_at(points)).max(axis=1)

    gradient = yield from gradient_at(oracle.center, _PAINTING_SOFTNESS)
    size = _PAINTED_SHARE * min(start.distance, _MOST_PAINTED * oracle.rungs[-1])
    painter = Painter(oracle.problem, size)
    squares = yield from select_squares(
        painter, painter.none, gradient, _PAINTING_STEPS, gradient_at, leads_at
    )
    return start._replace(point=painter.paint(squares))


def _try_inactive_units(
    oracle: GradientOracle, class_margins: np.ndarray, best: _Found
) -> Asking[_Found]:
    """Returns the better of `best` and a run from pixels that wake units which are off."""
    if _is_settled(oracle):
        return best
    painter = Painter(oracle.problem, min(best.distance, _MOST_PAINTED * oracle.rungs[-1]))
    painted = yield from paint_for_inactive_units(oracle, class_margins, painter)
    if painted.class_margins.max() <= 0:
        return best
    start = _Found(
        best.distance, painter.paint(painted.squares), int(painted.class_margins.argmax())
    )
    return min(best, (yield from _run(oracle, start, _POLISH)), key=_distance)


def _random_point(oracle: GradientOracle, radius: float) -> np.ndarray:
    radii = np.array([min(radius, oracle.ball.epsilon)])
    noise = oracle.offsets(radii)
    return oracle.ball.ascend_on_host(oracle.center + noise, 0 * noise, radii, radii)[0]


def _run(oracle: GradientOracle, start: _Found, schedule: _Schedule) -> Asking[_Found]:
    """Ascends the rival's lead, and claims each example that is the nearest so far."""
    ball, candidate_class = oracle.ball, np.array([start.candidate_class])
    point, direction = start.point[None], np.zeros_like(start.point[None])
    radius = min(schedule.first_radius * start.distance, ball.epsilon)
    nearest, guess = start._replace(distance=np.inf), start.distance
    for left in _shares_left(oracle, schedule.steps):
        sample = yield from oracle.sample(
            point, candidate_class, np.array([radius]), schedule.softness * left
        )
        distance = float(ball.distances(sample.points)[0])
        slack = max(float(sample.slack[0]), _LEAST_MARGIN * oracle.clean_gap)
        wins = bool(sample.margins[0] > slack)
        if wins and distance < oracle.closest:
            wins = yield from oracle.verify(sample.points[0])
        if wins and distance < nearest.distance:
            nearest = _Found(distance, sample.points[0], start.candidate_class)
        if left < 0.5:  # by now, whichever class leads is the one to follow
            candidate_class = sample.class_margins.argmax(axis=1)

        slope, _ = _mean_slope(oracle, sample.points, sample.gradients)
        guess = distance + (2 * slack - float(sample.class_margins.max())) / slope
        if direction.any():  # the start is no measure of this radius
            change = schedule.change * left + _LEAST_CHANGE
            radius = _next_radius(oracle, radius, guess, wins, change)
        # A step that is too long loses ground, and a radius that answered that would run away.
        known = min(nearest.distance, 2 * oracle.closest)
        radius = min(radius, max(schedule.first_radius, _MOST_EXCESS) * known, ball.epsilon)

        direction = _MOMENTUM * direction + unit_rows(sample.gradients)
        length = schedule.reach * radius * (left**2 + _LEAST_STEP)
        if not schedule.is_even:
            slope, count = _mean_slope(oracle, point, direction)
            point, length = point + np.float32(length / (slope * count)) * direction, 0.0
        point = ball.ascend_on_host(point, direction, np.array([length]), np.array([radius]))
    if np.isfinite(nearest.distance):
        return nearest
    return _Found(min(max(guess, radius), ball.epsilon), point[0], start.candidate_class)


def _shares_left(oracle: GradientOracle, steps: int) -> Iterator[float]:
    """Yields the share of the steps that is left. They begin when the image has first fallen."""
    for _ in range(_GROWING_STEPS):
        if np.isfinite(oracle.closest):
            break
        yield 1.0
    for step in range(steps):
        if _is_settled(oracle):
            return
        yield 1 - step / steps


def _next_radius(
    oracle: GradientOracle, radius: float, guess: float, wins: bool, change: float
) -> float:
    """Moves toward the guess. The target's decision has the last word, since scores can mislead."""
    if np.isinf(oracle.closest):
        return radius * float(np.clip(guess / radius, _LEAST_GROWTH, _MOST_GROWTH))
    smallest, largest = (1 - 2 * change) * radius, (1 + change) * radius
    if wins:
        return max(guess, smallest) if guess < radius else smallest
    return min(guess, largest) if guess > radius else radius


def _mean_slope(
    oracle: GradientOracle, point: np.ndarray, gradient: np.ndarray
) -> tuple[float, int]:
    """Returns the mean slope of the values that would take an even step, and their number."""
    slopes = np.abs(oracle.ball.masked(unblocked_gradients(point, gradient)))[0]
    (count,) = count_stepped_values(point - oracle.center)
    return max(float(np.partition(slopes, -count)[-count:].mean()), 1e-20), int(count)


def _try_linear(oracle: GradientOracle, candidate_classes: Rivals) -> Asking[np.ndarray]:
    """Claims the nearest example of a linear model, and returns its distance for each rival."""
    threat, image, ball = oracle.ball.threat, oracle.problem.image, oracle.ball
    assert isinstance(threat, L1)
    radii = np.full(len(candidate_classes.classes), oracle.rungs[-1])
    clean = yield from oracle.sample(
        candidate_classes.points, candidate_classes.classes, radii, _SCOUTING.softness
    )
    gradients = clean.gradients.reshape(-1, *image.shape)
    gaps = zip(gradients, 1.0002 * candidate_classes.gaps + clean.slack, strict=True)
    sizes = np.array([min(threat.size_to_gain(g, image, gap), ball.epsilon) for g, gap in gaps])
    if not oracle.problem.plan.quantize:
        change = threat.best_change(gradients[sizes.argmin()], image, sizes.min())
        yield from oracle.verify((image + change).clip(0, 1).ravel())
    return sizes


def _is_settled(oracle: GradientOracle) -> bool:
    """Without the search for the smallest ε, an example within every rung is enough."""
    is_search = "search" not in oracle.problem.plan.settings.without
    return oracle.is_fooled_at(0 if is_search else oracle.rungs[0])


def _is_near_a_rung(oracle: GradientOracle) -> bool:
    standing = (rung for rung in oracle.rungs if not oracle.is_fooled_at(rung))
    return any(oracle.closest <= _NEAR_RUNG * rung for rung in standing)


def _distance(found: _Found) -> float:
    return found.distance
