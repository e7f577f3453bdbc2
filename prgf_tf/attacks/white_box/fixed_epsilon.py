"""Attacks one image at a fixed ε in ℓ∞ or ℓ2. It is a part of the `scout` attack.

Most images are either fooled at once or far from it, so the steps go to the few in between:

1. Scout: make a short run of gradient ascent toward every candidate class.
2. If that has stalled, search again from the clean image, with short steps.
3. Focus: give the closest candidates further rounds of longer runs. A round is skipped unless a
   candidate has come close enough for it.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.candidates import MAX_CANDIDATES, CandidateClasses
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.attacks.white_box.smallest_epsilon import search_from_clean
from prgf_tf.attacks.white_box.stepping import (
    advance_runs,
    copy_row,
    select_runs,
    set_for_all_runs,
    start_runs,
)
from prgf_tf.core.ascent import Runs
from prgf_tf.core.requests import Asking


class _RunSettings(NamedTuple):
    """Describes one run of gradient ascent. Below, f is the share of its steps that is left.

    Attributes:
        softness: The softness of ReLU's derivative at the start. As in a `TargetGradient`, a
            negative value also keeps the model's gates as they are.
        softness_decay: The softness is multiplied by f to this power.
        step_size: The length of the first step, in units of ε. It is multiplied by f².
        random_share: The share of the starting point's values that are drawn anew at random.
    """

    softness: float
    softness_decay: float = 2.0
    step_size: float = 2.0
    random_share: float = 0.0


class _AscentRound(NamedTuple):
    """Describes runs that are made side by side, each of them toward every chosen candidate.

    Attributes:
        steps: The length of each run.
        runs: The settings of the runs.
        min_closeness: How close a candidate must have come to get this round. At -0.3, it must
            have at most 30% of its gap left.
        momentum: The momentum of the steps. A targeted attack has some even where this is 0.
        starts_from_clean: Whether to start at the clean image, and not at the best point so far.
    """

    steps: int
    runs: Sequence[_RunSettings]
    min_closeness: float = -np.inf
    momentum: float = 0.0
    starts_from_clean: bool = False


_SCOUTING_ROUND = _AscentRound(steps=5, runs=[_RunSettings(softness=0.3, step_size=1.5)])

# Scouting has stalled if it gained no more than this share of what the gradient predicted.
_STALLED_SHARE = 0.2
# Short steps from the clean image do not leap over a ridge, or through a gate.
_CAREFUL_ROUND = _AscentRound(
    steps=30,
    runs=[_RunSettings(softness=0.06, step_size=0.4)],
    momentum=0.7,
    starts_from_clean=True,
)
# These steps also keep the model's gates as they are, so as not to set a detector off.
_GATE_HOLDING_ROUND = _AscentRound(
    steps=60,
    runs=[_RunSettings(softness=-0.06, softness_decay=1, step_size=0.2)],
    momentum=0.3,
    starts_from_clean=True,
)

_FOCUSED_CANDIDATES = 3  # at most this many candidates get each of the rounds below

# A smoothed run ends in much the same place from any start, so it is the settings that must differ.
_FIRST_ROUNDS = (
    _AscentRound(min_closeness=-0.5, steps=10, runs=[_RunSettings(softness=0.3)]),
    _AscentRound(
        min_closeness=-0.3,
        steps=30,
        runs=[_RunSettings(softness=0.6, softness_decay=3, random_share=1)],
    ),
    _AscentRound(min_closeness=-0.25, steps=20, runs=[_RunSettings(softness=0, step_size=0.3)]),
    _AscentRound(
        min_closeness=-0.22,
        steps=40,
        runs=[
            _RunSettings(softness=1, softness_decay=4, random_share=1),
            _RunSettings(softness=0.1, step_size=1, random_share=0.3),
        ],
    ),
)

# Rounds with random settings follow. The larger the image, the more a gradient costs, so their
# number is this budget over the image's number of values: 14 for MNIST, and 3 for CIFAR-10.
_RANDOM_ROUND_BUDGET = 11_000
_MAX_RANDOM_ROUNDS = 14  # however small the image is
_RANDOM_ROUND_RUNS = 4  # toward each candidate
_RANDOM_ROUND_STEPS = 40  # in each run
_RANDOM_ROUND_CLOSENESS = -0.24  # the first round asks for half of this, the next for a third, ...
_MIN_RANDOM_SOFTNESS = 0.03  # the softness is drawn log-uniformly between this and 1
_SHARP_BELOW = 0.1  # a run with less softness takes steps of half the usual length
_RANDOM_DECAY_RANGE = (2, 4)  # the softness decay is drawn uniformly from this range
_RANDOM_SHARES = (0, 0.3, 1)  # a run keeps the best point, most of it, or none of it

# In many dimensions, the last hundredth of a gap yields to a slower run rather than to another one.
_LAST_ROUNDS = (
    _AscentRound(
        min_closeness=-0.02,
        steps=150,
        runs=[_RunSettings(softness=0, random_share=1), _RunSettings(softness=0.05, step_size=1)],
    ),
    _AscentRound(
        min_closeness=-0.005,
        steps=300,
        runs=[
            _RunSettings(softness=0, step_size=0.5),
            _RunSettings(softness=0.1, softness_decay=3, random_share=1),
        ],
    ),
)

# A target class ends in a tie with several other classes, and momentum averages their gradients.
_TARGETED_MOMENTUM = 0.8
# A targeted attack gets fewer rounds, since the search for the smallest ε takes up its near misses.
_TARGETED_ROUND_DIVISOR = 4  # divides the number of random rounds
_TARGETED_FIRST_ROUNDS = 2  # of the first rounds, where that leaves no random round

# One run's example ends the other runs too, so a round of several runs pauses to look for one.
_CHECKS_PER_ROUND = 6  # more checks waste fewer steps, but take more calls of the graph
_MIN_STEPS_BETWEEN_CHECKS = 3  # spares a short round a call for every step

_MAX_GRADIENTS_PER_CANDIDATE = (
    _SCOUTING_ROUND.steps + _CAREFUL_ROUND.steps + _GATE_HOLDING_ROUND.steps
)
_MAX_FOCUSED_GRADIENTS = (
    sum(each.steps * len(each.runs) for each in (*_FIRST_ROUNDS, *_LAST_ROUNDS))
    + _MAX_RANDOM_ROUNDS * _RANDOM_ROUND_RUNS * _RANDOM_ROUND_STEPS
)
# The most gradients that the rounds can take at one ε. An audit derives its budget from this.
MAX_GRADIENTS = (
    MAX_CANDIDATES * _MAX_GRADIENTS_PER_CANDIDATE + _FOCUSED_CANDIDATES * _MAX_FOCUSED_GRADIENTS
)


def attack_at_epsilon(
    oracle: GradientOracle, candidates: CandidateClasses, epsilon: float, is_brief: bool = False
) -> Asking[bool]:
    """Returns whether the image can be fooled within `epsilon`, and updates `candidates`.

    A brief attack is for an ε so near the boundary that every round would be due. It always makes
    the careful round, and then only the first of the focused rounds.
    """
    if (yield from _scout_candidates(oracle, candidates, epsilon)):
        return True

    careful_rounds = [_CAREFUL_ROUND] if is_brief else []
    if oracle.strategy.has_decisions or _has_stalled(candidates, epsilon):
        yield from search_from_clean(oracle, candidates)
        if oracle.is_fooled_at(epsilon):
            return True
        careful_rounds = [_CAREFUL_ROUND, _GATE_HOLDING_ROUND]
    indices = _candidates_for_careful_rounds(oracle, candidates)
    for round_ in careful_rounds:
        if (yield from _run_round(oracle, candidates, indices, epsilon, round_)):
            return True

    focused_rounds = _FIRST_ROUNDS[:1] if is_brief else _focused_rounds(oracle)
    for round_ in focused_rounds:
        indices = candidates.most_promising(_FOCUSED_CANDIDATES, round_.min_closeness)
        if (yield from _run_round(oracle, candidates, indices, epsilon, round_)):
            return True
    return False


def _scout_candidates(
    oracle: GradientOracle, candidates: CandidateClasses, epsilon: float
) -> Asking[bool]:
    """Makes a short run toward every candidate, and returns whether one has fooled the model."""
    all_indices = np.arange(len(candidates.classes))
    for indices in (all_indices[:1], all_indices[1:]):  # the first alone is usually enough
        if (yield from _run_round(oracle, candidates, indices, epsilon, _SCOUTING_ROUND)):
            return True
    return False


def _has_stalled(candidates: CandidateClasses, epsilon: float) -> bool:
    """Returns whether the margins have risen far less than their slopes predicted.

    The test follows Pintor et al. 2022. Both sides are shares of the gap.
    """
    predicted_progress = (epsilon * candidates.slopes / candidates.gaps).max()
    progress = 1 + candidates.closeness.max()
    return bool(progress <= _STALLED_SHARE * predicted_progress)


def _candidates_for_careful_rounds(
    oracle: GradientOracle, candidates: CandidateClasses
) -> np.ndarray:
    """Returns the indices of all candidates, or of the likeliest where gradients are expensive."""
    if not oracle.strategy.is_brief:
        return np.arange(len(candidates.classes))
    first = 0
    (came_closest,) = candidates.most_promising(1)
    nearest_if_linear = (candidates.slopes / candidates.gaps).argmax()
    return np.unique([first, came_closest, nearest_if_linear])


def _focused_rounds(oracle: GradientOracle) -> Iterator[_AscentRound]:
    """Yields the rounds for the closest candidates. There are fewer where a gradient costs more."""
    gradient_cost = oracle.center.size * oracle.strategy.draws
    random_rounds = min(_MAX_RANDOM_ROUNDS, _RANDOM_ROUND_BUDGET // gradient_cost)
    if oracle.is_targeted:
        random_rounds //= _TARGETED_ROUND_DIVISOR

    if oracle.is_targeted and random_rounds == 0:
        yield from _FIRST_ROUNDS[:_TARGETED_FIRST_ROUNDS]
    else:
        yield from _FIRST_ROUNDS
    for index in range(random_rounds):
        yield _AscentRound(
            min_closeness=_RANDOM_ROUND_CLOSENESS / (index + 2),
            steps=_RANDOM_ROUND_STEPS,
            runs=_random_settings(oracle.rng),
        )
    if oracle.strategy.draws == 1 and not oracle.is_targeted:
        yield from _LAST_ROUNDS


def _random_settings(rng: np.random.Generator) -> list[_RunSettings]:
    """Draws the settings for the runs of one random round."""
    softnesses = np.exp(rng.uniform(np.log(_MIN_RANDOM_SOFTNESS), 0, _RANDOM_ROUND_RUNS))
    return [
        _RunSettings(
            softness=softness,
            softness_decay=rng.uniform(*_RANDOM_DECAY_RANGE),
            step_size=1 if softness < _SHARP_BELOW else 2,
            random_share=rng.choice(_RANDOM_SHARES),
        )
        for softness in softnesses
    ]


def _run_round(
    oracle: GradientOracle,
    candidates: CandidateClasses,
    indices: np.ndarray,
    epsilon: float,
    round_: _AscentRound,
) -> Asking[bool]:
    """Makes a round's runs toward the candidates at `indices`, and returns whether one succeeded.

    A verified example ends the round, whichever class it is assigned to.
    """
    if len(indices) == 0:
        return False
    runs = _start_round(oracle, candidates, indices, epsilon, round_)
    run_indices = indices.repeat(len(round_.runs))  # the candidate of each run
    if len(run_indices) == 1:
        steps_between_checks = np.inf
    else:
        steps_between_checks = max(_MIN_STEPS_BETWEEN_CHECKS, round_.steps // _CHECKS_PER_ROUND)

    while len(run_indices):
        runs = set_for_all_runs(runs, has_won=False)
        classes = candidates.classes[run_indices]
        runs = yield from advance_runs(oracle, runs, classes, steps_between_checks)
        if round_ is _SCOUTING_ROUND:
            candidates.slopes[run_indices] = runs.numbers.rate
        _record_progress(candidates, run_indices, runs)

        # A run that has fooled the model ranks above all others, and then the best margin counts.
        top_run = np.lexsort((runs.numbers.best, runs.numbers.has_won))[-1]
        if runs.numbers.has_won[top_run]:
            is_confirmed = yield from oracle.verify(copy_row(runs.kept, top_run))
            if is_confirmed:
                return True
        has_steps_left = runs.numbers.step < runs.numbers.steps
        if not has_steps_left.all():
            run_indices = run_indices[has_steps_left]
            runs = select_runs(runs, has_steps_left)
    return False


def _start_round(
    oracle: GradientOracle,
    candidates: CandidateClasses,
    indices: np.ndarray,
    epsilon: float,
    round_: _AscentRound,
) -> Runs:
    """Returns all runs of the round toward the first candidate, then toward the next, and so on."""
    run_indices = indices.repeat(len(round_.runs))
    settings = np.tile(np.array(round_.runs).T, len(indices))  # a column for each run
    softness, softness_decay, step_size, random_share = settings

    if round_.starts_from_clean:
        points = np.tile(oracle.center, (len(run_indices), 1))
    else:
        points = candidates.points[run_indices]
    if random_share.any():
        points = _randomise(oracle, points, random_share, epsilon)

    momentum = round_.momentum
    if momentum == 0 and oracle.is_targeted:
        momentum = _TARGETED_MOMENTUM
    return start_runs(
        oracle,
        points,
        steps=round_.steps,
        radius=epsilon,
        reach=step_size,
        softness=softness,
        softness_decay=softness_decay,
        momentum=momentum,
        gap=candidates.gaps[run_indices],
    )


def _randomise(
    oracle: GradientOracle, points: np.ndarray, shares: np.ndarray, epsilon: float
) -> np.ndarray:
    """Returns the points with a share of each one's values drawn anew, within `epsilon`."""
    radii = np.full(len(points), epsilon)
    is_redrawn = oracle.rng.random(points.shape, np.float32) < shares[:, None]
    points = np.where(is_redrawn, oracle.center + oracle.random_offsets(radii), points)
    # A step along a zero gradient only projects onto the ball.
    return oracle.ball.ascend_on_host(points, 0 * points, radii, radii)


def _record_progress(candidates: CandidateClasses, run_indices: np.ndarray, runs: Runs) -> None:
    """Stores the best point of each run that has come closer than its candidate was before."""
    closeness = runs.numbers.best
    for run in np.argsort(-closeness, kind="stable"):
        index = run_indices[run]
        if closeness[run] > candidates.closeness[index]:
            candidates.closeness[index] = closeness[run]
            candidates.points[index] = copy_row(runs.kept, run)
