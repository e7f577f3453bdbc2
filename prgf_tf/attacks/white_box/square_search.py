"""The white-box search for painted squares of one size: a few pixels, or a patch."""

import math
from typing import NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.squares.screening import screen, sensitivity
from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle, GradientSample
from prgf_tf.core.requests import Asking
from prgf_tf.core.sparse_threat import SparseThreat

SOFTNESS = 0.25  # of ReLU's derivative
_LEAST_SHARE, _MOST_SHARE = 0.35, 3  # of a budget: without any progress, and for a near miss
_CLOSE, _NEAR_MISS = 0.4, 0.15  # shares of the gap that are left; all of a budget goes to the first
_LIKELY_RIVALS, _RIVAL_SHARPNESS = 4, 3.0
_ANEW = 0.3  # of the screenings in a budget's first half start from the clean image
_MUTATIONS, _SHIFTS, _RECOLOURED = 0.7, 0.4, 0.3
_PATCH_HEAD_START = 0.3  # of a budget, since a patch has many more colours than places
_FIRST_STEP, _TRIED = 0.7, 2
# Successive halving of a patch's places: how many go on, their steps, and the first step's length.
_HALVING_ROUNDS = (6, 2, 0.5), (3, 5, 0.35), (1, 16, 0.25)
_MOMENTUM, _LAST_STEP = 0.7, 0.3  # the second is a share of the first step


class Tried(NamedTuple):
    """Some squares, with the image that they give and what the model says of it."""

    squares: Squares
    point: np.ndarray
    gradient: np.ndarray
    leads: np.ndarray

    @property
    def rival(self) -> int:
        return int(self.leads.argmax())

    def lead_of(self, rival: int = ANY_CLASS) -> float:
        return float(self.leads.max() if rival == ANY_CLASS else self.leads[rival])


