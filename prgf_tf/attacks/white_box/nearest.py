"""An image's smallest ε: ascent in a ball that grows and shrinks to track the boundary."""

import numpy as np

from prgf_tf.attacks.white_box.rung import Rivals
from prgf_tf.attacks.white_box.sight import Look, Sight
from prgf_tf.search.protocol import Asking

_SHORT, _LONG, _CLASSES = 10, 40, 3
_WORTH_A_TRY = 1.5  # times the nearest rival's estimated distance
_MOST_GROWTH, _GROWING_STEPS = 2.0, 20
_MOST_CHANGE, _LEAST_CHANGE = 0.4, 0.001
_OVERSHOOT = 0.05  # of the most change, lest a point creep up on the boundary without crossing it
_SOFTNESS, _REACH = 0.05, 1.5


def find_nearest(sight: Sight, rivals: Rivals, epsilon: float) -> Asking[None]:
    """After an attack at `epsilon`: short searches toward a few rivals, then a long one."""
    if sight.is_fooled_at(epsilon):
        everyone = np.arange(len(rivals.classes))
        radii = np.minimum((yield from _estimates(sight, rivals, everyone)), sight.closest)
        chosen = np.lexsort((-rivals.closeness, radii))[:_CLASSES]
        chosen = chosen[radii[chosen] <= _WORTH_A_TRY * radii.min()]
        points, radii = np.tile(sight.center, (len(chosen), 1)), radii[chosen]
    else:
        chosen = rivals.closest(_CLASSES)
        points, radii = rivals.points[chosen], np.full(len(chosen), epsilon)
    points, radii = yield from _track(sight, rivals, chosen, points, radii, _SHORT)
    best = [int(radii.argmin())]
    yield from _track(sight, rivals, chosen[best], points[best], radii[best], _LONG, 0.25)


def find_roughly(sight: Sight, rivals: Rivals) -> Asking[None]:
    """By the gradient alone, toward the first rival."""
    first = np.array([0])
    radii = np.minimum((yield from _estimates(sight, rivals, first)), sight.settings.rungs[-1])
    yield from _track(sight, rivals, first, sight.center[None], radii, _SHORT)


def _estimates(sight: Sight, rivals: Rivals, chosen: np.ndarray) -> Asking[np.ndarray]:
    """The distances that a linear model would have."""
    points = np.tile(sight.center, (len(chosen), 1))
    radii = np.full(len(chosen), min(sight.closest, sight.settings.rungs[-1]))
    look = yield from sight.look(points, rivals.classes[chosen], radii, _SOFTNESS)
    estimates = rivals.gaps[chosen] / np.maximum(sight.rates(look), 1e-30)
    return np.maximum(estimates, 1e-3 * radii)


def _track(
    sight: Sight,
    rivals: Rivals,
    chosen: np.ndarray,
    points: np.ndarray,
    radii: np.ndarray,
    steps: int,
    boldness: float = 1.0,
) -> Asking[tuple[np.ndarray, np.ndarray]]:
    """Claims the nearest example met. Returns each rival's nearest or last point, and radius."""
    classes, limit = rivals.classes[chosen], sight.problem.ball.epsilon
    met: list[tuple[float, int, np.ndarray]] = []
    step = growing = 0
    while step < steps:
        fading = (1 - step / steps) ** 2
        look = yield from sight.look(points, classes, radii, _SOFTNESS * fading)
        distances = sight.distances(look.points)
        met += [(distances[i], int(i), look.points[i]) for i in np.flatnonzero(look.is_clear_win)]
        if met or boldness < 1 or growing == _GROWING_STEPS:
            step, most = step + 1, 1 + _LEAST_CHANGE + _MOST_CHANGE * boldness * fading
        else:
            growing, most = growing + 1, _MOST_GROWTH
        factors = _factors(sight, look, rivals.gaps[chosen], most)
        factors = np.minimum(np.where(sight.distances(points) > 0, factors, 1), limit / radii)
        radii = radii * factors
        scaled = (sight.center + factors[:, None] * (points - sight.center)).astype(np.float32)
        points = sight.step(scaled, look.gradients, _REACH * fading * radii, radii)
    met.sort(key=lambda each: each[0])
    for distance, _, point in met:
        if distance >= sight.closest or (yield from sight.claim(point)):
            break
    radii = np.where(bool(met), np.inf, radii)
    for distance, row, point in reversed(met):
        points[row], radii[row] = point, max(distance, 1e-9)
    return points, radii


def _factors(sight: Sight, look: Look, gaps: np.ndarray, most: float) -> np.ndarray:
    """What would carry each point just past the boundary, if the lead rose evenly with the radius.

    The target's decision has the last word, since scores can mislead.
    """
    leads, wins = look.leads.max(axis=1) - look.slack, look.is_clear_win
    even = gaps / np.maximum(gaps + leads, 1e-9 * gaps)
    is_trusted = ((leads > 0) == wins) & (not sight.way.ignores_top)
    past = 1 + _LEAST_CHANGE + _OVERSHOOT * (most - 1) * ~wins
    return np.where(is_trusted, even * past, np.where(wins, 0, np.inf)).clip(1 / most, most)
