"""An image's smallest ε: ascent in a ball that grows and shrinks to track the boundary."""

from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle, GradientSample
from prgf_tf.attacks.white_box.rivals import Rivals
from prgf_tf.core.requests import Asking
from prgf_tf.core.shapes import unit_rows


class _Pass(NamedTuple):
    """All but its `steps` fade as it goes."""

    steps: int
    boldness: float = 1.0  # of the radius's changes; at 1 it first grows until it meets an example
    reach: float = 1.5  # of a step, in radii
    softness: float = 0.05  # of ReLU's derivative
    lag: float = np.inf  # a rival that seems further off than the best by this share drops out


class _Field(NamedTuple):
    """The rivals that get a first pass."""

    most: int
    within: float  # times the nearest one's estimated distance


_FIELD, _SHORT, _LONG = _Field(3, 1.5), _Pass(10), _Pass(40, 0.25)
_BRIEF_FIELD, _BRIEF = _Field(4, 1.3), _Pass(12, lag=0.2)
_POLISH, _MIDDLING, _MOST_PASSES = _Pass(6, 0.25, 0.3, 0.02), _Pass(20, 0.25, 1.0), 4
_SETTLED, _FAR_OFF = 0.98, 0.85  # of the distance before a pass
_NEAR_MISS = 1.1  # times a rung; the short passes seldom end further from the nearest example
_TARGETED_NEAR_MISS = 1.05
_MOST_GROWTH, _GROWING_STEPS = 2.0, 20
_FIRST_RADIUS = 0.5  # of the linear distance, which is too long where the scores are saturated
_MOMENTUM, _LEAST_DELIVERED = 0.7, 0.25
_LESS_TRUST, _LEAST_TRUST, _SLOW_GROWTH = 0.6, 0.2, 1.2
_MOST_CHANGE, _LEAST_CHANGE = 0.4, 0.001
_OVERSHOOT = 0.05  # of the most change, lest a point creep up on the boundary without crossing it

_Starts = tuple[np.ndarray, np.ndarray, np.ndarray]  # places among the rivals, points and radii


def find_nearest(oracle: GradientOracle, rivals: Rivals, epsilon: float) -> Asking[None]:
    """After an attack at `epsilon`: short searches toward a few rivals, then a long one."""
    starts = yield from _starts(oracle, rivals, epsilon, _FIELD)
    best = yield from _track(oracle, rivals, starts, _SHORT)
    if oracle.is_targeted:  # with one rival it settles sooner
        best = yield from _track(oracle, rivals, best, _MIDDLING)
    if not oracle.is_targeted or _is_near_miss(oracle, _TARGETED_NEAR_MISS):
        yield from _track(oracle, rivals, best, _LONG)


def find_from_clean(oracle: GradientOracle, rivals: Rivals) -> Asking[None]:
    """After an attack has stalled. A ball that begins small keeps the steps short."""
    best = yield from _track(
        oracle, rivals, (yield from _clean_starts(oracle, rivals, _FIELD)), _SHORT
    )
    yield from _track(oracle, rivals, best, _MIDDLING)


def find_briefly(oracle: GradientOracle, rivals: Rivals, epsilon: float) -> Asking[None]:
    """Rivals drop out early, and it goes on only while it gains, as where the model bends."""
    starts = yield from _starts(oracle, rivals, epsilon, _BRIEF_FIELD)
    best, pass_ = (yield from _track(oracle, rivals, starts, _BRIEF)), _POLISH
    for _ in range(_MOST_PASSES):
        before = oracle.closest
        best = yield from _track(oracle, rivals, best, pass_)
        if oracle.closest < _FAR_OFF * before:
            pass_ = _MIDDLING._replace(boldness=1)
        elif oracle.closest < _SETTLED * before and pass_ is _POLISH:
            pass_ = _MIDDLING
        else:
            break
    if _is_near_miss(oracle, _NEAR_MISS):
        yield from _track(oracle, rivals, best, _LONG)


def _is_near_miss(oracle: GradientOracle, factor: float) -> bool:
    return any(not oracle.is_fooled_at(e) and oracle.closest < factor * e for e in oracle.rungs)


def find_roughly(oracle: GradientOracle, rivals: Rivals) -> Asking[None]:
    """By the gradient alone, toward a single rival."""
    radii = np.minimum((yield from linear_distances(oracle, rivals)), oracle.rungs[-1])
    yield from _track(oracle, rivals, (np.array([0]), oracle.center[None], radii), _SHORT)


def linear_distances(oracle: GradientOracle, rivals: Rivals) -> Asking[np.ndarray]:
    """The distances that a linear model would have."""
    radii = np.full(len(rivals.classes), min(oracle.closest, oracle.rungs[-1]))
    if rivals.at_clean is None:
        points = np.tile(oracle.center, (len(radii), 1))
        rivals.at_clean = yield from oracle.sample(points, rivals.classes, radii, _SHORT.softness)
    return np.maximum(rivals.gaps / np.maximum(oracle.rates(rivals.at_clean), 1e-30), 1e-3 * radii)


