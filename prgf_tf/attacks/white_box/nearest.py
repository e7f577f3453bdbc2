"""An image's smallest ε: ascent in a ball that grows and shrinks to track the boundary."""

from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.attacks.white_box.rivals import Rivals
from prgf_tf.attacks.white_box.stepping import (
    advance,
    only,
    row_of,
    start_runs,
    step_on_host,
    with_numbers,
)
from prgf_tf.core.ascent import AscentState, Runs
from prgf_tf.core.requests import Asking


class Pass(NamedTuple):
    """All but its `steps` fade as it goes."""

    steps: int
    radius_rate: float = (
        1.0  # of the radius's changes; at 1 it first grows until it meets an example
    )
    reach: float = 1.5  # of a step, in radii
    softness: float = 0.05  # of ReLU's derivative
    lag: float = np.inf  # a rival that seems further off than the best by this share drops out
    enough: float = 0.0  # an example so near ends it


class _Field(NamedTuple):
    """The rivals that get a first pass."""

    most: int
    within: float  # times the nearest one's estimated distance


_FIELD, _SHORT, _LONG = _Field(3, 1.5), Pass(10), Pass(40, 0.25)
_BRIEF_FIELD, _BRIEF = _Field(4, 1.3), Pass(12, lag=0.2)
_POLISH, _MIDDLING, _MOST_PASSES = Pass(6, 0.25, 0.3, 0.02), Pass(20, 0.25, 1.0), 4
_SETTLED, _FAR_OFF = 0.98, 0.85  # of the distance before a pass
_NEAR_MISS = 1.1  # times a rung; the short passes seldom end further from the nearest example
_TARGETED_NEAR_MISS = 1.05
_FIRST_RADIUS = 0.5  # of the linear distance, which is too long where the scores are saturated
_MOMENTUM = 0.7
_AT_A_TIME = 2  # steps, while the runs must learn of each other

_Starts = tuple[np.ndarray, np.ndarray, np.ndarray]  # places among the rivals, points and radii
_Example = tuple[float, int, np.ndarray]  # its distance, its place among the rivals, and itself


def find_nearest(oracle: GradientOracle, candidate_classes: Rivals, epsilon: float) -> Asking[None]:
    """After an attack at `epsilon`: short searches toward a few rivals, then a long one."""
    starts = yield from _starts(oracle, candidate_classes, epsilon, _FIELD)
    best = yield from track(oracle, candidate_classes, starts, _SHORT)
    if oracle.is_targeted:  # with one rival it settles sooner
        best = yield from track(oracle, candidate_classes, best, _MIDDLING)
    if not oracle.is_targeted or _is_near_miss(oracle, _TARGETED_NEAR_MISS):
        yield from track(oracle, candidate_classes, best, _LONG)


def find_from_clean(oracle: GradientOracle, candidate_classes: Rivals) -> Asking[None]:
    """After an attack has stalled. A ball that begins small keeps the steps short."""
    best = yield from track(
        oracle,
        candidate_classes,
        (yield from _clean_starts(oracle, candidate_classes, _FIELD)),
        _SHORT,
    )
    yield from track(oracle, candidate_classes, best, _MIDDLING)


def find_briefly(oracle: GradientOracle, candidate_classes: Rivals, epsilon: float) -> Asking[None]:
    """Rivals drop out early, and it goes on only while it gains, as where the model bends."""
    starts = yield from _starts(oracle, candidate_classes, epsilon, _BRIEF_FIELD)
    best, pass_ = (yield from track(oracle, candidate_classes, starts, _BRIEF)), _POLISH
    for _ in range(_MOST_PASSES):
        before = oracle.closest
        best = yield from track(oracle, candidate_classes, best, pass_)
        if oracle.closest < _FAR_OFF * before:
            pass_ = _MIDDLING._replace(radius_rate=1)
        elif oracle.closest < _SETTLED * before and pass_ is _POLISH:
            pass_ = _MIDDLING
        else:
            break
    if _is_near_miss(oracle, _NEAR_MISS):
        yield from track(oracle, candidate_classes, best, _LONG)


def _is_near_miss(oracle: GradientOracle, factor: float) -> bool:
    return any(not oracle.is_fooled_at(e) and oracle.closest < factor * e for e in oracle.rungs)


def find_roughly(oracle: GradientOracle, candidate_classes: Rivals, enough: float) -> Asking[None]:
    """By the gradient alone, toward a single rival. An example within `enough` ends it."""
    radii = np.minimum((yield from linear_distances(oracle, candidate_classes)), oracle.rungs[-1])
    yield from track(
        oracle,
        candidate_classes,
        (np.array([0]), oracle.center[None], radii),
        _SHORT._replace(enough=enough),
    )