class SquareSearch:
    """Attacks one image at one size after another. Each starts from the best of the one before.

    Budgets, and what is `spent`, are in gradients.
    """

    best: Tried

    def __init__(self, oracle: GradientOracle, classes: np.ndarray, clean: GradientSample) -> None:
        threat, self._image = oracle.ball.threat, oracle.problem.image
        assert isinstance(threat, SparseThreat)
        self._oracle, self._rng, self._classes = oracle, oracle.rng, classes
        self._gradients, self.spent = clean.gradients, len(classes)
        self._gaps = np.maximum(-clean.leads_of(classes), 1e-30)
        self._linear_sizes = [
            threat.size_to_gain(gradient.reshape(self._image.shape), self._image, gap)
            for gradient, gap in zip(clean.gradients, self._gaps + clean.slack, strict=True)
        ]
        self._nearest = int(np.argmin(self._linear_sizes))
        self._start: Tried | None = None

    def try_linear(self) -> Asking[None]:
        """The smallest example of a linear model."""
        if (size := self._linear_sizes[self._nearest]) <= self._oracle.ball.epsilon:
            self._begin(size, 1, True)
            squares = self._painter.best_of(self._oracle.center, self._gradients[self._nearest])
            yield from self._try(squares, self._classes[self._nearest])

    def attack(self, size: float, budget: int, ends_at_example: bool = True) -> Asking[bool]:
        self._begin(size, budget, ends_at_example)
        painter, rng = self._painter, self._rng
        point, gradient = self._oracle.center, self._gradients[0]
        rival = self._classes[0]
        if start := self._start:
            point, gradient, rival = start.point, start.gradient, start.rival
        yield from self._refine((yield from self._try(painter.best_of(point, gradient), rival)))
        is_first = True
        while not self._is_over:
            best, done = self.best.squares, (self.spent - self._begun) / budget % 1
            mutations = _MUTATIONS * (done + _PATCH_HEAD_START * (painter.side > 1))
            if is_first or (done < 0.5 and rng.random() < _ANEW * (1 - mutations)):
                yield from self._screen(painter.none, self._some_rival(is_first))
            elif rng.random() < mutations:
                yield from self._mutate()
            else:
                luck = np.exp(rng.normal(size=painter.count))
                order = np.argsort(-luck * painter.worth(best, self.best.gradient))
                kept = best.only(order[: -max(1, int(painter.count * rng.random() / 2))])
                yield from self._screen(kept, self.best.rival)
            is_first = False
        has_fallen = self._oracle.is_fooled_at(size)
        if has_fallen or math.isinf(self._oracle.closest):
            self._start = self.best
        return has_fallen

    def try_other_places(self, side: float) -> Asking[bool]:
        """Optimises patches at new places, and returns whether one of them fools the image.

        A patch that has long been optimised outdoes any new one at first, so it takes no part.
        """
        self._begin(side, 1, True)
        rival = self._some_rival(False)
        found, candidates = (yield from self._promising(self._painter.none, rival)), []
        for index in range(len(found.places)):
            if not self._oracle.is_fooled_at(side):
                candidates.append((yield from self._try(found.only(np.array([index])), rival)))
        for count, steps, length in _HALVING_ROUNDS:
            leaders, candidates = sorted(candidates, key=Tried.lead_of, reverse=True)[:count], []
            for leader in leaders:
                candidates.append((yield from self._ascend(leader, steps, length)))
        if has_fallen := self._oracle.is_fooled_at(side):
            self._start = self.best
        return has_fallen

    def _ascend(self, tried: Tried, steps: int, length: float) -> Asking[Tried]:
        """Returns the best of some signed steps on the colours, which have momentum."""
        best, direction = tried, np.zeros_like(tried.squares.colours)
        for share in np.linspace(1, _LAST_STEP, steps, endpoint=False):
            if self._oracle.is_fooled_at(self._size):
                break
            slopes = self._painter.under(tried.gradient, tried.squares.places)
            direction = _MOMENTUM * direction + slopes / max(np.abs(slopes).mean(), 1e-30)
            colours = tried.squares.colours + share * length * np.sign(direction)
            squares = Squares(tried.squares.places, colours.clip(0, 1).astype(np.float32))
            tried = yield from self._try(squares, tried.rival)
            best = max(best, tried, key=Tried.lead_of)
        return best

    def _begin(self, size: float, budget: int, ends_at_example: bool) -> None:
        self._painter, self._size = Painter(self._oracle.problem, size), size
        self._begun, self._budget, self._ends_at_example = self.spent, budget, ends_at_example
        self._lead = -math.inf
        self._weights = sensitivity(self._painter, self._gradients[: _LIKELY_RIVALS + 1])

    @property
    def _is_over(self) -> bool:
        """An image that stays far from falling gets less, and one that nearly falls gets more."""
        shares = _MOST_SHARE, 1, _LEAST_SHARE
        share = np.interp(-self._lead / self._gaps.min(), [_NEAR_MISS, _CLOSE, 1], shares)
        has_fallen = self._ends_at_example and self._oracle.is_fooled_at(self._size)
        return has_fallen or self.spent - self._begun >= share * self._budget

    def _some_rival(self, is_first: bool) -> int:
        likely = np.unique([*range(min(_LIKELY_RIVALS, len(self._gaps))), self._nearest])
        keys = -_RIVAL_SHARPNESS * np.log(self._gaps[likely])
        keys += 0 if is_first else 2 * self._rng.gumbel(size=len(likely))
        return self._classes[likely[keys.argmax()]]

    def _promising(self, kept: Squares, rival: int) -> Asking[Squares]:
        def gradients_at(points: np.ndarray) -> Asking[np.ndarray]:
            return (yield from self._sample(points, rival, self._oracle.ball.epsilon)).gradients

        return (yield from screen(self._painter, gradients_at, kept, self._weights))

    def _screen(self, kept: Squares, rival: int) -> Asking[None]:
        found = yield from self._promising(kept, rival)
        wanted, tried = self._painter.count - len(kept.places), []
        for last in range(wanted - 1, min(wanted - 1 + _TRIED, len(found.places))):
            squares = kept.joined(found.only(np.r_[: wanted - 1, last]))
            tried.append((yield from self._try(squares, rival)))
            if self._is_over:
                return
        if tried:
            yield from self._refine(max(tried, key=lambda each: each.lead_of(rival)))

    def _mutate(self) -> Asking[None]:
        painter, best = self._painter, self.best
        if self._rng.random() < _SHIFTS:
            squares = painter.shifted(best.squares)
        else:
            squares = painter.recoloured(best.squares, 0)
            for _ in range(round(_RECOLOURED * min(painter.side, 4) ** 2)):
                squares = painter.recoloured(squares, 1 / 16)
        yield from self._refine((yield from self._try(squares, best.rival)))

    def _refine(self, tried: Tried) -> Asking[None]:
        """Steps on the colours, until some have failed. A larger square gets more."""
        patience, failures, direction = 2 + self._painter.side // 3, 0, tried.gradient
        latest, rival = tried.squares, tried.rival
        while failures < patience and not self._is_over:
            length = _FIRST_STEP * 0.25 ** (failures / patience)
            latest = self._painter.stepped(tried.squares, direction, length)
            if np.array_equal(latest.colours, tried.squares.colours):
                return
            new = yield from self._try(latest, rival)
            direction, has_gained = (
                (direction + new.gradient) / 2,
                new.leads[rival] > tried.leads[rival],
            )
            tried, failures = (new, failures) if has_gained else (tried, failures + 1)

    def _try(self, squares: Squares, rival: int) -> Asking[Tried]:
        sample = yield from self._sample(self._painter.paint(squares)[None], rival, self._size)
        tried = Tried(squares, sample.points[0], sample.gradients[0], sample.leads[0])
        is_example = sample.is_clear_win[0] and (yield from self._oracle.verify(tried.point))
        if (is_example and self._ends_at_example) or tried.leads.max() > self._lead:
            self.best, self._lead = tried, tried.leads.max()
            self._start = tried if is_example and not self._start else self._start
        return tried

    def _sample(self, points: np.ndarray, rival: int, radius: float) -> Asking[GradientSample]:
        self.spent += (count := len(points))
        rivals, radii = np.full(count, rival), np.full(count, radius)
        return (yield from self._oracle.sample(points, rivals, radii, SOFTNESS))
