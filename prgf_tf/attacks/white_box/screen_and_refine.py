"""The audit's white-box attack on pixels and patches: every rung, and the smallest size."""

import math
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.attacks.squares.painter import Painter, Squares
from prgf_tf.attacks.squares.screening import screen, sensitivity
from prgf_tf.attacks.white_box.oracle import GradientOracle, GradientSample
from prgf_tf.attacks.white_box.rivals import choose_rivals
from prgf_tf.attacks.white_box.scout import clean_leads
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SampleAccuracy
from prgf_tf.core.sparse_threat import SparseThreat


class _Budget(NamedTuple):
    """In gradients."""

    rung: int
    size: int  # for one between the rungs
    in_all: int  # no size is tried beyond it, once there is an example
    near_miss: float  # a factor on the first two


_FULL, _BRIEF = _Budget(210, 12, 275, 3), _Budget(45, 6, 80, 1)
_LEAST_SHARE = 0.35  # of a budget, without any progress
_CLOSE, _NEAR_MISS = 0.4, 0.15  # shares of the gap that are left; all of a budget goes to the first
_SOFTNESS = 0.25
_LIKELY_RIVALS, _RIVAL_SHARPNESS = 4, 3.0
_ANEW = 0.3  # of the screenings in a budget's first half start from the clean image
_MUTATIONS, _SHIFTS, _RECOLOURED = 0.7, 0.4, 0.3
_PATCH_HEAD_START = 0.3  # of a budget, since a patch has many more colours than places
_FIRST_STEP, _TRIED = 0.7, 2


class _Tried(NamedTuple):
    squares: Squares
    point: np.ndarray
    gradient: np.ndarray
    leads: np.ndarray

    @property
    def rival(self) -> int:
        return int(self.leads.argmax())


def screen_and_refine(problem: Problem) -> Asking[dict[str, Any]]:
    oracle = GradientOracle(problem)
    classes = yield from choose_rivals(oracle, (yield from clean_leads(oracle)))
    points, radii = (
        np.repeat([each], len(classes), 0) for each in (oracle.center, oracle.rungs[0])
    )
    search = _Search(oracle, classes, (yield from oracle.sample(points, classes, radii, _SOFTNESS)))
    budget = search.budgets
    yield from search.try_linear()
    withstood = 0.0
    for epsilon in reversed(oracle.rungs):
        if not (oracle.is_fooled_at(epsilon) or (yield from search.attack(epsilon, budget.rung))):
            withstood = epsilon
            break
    if "search" not in problem.plan.settings.without:
        yield from _find_smallest(oracle, search, withstood, budget)
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = []
        for epsilon in oracle.rungs:
            yield from search.attack(epsilon, 2 * budget.size, ends_at_example=False)
            details["survival"].append((yield SampleAccuracy(search.best.point[None])))
    return details


def _find_smallest(
    oracle: GradientOracle, search: "_Search", withstood: float, budget: _Budget
) -> Asking[None]:
    """It doubles the size until the image falls, and then halves the interval."""
    while withstood + 1 < oracle.closest and withstood < oracle.ball.epsilon:
        size = min(max(2 * withstood, 1), oracle.ball.epsilon)
        if math.isfinite(oracle.closest):
            if search.spent >= budget.in_all:
                return
            size = (withstood + oracle.closest) // 2
        if not (yield from search.attack(size, budget.size)):
            withstood = size


