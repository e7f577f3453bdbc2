"""Sparse-RS (Croce et al. 2022): random search over a few pixels, or over one patch."""

import bisect
import itertools
import math
from collections.abc import Generator

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step
from prgf_tf.core.sparse_threat import window_sums

# α, the share of the change that the first iterations draw anew, by whether the attack is targeted.
_PIXELS_SHARE, _PATCH_SHARE = {False: 0.3, True: 0.1}, {False: 0.4, True: 0.1}
# The share is divided by more after each of these iterations, for a budget of 10,000.
_ITERATIONS = (10, 50, 200, 500, 1000, 2000, 4000, 6000, 8000)
_PIXELS_DIVISORS = (2, 2, 4, 5, 6, 8, 10, 12, 15, 20)
_PATCH_DIVISORS = (1, 2, 4, 8, 16, 32, 64, 128, 256, 512)
_FIRST_SHIFT = 0.75  # of the image's side
_MOVE_EVERY = {False: 4, True: 10}  # iterations, by whether the attack is targeted
_FIRST_SQUARES = 1000

_Proposals = Generator[np.ndarray, bool, None]  # each is told whether it was kept


def sparse_rs(problem: Problem) -> Asking[None]:
    proposals = (_pixels if problem.plan.threat.name == "pixels" else _patch)(problem)
    point, best = next(proposals), -np.inf
    while True:
        loss = (yield Step(point.reshape(1, -1))).loss
        point, best = proposals.send(loss > best), max(loss, best)


def _pixels(problem: Problem) -> _Proposals:
    rng, clean = problem.rng, problem.image.reshape(-1, problem.plan.shape[2])
    free = rng.permutation(np.flatnonzero(problem.mask))
    count = min(int(problem.epsilon), len(free))
    places, free = np.split(free, [count])
    best = clean.copy()
    best[places] = rng.integers(2, size=(count, clean.shape[1]))
    yield best
    share = _PIXELS_SHARE[_is_targeted(problem)]
    for iteration in itertools.count(1):
        swaps = max(1, int(share * count / _PIXELS_DIVISORS[_stage(problem, iteration)]))
        pool = free if len(free) else places  # with all pixels taken, only colours are left
        old, new = (rng.choice(len(p), min(swaps, len(pool)), False) for p in (places, pool))
        point = best.copy()
        if len(free):
            point[places[old]] = clean[places[old]]
        point[pool[new]] = rng.integers(2, size=(len(new), clean.shape[1]))
        if (yield point):
            best, places[old], pool[new] = point, pool[new], places[old]


def _patch(problem: Problem) -> _Proposals:
    rng, clean, budget = problem.rng, problem.image, problem.plan.settings.max_queries
    overlaps = window_sums(problem.mask, int(problem.epsilon))
    allowed, (*sides, channels) = np.argwhere(overlaps > overlaps.max() / 2), clean.shape
    height, width = np.minimum(int(problem.epsilon), sides)

    def painted(place: np.ndarray, colours: np.ndarray) -> np.ndarray:
        point = clean.copy()
        point[place[0] : place[0] + height, place[1] : place[1] + width] = colours
        return point

    def side_at(iteration: int) -> int:
        share = _PATCH_SHARE[_is_targeted(problem)] / _PATCH_DIVISORS[_stage(problem, iteration)]
        return max(1, int(share**0.5 * min(height, width)))

    def some_square(colours: np.ndarray, side: int) -> np.ndarray:
        top, left = rng.integers([height - side + 1, width - side + 1])
        return colours[top : top + side, left : left + side]

    best = rng.choice(allowed), np.zeros((height, width, channels), np.float32)
    for side in rng.integers(1, max(2, math.ceil(min(height, width) ** 0.5)), _FIRST_SQUARES):
        some_square(best[1], side)[:] = rng.integers(2, size=channels)
    yield painted(*best)
    # Half of the iterations that change one pixel change only one of its channels.
    channels_from = (
        bisect.bisect(range(budget), False, key=lambda i: side_at(i) == 1) + budget
    ) / 2
    move_every = _MOVE_EVERY[_is_targeted(problem)]
    for iteration in itertools.count(1):
        place, colours = best[0], best[1].copy()
        shift = int(_FIRST_SHIFT * max(sides) * (1 - iteration / budget))
        if shift and not iteration % move_every:
            wanted = place + rng.integers(-shift, shift + 1, 2)
            place = allowed[np.square(allowed - wanted).sum(axis=1).argmin()]
        elif (side := side_at(iteration)) > 1:
            some_square(colours, side)[:] = rng.integers(2, size=channels)
        else:
            flips = np.arange(channels) == rng.integers(channels)
            if iteration < channels_from:  # any other corner of the colour cube
                flips = _some_channels(rng, channels)
            pixel = some_square(colours, 1)
            pixel[:] = np.abs(pixel - flips)
        if (yield painted(place, colours)):
            best = place, colours


def _is_targeted(problem: Problem) -> bool:
    return problem.objective.sign < 0


def _stage(problem: Problem, iteration: int) -> int:
    return bisect.bisect_left(_ITERATIONS, iteration * 10_000 // problem.plan.settings.max_queries)


def _some_channels(rng: np.random.Generator, channels: int) -> np.ndarray:
    """Returns a 0 or 1 for each channel at random, with at least one 1."""
    if channels < 63:  # they fit in the bits of one number
        return rng.integers(1, 2**channels) >> np.arange(channels) & 1
    return rng.integers(2, size=channels)
