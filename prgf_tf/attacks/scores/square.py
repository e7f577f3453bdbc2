"""Square Attack (Andriushchenko et al. 2020): random search over square patches."""

import bisect
import itertools
import math
from functools import lru_cache

import numpy as np

from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, Step

_FIRST_SHARE = {"l2": 0.5, "linf": 0.3}  # of the pixels, in the first squares
_HALVINGS = (10, 50, 200, 500, 1000, 2000, 4000, 6000, 8000)  # for a budget of 10,000


def square(problem: Problem) -> Asking[None]:
    plan, ball = problem.plan, problem.ball
    search = (L2Search if ball.is_l2 else _LinfSearch)(problem)
    area = problem.mask.sum()
    best = ball.project_on_host(ball.center + search.first().ravel())
    best_loss = (yield Step(best[None])).loss
    for iteration in itertools.count():
        halvings = bisect.bisect_left(_HALVINGS, iteration * 10_000 // plan.settings.max_queries)
        share = _FIRST_SHARE[plan.threat.name] / 2**halvings
        side = round(math.sqrt(share * area))
        delta = search.propose((best - ball.center).reshape(plan.shape), side)
        point = ball.project_on_host(ball.center + delta.ravel())
        loss = (yield Step(point[None])).loss
        if loss > best_loss:
            best, best_loss = point, loss


class _Search:
    def __init__(self, problem: Problem) -> None:
        self.rng = problem.rng
        self.epsilon = problem.ball.epsilon
        self.height, self.width, self.channels = problem.plan.shape
        self.clean = problem.ball.image
        self.region = None if problem.mask.all() else np.argwhere(problem.mask)

    def signs(self, *shape: int) -> np.ndarray:
        return (self.rng.integers(2, size=shape) * 2 - 1).astype(np.float32)

    def window(self, side: int) -> tuple[slice, slice]:
        sizes = np.array([self.height, self.width])
        if self.region is None:
            top, left = (self.rng.integers(size - side + 1) for size in sizes)
        else:
            top, left = (self.rng.choice(self.region) - self.rng.integers(side, size=2)).clip(
                0, sizes - side
            )
        return slice(top, top + side), slice(left, left + side)


class _LinfSearch(_Search):
    def first(self) -> np.ndarray:
        """Vertical stripes."""
        stripes = self.epsilon * self.signs(1, self.width, self.channels)
        return np.broadcast_to(stripes, self.clean.shape)

    def propose(self, delta: np.ndarray, side: int) -> np.ndarray:
        window = self.window(max(1, min(side, self.height - 1, self.width - 1)))
        clean = self.clean[window]
        for _ in range(20):  # a colour that the square already has would waste the query
            patch = (clean + self.epsilon * self.signs(self.channels)).clip(0, 1) - clean
            if np.abs(patch - delta[window]).max() > 1e-6:
                break
        delta[window] = patch
        return delta


class L2Search(_Search):
    def first(self) -> np.ndarray:
        """A 5 by 5 tiling of bumps."""
        delta = np.zeros_like(self.clean)
        side = max(1, min(self.height, self.width) // 5)
        tops, lefts = (
            range(size % side // 2, size - side + 1, side) for size in (self.height, self.width)
        )
        for top, left in itertools.product(tops, lefts):
            delta[top : top + side, left : left + side] = self.bump(side)
        return delta * (self.epsilon / np.linalg.norm(delta))

    def bump(self, side: int) -> np.ndarray:
        pattern = _two_peaks(side)
        return (pattern.T if self.rng.integers(2) else pattern)[..., None] * self.signs(
            self.channels
        )

    def propose(self, delta: np.ndarray, side: int) -> np.ndarray:
        """Moves the mass of one window, and any that clipping left unused, into another."""
        side = min(max(side, 3) | 1, self.height, self.width)
        receiver, donor = self.window(side), self.window(side)
        unused = max(0.0, self.epsilon**2 - float(np.square(delta).sum())) / self.channels
        old = delta[receiver].copy()
        delta[receiver] = 0
        old_mass = _channel_mass(old)
        mass = old_mass + _channel_mass(delta[donor]) + unused
        delta[donor] = 0
        patch = self.bump(side) + old / (np.sqrt(old_mass) + 1e-10)
        delta[receiver] = patch * np.sqrt(mass / (_channel_mass(patch) + 1e-20))
        return delta * (self.epsilon / max(float(np.linalg.norm(delta)), 1e-20))


def _channel_mass(patch: np.ndarray) -> np.ndarray:
    return np.square(patch).sum(axis=(0, 1))


@lru_cache(maxsize=64)
def _two_peaks(side: int) -> np.ndarray:
    """A unit square of two halves with opposite signs, each falling off from its middle."""
    halves = np.concatenate([_peak(side // 2, side), -_peak(side - side // 2, side)])
    return (halves / np.linalg.norm(halves)).astype(np.float32)


def _peak(height: int, width: int) -> np.ndarray:
    rows, columns = np.ogrid[:height, :width]
    ring = np.maximum(np.abs(rows - height // 2), np.abs(columns - width // 2))
    weights = 1 / np.arange(1, max(height, width) // 2 + 2) ** 2
    peak = weights[::-1].cumsum()[::-1][ring]
    return peak / max(float(np.linalg.norm(peak)), 1e-20)