def _starts(
    oracle: GradientOracle, rivals: Rivals, epsilon: float, field: _Field
) -> Asking[_Starts]:
    if oracle.is_fooled_at(epsilon):
        return (yield from _clean_starts(oracle, rivals, field))
    chosen = rivals.closest(field.most)
    return chosen, rivals.points[chosen], np.full(len(chosen), epsilon)


def _clean_starts(oracle: GradientOracle, rivals: Rivals, field: _Field) -> Asking[_Starts]:
    limit = min(oracle.closest, oracle.rungs[-1])
    radii = np.minimum((yield from linear_distances(oracle, rivals)), limit)
    is_any = rivals.classes == ANY_CLASS
    chosen = np.lexsort((-rivals.closeness, radii, ~is_any))[: field.most]
    chosen = chosen[is_any[chosen] | (radii[chosen] <= field.within * radii[~is_any].min())]
    return chosen, np.tile(oracle.center, (len(chosen), 1)), _FIRST_RADIUS * radii[chosen]


def _track(
    oracle: GradientOracle, rivals: Rivals, starts: _Starts, pass_: _Pass
) -> Asking[_Starts]:
    """Claims the nearest example met, and returns it; or else the last point of least radius.

    A step that brings far less than its gradient promised was too long. The next is shorter, and
    the radius is not blamed for it, or the two would drive each other up.
    """
    (chosen, points, radii), (steps, boldness, reach, softness, lag) = starts, pass_
    limit = oracle.problem.ball.epsilon
    met: list[tuple[float, int, np.ndarray]] = []
    step = growing = 0
    directions, trust = np.zeros_like(points), np.ones(len(chosen))
    hoped = np.full(len(chosen), -np.inf)
    while step < steps:
        fading, classes, gaps = (1 - step / steps) ** 2, rivals.classes[chosen], rivals.gaps[chosen]
        if rivals.at_clean and not (step or growing or oracle.ball.distances(points).any()):
            sample = rivals.at_clean.rows(chosen)
        else:
            sample = yield from oracle.sample(points, classes, radii, softness * fading)
        distances, leads = oracle.ball.distances(sample.points), sample.leads_of(classes)
        met += [
            (distances[i], chosen[i], sample.points[i]) for i in np.flatnonzero(sample.is_clear_win)
        ]
        if met or boldness < 1 or growing == _GROWING_STEPS:
            step, most = step + 1, 1 + _LEAST_CHANGE + _MOST_CHANGE * boldness * fading
        else:
            growing, most = growing + 1, _MOST_GROWTH
        factors = _factors(oracle, sample, rivals, chosen, most)
        was_too_long = (leads < hoped) & (trust > _LEAST_TRUST) & (not oracle.strategy.has_steps)
        trust = np.where(was_too_long, _LESS_TRUST * trust, trust)
        factors = np.where(was_too_long & (not met), np.minimum(factors, _SLOW_GROWTH), factors)
        factors = np.minimum(np.where(oracle.ball.distances(points) > 0, factors, 1), limit / radii)
        radii = radii * factors
        scaled = (oracle.center + factors[:, None] * (points - oracle.center)).astype(np.float32)
        directions = _MOMENTUM * directions + unit_rows(sample.gradients)
        points = oracle.ball.ascend_on_host(
            scaled, directions, reach * np.minimum(fading, trust) * radii, radii
        )
        promised = np.einsum("ij,ij->i", sample.gradients, points - sample.points)
        hoped = np.where(promised > 0, leads + _LEAST_DELIVERED * promised, -np.inf)
        if np.isfinite(lag) and distances.all():
            guesses = distances * _to_boundary(leads - sample.slack, gaps)
            stay = ~(guesses > (1 + lag * fading**2) * guesses.min())
            stay |= (classes == ANY_CLASS) & (step < steps / 2)  # it gains late
            chosen, points, radii, directions, trust, hoped = (
                each[stay] for each in (chosen, points, radii, directions, trust, hoped)
            )
    met.sort(key=lambda each: each[0])
    for distance, _, point in met:
        if distance >= oracle.closest or (yield from oracle.verify(point)):
            break
    if met:
        distance, rival, point = met[0]
        return np.array([rival]), point[None], np.array([max(distance, 1e-9)])
    last = [int(radii.argmin())]
    return chosen[last], points[last], radii[last]


def _factors(
    oracle: GradientOracle, sample: GradientSample, rivals: Rivals, chosen: np.ndarray, most: float
) -> np.ndarray:
    """What would carry each point just past the boundary.

    The target's decision has the last word, since scores can mislead.
    """
    leads, wins = sample.leads.max(axis=1) - sample.slack, sample.is_clear_win
    is_trusted = ((leads > 0) == wins) & (not oracle.strategy.ignores_top)
    own = sample.leads_of(rivals.classes[chosen]) - sample.slack
    even = _to_boundary(own, rivals.gaps[chosen])
    even = np.where(leads > own, np.minimum(even, _to_boundary(leads, rivals.gaps.min())), even)
    past = 1 + _LEAST_CHANGE + _OVERSHOOT * (most - 1) * ~wins
    return np.where(is_trusted, even * past, np.where(wins, 0, np.inf)).clip(1 / most, most)


def _to_boundary(leads: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The factor on each point's distance, if the lead rose evenly with it."""
    return gaps / np.maximum(gaps + leads, 1e-9 * gaps)
