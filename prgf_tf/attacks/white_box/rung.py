"""Whether an image falls within one ε: scout each rival class briefly, then focus on the close.

Most images either fall at once or are far from it, so the steps go to the few in between.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.nearest import find_from_clean
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.attacks.white_box.rivals import MOST_RIVALS, Rivals
from prgf_tf.attacks.white_box.stepping import advance, only, row_of, start_runs, with_numbers
from prgf_tf.core.requests import Asking


class AscentRun(NamedTuple):
    """With f the share of its steps that is left, a step is `reach` ε f²."""

    softness: float  # of ReLU's derivative, times f to the power of `softness_decay`; as in a `TargetGradient`
    softness_decay: float = 2.0
    reach: float = 2.0
    reset: float = 0.0  # the share of the best point's values that start at random


class Round(NamedTuple):
    """Runs side by side, toward each of the closest rivals that has come as far as `closeness`."""

    closeness: float
    steps: int
    runs: Sequence[AscentRun]
    momentum: float = 0.0
    is_from_clean: bool = False


_FOCUSED_RIVALS = 3
_SCOUTING = Round(-np.inf, 5, [AscentRun(0.3, reach=1.5)])
# A smoothed run ends in much the same place from any start, so it is the runs that must differ.
_FIRST_ROUNDS = (
    Round(-0.5, 10, [AscentRun(0.3)]),
    Round(-0.3, 30, [AscentRun(0.6, 3, reset=1)]),
    Round(-0.25, 20, [AscentRun(0, reach=0.3)]),
    Round(-0.22, 40, [AscentRun(1, 4, reset=1), AscentRun(0.1, reach=1, reset=0.3)]),
)
_LATER_ROUNDS, _LATER_RUNS, _LATER_STEPS, _LATER_CLOSENESS = 14, 4, 40, -0.24
_LATER_VALUES = 11_000  # over an image's values, the later rounds: 14 for MNIST, 3 for CIFAR-10
# In many dimensions, the last hundredth of a gap yields to a slower run rather than to another.
_LAST_ROUNDS = (
    Round(-0.02, 150, [AscentRun(0, reset=1), AscentRun(0.05, reach=1)]),
    Round(-0.005, 300, [AscentRun(0, reach=0.5), AscentRun(0.1, 3, reset=1)]),
)
# Short steps from the clean image do not leap over a ridge, or through a gate.
_CAREFUL = Round(-np.inf, 30, [AscentRun(0.06, reach=0.4)], momentum=0.7, is_from_clean=True)
_HOLDING_GATES = _CAREFUL._replace(steps=60, runs=[AscentRun(-0.06, 1, 0.2)], momentum=0.3)
# A target class ends in a tie with several others, and momentum averages their gradients.
_TARGETED_MOMENTUM = 0.8
_TARGETED_ROUNDS, _TARGETED_FEWER = 2, 4  # the search for the smallest ε takes its near misses
_FEWEST_AT_A_TIME, _LOOKS = 3, 6
_STALLED = 0.2  # of the promised progress
MOST_GRADIENTS = MOST_RIVALS * (
    _SCOUTING.steps + _CAREFUL.steps + _HOLDING_GATES.steps
) + _FOCUSED_RIVALS * (
    sum(each.steps * len(each.runs) for each in (*_FIRST_ROUNDS, *_LAST_ROUNDS))
    + _LATER_ROUNDS * _LATER_RUNS * _LATER_STEPS
)


def attack_rung(
    oracle: GradientOracle, candidate_classes: Rivals, epsilon: float, is_brief: bool = False
) -> Asking[bool]:
    """A brief one is for an ε so near the boundary that every later round would be due."""
    if (yield from _scout(oracle, candidate_classes, epsilon)):
        return True
    careful = [_CAREFUL] * is_brief
    if oracle.strategy.has_decisions or _has_stalled(candidate_classes, epsilon):
        yield from find_from_clean(oracle, candidate_classes)
        if oracle.is_fooled_at(epsilon):
            return True
        careful = [_CAREFUL, _HOLDING_GATES]
    likely = np.arange(len(candidate_classes.classes))
    if oracle.strategy.is_brief:
        likely = np.unique(
            [
                0,
                *candidate_classes.closest(1),
                (candidate_classes.rates / candidate_classes.gaps).argmax(),
            ]
        )
    for each in careful:
        if (yield from _climb(oracle, candidate_classes, likely, epsilon, each)):
            return True
    for each in _FIRST_ROUNDS[:1] if is_brief else _rounds(oracle):
        chosen = candidate_classes.closest(_FOCUSED_RIVALS, each.closeness)
        if len(chosen) and (yield from _climb(oracle, candidate_classes, chosen, epsilon, each)):
            return True
    return False


def _scout(oracle: GradientOracle, candidate_classes: Rivals, epsilon: float) -> Asking[bool]:
    everyone = np.arange(len(candidate_classes.classes))
    for chosen in (everyone[:1], everyone[1:]):  # the first alone is usually enough
        if (yield from _climb(oracle, candidate_classes, chosen, epsilon, _SCOUTING)):
            return True
    return False


def _has_stalled(candidate_classes: Rivals, epsilon: float) -> bool:
    """The leads have risen far less than their slopes promised (after Pintor et al. 2022)."""
    promised = (epsilon * candidate_classes.rates / candidate_classes.gaps).max()
    return bool(1 + candidate_classes.closeness.max() <= _STALLED * promised)


def _rounds(oracle: GradientOracle) -> Iterator[Round]:
    """They ask for ever more closeness. There are fewer where a gradient costs more."""
    later = min(_LATER_ROUNDS, _LATER_VALUES // (oracle.center.size * oracle.strategy.draws))
    rng, later = oracle.rng, later // _TARGETED_FEWER if oracle.is_targeted else later
    yield from _FIRST_ROUNDS[: _TARGETED_ROUNDS if oracle.is_targeted and not later else None]
    for index in range(later):
        runs = [
            AscentRun(
                softness, rng.uniform(2, 4), 1 if softness < 0.1 else 2, rng.choice([0, 0.3, 1])
            )
            for softness in np.exp(rng.uniform(np.log(0.03), 0, _LATER_RUNS))
        ]
        yield Round(_LATER_CLOSENESS / (index + 2), _LATER_STEPS, runs)
    yield from _LAST_ROUNDS if oracle.strategy.draws == 1 and not oracle.is_targeted else ()


def _climb(
    oracle: GradientOracle,
    candidate_classes: Rivals,
    chosen: np.ndarray,
    epsilon: float,
    round_: Round,
) -> Asking[bool]:
    """Up the lead of each chosen rival, from its best point so far. Any class that wins ends it."""
    if not len(chosen):
        return False
    softness, softness_decay, reach, reset = np.tile(np.array(round_.runs).T, len(chosen))
    chosen = chosen.repeat(len(round_.runs))
    runs = start_runs(
        oracle,
        _starts(oracle, candidate_classes.points[chosen], epsilon, reset, round_.is_from_clean),
        steps=round_.steps,
        radius=epsilon,
        reach=reach,
        softness=softness,
        softness_decay=softness_decay,
        momentum=round_.momentum or _TARGETED_MOMENTUM * oracle.is_targeted,
        gap=candidate_classes.gaps[chosen],
    )
    # One run's example ends the others too, so several are looked at before their end.
    at_a_time = np.inf if len(chosen) == 1 else max(_FEWEST_AT_A_TIME, round_.steps // _LOOKS)
    while len(chosen):
        runs = with_numbers(runs, has_won=False)
        runs = yield from advance(oracle, runs, candidate_classes.classes[chosen], at_a_time)
        now = runs.numbers
        if round_ is _SCOUTING:
            candidate_classes.rates[chosen] = now.rate
        for row in np.argsort(-now.best, kind="stable"):
            if now.best[row] > candidate_classes.closeness[candidate_class := chosen[row]]:
                (
                    candidate_classes.closeness[candidate_class],
                    candidate_classes.points[candidate_class],
                ) = (
                    now.best[row],
                    row_of(runs.kept, row),
                )
        winner = np.lexsort((now.best, now.has_won))[-1]
        if now.has_won[winner] and (yield from oracle.verify(row_of(runs.kept, winner))):
            return True
        if not (going := now.step < now.steps).all():
            chosen, runs = chosen[going], only(runs, going)
    return False


def _starts(
    oracle: GradientOracle, best: np.ndarray, epsilon: float, reset: np.ndarray, is_clean: bool
) -> np.ndarray:
    points = np.tile(oracle.center, (len(best), 1)) if is_clean else best
    if not reset.any():
        return points
    radii = np.full(len(points), epsilon)
    anew = oracle.rng.random(points.shape, np.float32) < reset[:, None]
    points = np.where(anew, oracle.center + oracle.offsets(radii), points)
    return oracle.ball.ascend_on_host(points, 0 * points, radii, radii)
