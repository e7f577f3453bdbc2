"""Implements Square Attack (Andriushchenko et al. 2020), a random search in ℓ∞ or ℓ2.

Each query changes the perturbation in one random square, and the change is kept if it raises the
loss. The squares shrink on the authors' schedule, which is scaled to the query budget.

In ℓ2 the change is a *bump*: a square with a positive peak in one half and a negative peak in the
other. The *energy* of a patch is its squared ℓ2 length.
"""

import bisect
import itertools
import math
from functools import lru_cache

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_INITIAL_AREA_SHARE = {"l2": 0.5, "linf": 0.3}  # the share of the pixels in the first squares
# With a budget of `_SCHEDULE_BUDGET` queries, that share halves after each of the
# `_HALVING_ITERATIONS`. Any other budget stretches or shrinks the schedule in proportion.
_SCHEDULE_BUDGET = 10_000
_HALVING_ITERATIONS = (10, 50, 200, 500, 1000, 2000, 4000, 6000, 8000)

_MAX_COLOUR_DRAWS = 20  # in ℓ∞, to find a colour that the square does not have already
_SAME_COLOUR_TOLERANCE = 1e-6  # a smaller difference is float32 rounding
_INITIAL_TILES = 5  # in ℓ2, the first perturbation has so many tiles along the shorter side
_MIN_L2_SIDE = 3  # a square needs room for a bump's two halves


def square(problem: Problem) -> Asking[None]:
    """Attacks one image, at one query an iteration."""
    plan = problem.plan
    ball = problem.ball
    proposer = L2SquareProposer(problem) if ball.is_l2 else _LinfSquareProposer(problem)
    allowed_area = problem.mask.sum()

    best = ball.project_on_host(ball.center + proposer.initial_perturbation().ravel())
    evaluation = yield Step(best[None])
    best_loss = evaluation.loss
    for iteration in itertools.count():
        scaled_iteration = iteration * _SCHEDULE_BUDGET // plan.settings.max_queries
        halvings = bisect.bisect_left(_HALVING_ITERATIONS, scaled_iteration)
        area_share = _INITIAL_AREA_SHARE[plan.threat.name] / 2**halvings
        side = round(math.sqrt(area_share * allowed_area))

        perturbation = proposer.propose((best - ball.center).reshape(plan.shape), side)
        point = ball.project_on_host(ball.center + perturbation.ravel())
        evaluation = yield Step(point[None])
        if evaluation.loss > best_loss:
            best = point
            best_loss = evaluation.loss


class _SquareProposer:
    """Holds the random draws that both norms need. All perturbations are H×W×C."""

    def __init__(self, problem: Problem) -> None:
        self._rng = problem.rng
        self._epsilon = problem.ball.epsilon
        self._height, self._width, self._channels = problem.plan.shape
        self._clean = problem.ball.image
        self._mask_pixels = None if problem.mask.all() else np.argwhere(problem.mask)

    def _random_signs(self, *shape: int) -> np.ndarray:
        return (self._rng.integers(2, size=shape) * 2 - 1).astype(np.float32)

    def _random_window(self, side: int) -> tuple[slice, slice]:
        """Returns the rows and columns of a random square, which overlaps the allowed pixels."""
        if self._mask_pixels is None:
            top = self._rng.integers(self._height - side + 1)
            left = self._rng.integers(self._width - side + 1)
        else:
            covered_pixel = self._rng.choice(self._mask_pixels)
            corner = covered_pixel - self._rng.integers(side, size=2)
            top, left = corner.clip(0, [self._height - side, self._width - side])
        return slice(top, top + side), slice(left, left + side)