class _Search:
    """One size at a time. Each starts from the best of the one before."""

    best: _Tried

    def __init__(self, oracle: GradientOracle, classes: np.ndarray, clean: GradientSample) -> None:
        threat, self._image = oracle.ball.threat, oracle.problem.image
        assert isinstance(threat, SparseThreat)
        self._oracle, self._rng, self._classes = oracle, oracle.rng, classes
        self.budgets = _BRIEF if oracle.strategy.is_brief else _FULL
        self._gradients, self.spent = clean.gradients, len(classes)
        self._gaps = np.maximum(-clean.leads_of(classes), 1e-30)
        self._linear_sizes = [
            threat.size_to_gain(gradient.reshape(self._image.shape), self._image, gap)
            for gradient, gap in zip(clean.gradients, self._gaps + clean.slack, strict=True)
        ]
        self._nearest = int(np.argmin(self._linear_sizes))
        self._start: _Tried | None = None

    def try_linear(self) -> Asking[None]:
        """The smallest example of a linear model."""
        if (size := self._linear_sizes[self._nearest]) <= self._oracle.ball.epsilon:
            self._begin(size, 1, True)
            squares = self._painter.best_of(self._oracle.center, self._gradients[self._nearest])
            yield from self._try(squares, self._classes[self._nearest])

    def attack(self, size: float, budget: int, ends_at_example: bool = True) -> Asking[bool]:
        self._begin(size, budget, ends_at_example)
        painter, rng = self._painter, self._rng
        weights = sensitivity(painter, self._gradients[: _LIKELY_RIVALS + 1])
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
                yield from self._screen(painter.none, self._some_rival(is_first), weights)
            elif rng.random() < mutations:
                yield from self._mutate()
            else:
                luck = np.exp(rng.normal(size=painter.count))
                order = np.argsort(-luck * painter.worth(best, self.best.gradient))
                kept = best.only(order[: -max(1, int(painter.count * rng.random() / 2))])
                yield from self._screen(kept, self.best.rival, weights)
            is_first = False
        has_fallen = self._oracle.is_fooled_at(size)
        if has_fallen or math.isinf(self._oracle.closest):
            self._start = self.best
        return has_fallen

    def _begin(self, size: float, budget: int, ends_at_example: bool) -> None:
        self._painter, self._size = Painter(self._oracle.problem, size), size
        self._begun, self._budget, self._ends_at_example = self.spent, budget, ends_at_example
        self._lead = -math.inf

    @property
    def _is_over(self) -> bool:
        """An image that stays far from falling gets less, and one that nearly falls gets more."""
        shares = self.budgets.near_miss, 1, _LEAST_SHARE
        share = np.interp(-self._lead / self._gaps.min(), [_NEAR_MISS, _CLOSE, 1], shares)
        has_fallen = self._ends_at_example and self._oracle.is_fooled_at(self._size)
        return has_fallen or self.spent - self._begun >= share * self._budget

    def _some_rival(self, is_first: bool) -> int:
        likely = np.unique([*range(min(_LIKELY_RIVALS, len(self._gaps))), self._nearest])
        keys = -_RIVAL_SHARPNESS * np.log(self._gaps[likely])
        keys += 0 if is_first else 2 * self._rng.gumbel(size=len(likely))
        return self._classes[likely[keys.argmax()]]

    def _screen(self, kept: Squares, rival: int, weights: np.ndarray) -> Asking[None]:
        def gradients_at(points: np.ndarray) -> Asking[np.ndarray]:
            return (yield from self._sample(points, rival, self._oracle.ball.epsilon)).gradients

        found = yield from screen(self._painter, gradients_at, kept, weights)
        wanted, tried = self._painter.count - len(kept.places), []
        for last in range(wanted - 1, min(wanted - 1 + _TRIED, len(found.places))):
            squares = kept.joined(found.only(np.r_[: wanted - 1, last]))
            tried.append((yield from self._try(squares, rival)))
            if self._is_over:
                return
        if tried:
            yield from self._refine(max(tried, key=lambda each: each.leads[rival]))

    def _mutate(self) -> Asking[None]:
        painter, best = self._painter, self.best
        if self._rng.random() < _SHIFTS:
            squares = painter.shifted(best.squares)
        else:
            squares = painter.recoloured(best.squares, 0)
            for _ in range(round(_RECOLOURED * min(painter.side, 4) ** 2)):
                squares = painter.recoloured(squares, 1 / 16)
        yield from self._refine((yield from self._try(squares, best.rival)))

    def _refine(self, tried: _Tried) -> Asking[None]:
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

    def _try(self, squares: Squares, rival: int) -> Asking[_Tried]:
        sample = yield from self._sample(self._painter.paint(squares)[None], rival, self._size)
        tried = _Tried(squares, sample.points[0], sample.gradients[0], sample.leads[0])
        is_example = sample.is_clear_win[0] and (yield from self._oracle.verify(tried.point))
        if (is_example and self._ends_at_example) or tried.leads.max() > self._lead:
            self.best, self._lead = tried, tried.leads.max()
            self._start = tried if is_example and not self._start else self._start
        return tried

    def _sample(self, points: np.ndarray, rival: int, radius: float) -> Asking[GradientSample]:
        self.spent += (count := len(points))
        rivals, radii = np.full(count, rival), np.full(count, radius)
        return (yield from self._oracle.sample(points, rivals, radii, _SOFTNESS))