def linear_distances(oracle: GradientOracle, candidate_classes: Rivals) -> Asking[np.ndarray]:
    """The distances that a linear model would have."""
    radii = np.full(len(candidate_classes.classes), min(oracle.closest, oracle.rungs[-1]))
    if candidate_classes.at_clean is None:
        points = np.tile(oracle.center, (len(radii), 1))
        candidate_classes.at_clean = yield from oracle.sample(
            points, candidate_classes.classes, radii, _SHORT.softness
        )
    return np.maximum(
        candidate_classes.gaps / np.maximum(oracle.rates(candidate_classes.at_clean), 1e-30),
        1e-3 * radii,
    )


def _starts(
    oracle: GradientOracle, candidate_classes: Rivals, epsilon: float, field: _Field
) -> Asking[_Starts]:
    if oracle.is_fooled_at(epsilon):
        return (yield from _clean_starts(oracle, candidate_classes, field))
    chosen = candidate_classes.closest(field.most)
    return chosen, candidate_classes.points[chosen], np.full(len(chosen), epsilon)


def _clean_starts(
    oracle: GradientOracle, candidate_classes: Rivals, field: _Field
) -> Asking[_Starts]:
    limit = min(oracle.closest, oracle.rungs[-1])
    radii = np.minimum((yield from linear_distances(oracle, candidate_classes)), limit)
    is_any = candidate_classes.classes == ANY_CLASS
    chosen = np.lexsort((-candidate_classes.closeness, radii, ~is_any))[: field.most]
    chosen = chosen[is_any[chosen] | (radii[chosen] <= field.within * radii[~is_any].min())]
    return chosen, np.tile(oracle.center, (len(chosen), 1)), _FIRST_RADIUS * radii[chosen]


def track(
    oracle: GradientOracle, candidate_classes: Rivals, starts: _Starts, pass_: Pass
) -> Asking[_Starts]:
    """Claims the nearest example met, and returns it; or else the last point of least radius."""
    met, last = yield from _examples_met(oracle, candidate_classes, starts, pass_)
    for distance, _, point in met:
        if distance >= oracle.closest or (yield from oracle.verify(point)):
            break
        if oracle.steps_in_graph:  # it decides otherwise than the target, and keeps few examples
            oracle.steps_in_graph = False
            return (yield from track(oracle, candidate_classes, starts, pass_))
    if not met:
        return last
    distance, candidate_class, point = met[0]
    return np.array([candidate_class]), point[None], np.array([max(distance, 1e-9)])


def _examples_met(
    oracle: GradientOracle, candidate_classes: Rivals, starts: _Starts, pass_: Pass
) -> Asking[tuple[list[_Example], _Starts]]:
    """The nearest comes first. Also where the run of least radius has ended."""
    chosen, points, radii = starts
    runs = start_runs(
        oracle,
        points,
        steps=pass_.steps,
        radius=radii,
        reach=pass_.reach,
        softness=pass_.softness,
        momentum=_MOMENTUM,
        gap=candidate_classes.gaps[chosen],
        tracks=True,
        radius_rate=pass_.radius_rate,
        least_gap=candidate_classes.gaps.min(),
        limit=oracle.ball.epsilon,
        trusts_scores=not oracle.strategy.ignores_top,
        shortens=not oracle.strategy.has_steps,
    )
    if candidate_classes.at_clean and (points == oracle.center).all():
        runs = step_on_host(
            oracle, runs, candidate_classes.classes[chosen], candidate_classes.at_clean.rows(chosen)
        )
    met = _examples_in(runs, chosen)  # a random model may err on the clean image
    at_a_time: float = 1  # most of the rivals that drop out do so at once
    while (step := runs.numbers.step.max()) < pass_.steps:
        runs = with_numbers(runs, step=step, has_won=runs.numbers.has_won.max())
        are_apart = len(chosen) == 1 or (np.isinf(pass_.lag) and runs.numbers.has_won.any())
        classes = candidate_classes.classes[chosen]
        runs = yield from advance(oracle, runs, classes, np.inf if are_apart else at_a_time)
        now, at_a_time = runs.numbers, _AT_A_TIME
        met += (new := _examples_in(runs, chosen))
        if new and met[-1][0] <= pass_.enough and (yield from oracle.verify(met[-1][2])):
            break
        if np.isfinite(pass_.lag) and now.guess.all():
            stay = _may_stay(now, classes, pass_)
            chosen, runs = chosen[stay], only(runs, stay)
    last = int(runs.numbers.radius.argmin())
    ended = chosen[[last]], row_of(runs.points, last)[None], runs.numbers.radius[[last]]
    return sorted(met, key=lambda each: each[0]), ended


def _examples_in(runs: Runs, chosen: np.ndarray) -> list[_Example]:
    rows = np.flatnonzero(np.isfinite(best := runs.numbers.best)).tolist()
    return [(-best[row], chosen[row], row_of(runs.kept, row)) for row in rows]


def _may_stay(now: AscentState, classes: np.ndarray, pass_: Pass) -> np.ndarray:
    done = now.step.max() / pass_.steps
    lag = pass_.lag * min(1, 1 - done + 1 / pass_.steps) ** 4
    gains_late = (classes == ANY_CLASS) & (done < 0.5)
    return gains_late | ~(now.guess > (1 + lag) * now.guess.min())