class _LinfSquareProposer(_SquareProposer):
    """Proposes perturbations in ℓ∞, where each channel of a square is shifted by ±ε."""

    def initial_perturbation(self) -> np.ndarray:
        """Returns random vertical stripes, each one pixel wide."""
        stripes = self._epsilon * self._random_signs(1, self._width, self._channels)
        return np.broadcast_to(stripes, self._clean.shape)

    def propose(self, perturbation: np.ndarray, side: int) -> np.ndarray:
        """Gives a random square of `perturbation` a new colour, in place, and returns the whole."""
        side = max(1, min(side, self._height - 1, self._width - 1))
        window = self._random_window(side)
        clean = self._clean[window]
        for _ in range(_MAX_COLOUR_DRAWS):  # the present colour would waste the query
            patch = (clean + self._epsilon * self._random_signs(self._channels)).clip(0, 1) - clean
            if np.abs(patch - perturbation[window]).max() > _SAME_COLOUR_TOLERANCE:
                break
        perturbation[window] = patch
        return perturbation


class L2SquareProposer(_SquareProposer):
    """Proposes perturbations of ℓ2 length ε, which are made of bumps. `prgf_plus` uses it too."""

    def initial_perturbation(self) -> np.ndarray:
        """Returns a centred tiling of random bumps."""
        perturbation = np.zeros_like(self._clean)
        side = max(1, min(self._height, self._width) // _INITIAL_TILES)
        for top in _tile_starts(self._height, side):
            for left in _tile_starts(self._width, side):
                perturbation[top : top + side, left : left + side] = self._random_bump(side)
        return perturbation * (self._epsilon / np.linalg.norm(perturbation))

    def propose(self, perturbation: np.ndarray, side: int) -> np.ndarray:
        """Empties one random square, and spends its squared length on a bump in another.

        The bump also gets the part of ε that clipping left unused. `perturbation` is overwritten.
        """
        side = max(side, _MIN_L2_SIDE)
        if side % 2 == 0:
            side += 1
        side = min(side, self._height, self._width)
        receiver = self._random_window(side)
        donor = self._random_window(side)

        unused_energy = max(0.0, self._epsilon**2 - float(np.square(perturbation).sum()))
        old_patch = perturbation[receiver].copy()
        old_energy = _channel_energy(old_patch)
        perturbation[receiver] = 0  # first, so that an overlap with the donor counts only once
        energy = old_energy + _channel_energy(perturbation[donor]) + unused_energy / self._channels
        perturbation[donor] = 0

        patch = self._random_bump(side) + old_patch / (np.sqrt(old_energy) + 1e-10)
        perturbation[receiver] = patch * np.sqrt(energy / (_channel_energy(patch) + 1e-20))
        return perturbation * (self._epsilon / max(float(np.linalg.norm(perturbation)), 1e-20))

    def _random_bump(self, side: int) -> np.ndarray:
        """Returns a side×side×C bump, with a random orientation and random channel signs."""
        bump = _bump(side)
        if self._rng.integers(2):
            bump = bump.T
        return bump[..., None] * self._random_signs(self._channels)


def _tile_starts(length: int, side: int) -> range:
    """Returns where the tiles begin along one axis, with the remainder split between its ends."""
    return range((length % side) // 2, length - side + 1, side)


def _channel_energy(patch: np.ndarray) -> np.ndarray:
    """Returns the squared ℓ2 length of each channel."""
    return np.square(patch).sum(axis=(0, 1))


@lru_cache(maxsize=64)
def _bump(side: int) -> np.ndarray:
    """Returns a square of unit ℓ2 length, with a positive peak above and a negative one below."""
    halves = np.concatenate([_peak(side // 2, side), -_peak(side - side // 2, side)])
    return (halves / np.linalg.norm(halves)).astype(np.float32)


def _peak(height: int, width: int) -> np.ndarray:
    """Returns a rectangle of unit ℓ2 length that falls off from its middle in square rings."""
    rows, columns = np.ogrid[:height, :width]
    rings = np.maximum(np.abs(rows - height // 2), np.abs(columns - width // 2))
    drops = 1 / np.arange(1, max(height, width) // 2 + 2) ** 2  # from each ring to the next
    ring_heights = drops[::-1].cumsum()[::-1]
    peak = ring_heights[rings]
    return peak / max(float(np.linalg.norm(peak)), 1e-20)
