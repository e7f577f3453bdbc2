"""Whether an image falls within one ε: scout each rival class briefly, then focus on the close.

Most images either fall at once or are far from it, so the steps go to the few in between.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.sight import Sight
from prgf_tf.search.protocol import Asking


class _Run(NamedTuple):
    """With f the share of its steps that is left, a step is `reach` ε f²."""

    softness: float  # of ReLU's derivative, times f to the power of `fading`
    fading: float = 2.0
    reach: float = 2.0
    reset: float = 0.0  # the share of the best point's values that start at random


class _Round(NamedTuple):
    """Runs side by side, toward each of the closest rivals that has come as far as `closeness`."""

    closeness: float
    steps: int
    runs: Sequence[_Run]


RIVALS, _FOCUSED_RIVALS = 9, 3
_SCOUTING = _Round(-np.inf, 5, [_Run(0.3, reach=1.5)])
# A smoothed run ends in much the same place from any start, so it is the runs that must differ.
_FIRST_ROUNDS = (
    _Round(-0.5, 10, [_Run(0.3)]),
    _Round(-0.3, 30, [_Run(0.6, 3, reset=1)]),
    _Round(-0.25, 20, [_Run(0, reach=0.3)]),
    _Round(-0.22, 40, [_Run(1, 4, reset=1), _Run(0.1, reach=1, reset=0.3)]),
)
_LATER_ROUNDS, _LATER_RUNS, _LATER_STEPS, _LATER_CLOSENESS = 14, 4, 40, -0.24
_LATER_VALUES = 11_000  # over an image's values, the later rounds: 14 for MNIST, 3 for CIFAR-10
# In many dimensions, the last hundredth of a gap yields to a slower run rather than to another.
_LAST_ROUNDS = (
    _Round(-0.02, 150, [_Run(0, reset=1), _Run(0.05, reach=1)]),
    _Round(-0.005, 300, [_Run(0, reach=0.5), _Run(0.1, 3, reset=1)]),
)
MOST_GRADIENTS = RIVALS * _SCOUTING.steps + _FOCUSED_RIVALS * (
    sum(each.steps * len(each.runs) for each in (*_FIRST_ROUNDS, *_LAST_ROUNDS))
    + _LATER_ROUNDS * _LATER_RUNS * _LATER_STEPS
)


@dataclass
class Rivals:
    """The classes that score highest on the clean image, and how near each has come."""

    classes: np.ndarray
    gaps: np.ndarray  # how far behind each is on the clean image
    closeness: np.ndarray  # its best lead over its gap: -1 is no progress, and 0 the boundary
    points: np.ndarray  # where that was

    @classmethod
    def of(cls, sight: Sight, leads: np.ndarray) -> "Rivals":
        count = min(RIVALS, int(np.isfinite(leads).sum()))
        classes = np.argsort(-leads, kind="stable")[:count]
        gaps = np.maximum(-leads[classes], 1e-30)
        return cls(classes, gaps, np.full(count, -np.inf), np.tile(sight.center, (count, 1)))

    def closest(self, count: int, closeness: float = -np.inf) -> np.ndarray:
        order = np.argsort(-self.closeness, kind="stable")[:count]
        return order[self.closeness[order] >= closeness]


def attack_rung(sight: Sight, rivals: Rivals, epsilon: float) -> Asking[bool]:
    everyone = np.arange(len(rivals.classes))
    for chosen in (everyone[:1], everyone[1:]):  # the nearest alone is usually enough
        if (yield from _climb(sight, rivals, chosen, epsilon, _SCOUTING)):
            return True
    for each in _rounds(sight):
        chosen = rivals.closest(_FOCUSED_RIVALS, each.closeness)
        if len(chosen) and (yield from _climb(sight, rivals, chosen, epsilon, each)):
            return True
    return False


def _rounds(sight: Sight) -> Iterator[_Round]:
    """They ask for ever more closeness. There are fewer where a gradient costs more."""
    yield from _FIRST_ROUNDS
    rng = sight.rng
    for index in range(min(_LATER_ROUNDS, _LATER_VALUES // (sight.center.size * sight.way.draws))):
        runs = [
            _Run(softness, rng.uniform(2, 4), 1 if softness < 0.1 else 2, rng.choice([0, 0.3, 1]))
            for softness in np.exp(rng.uniform(np.log(0.03), 0, _LATER_RUNS))
        ]
        yield _Round(_LATER_CLOSENESS / (index + 2), _LATER_STEPS, runs)
    yield from _LAST_ROUNDS if sight.way.draws == 1 else ()


def _climb(
    sight: Sight, rivals: Rivals, chosen: np.ndarray, epsilon: float, round_: _Round
) -> Asking[bool]:
    """Up the lead of each chosen rival, from its best point so far. Any class that wins ends it."""
    softness, fading, reach, reset = np.tile(np.array(round_.runs).T, len(chosen))
    chosen = chosen.repeat(len(round_.runs))
    radii = np.full(len(chosen), epsilon)
    classes, points = rivals.classes[chosen], rivals.points[chosen]
    if reset.any():
        anew = sight.rng.random(points.shape, np.float32) < reset[:, None]
        points = np.where(anew, sight.center + sight.offsets(radii), points)
        points = sight.step(points, 0 * points, radii, radii)
    for step in range(round_.steps if len(chosen) else 0):
        left = 1 - step / round_.steps
        look = yield from sight.look(points, classes, radii, softness * left**fading)
        closeness = look.leads_of(classes) / rivals.gaps[chosen]
        for row in np.flatnonzero(closeness > rivals.closeness[chosen]):
            if closeness[row] > rivals.closeness[rival := chosen[row]]:
                rivals.closeness[rival], rivals.points[rival] = closeness[row], points[row]
        if look.margins.max() > 0 and (yield from sight.claim(look.points[look.margins.argmax()])):
            return True
        points = sight.step(points, look.gradients, reach * left**2 * radii, radii)
    return False
