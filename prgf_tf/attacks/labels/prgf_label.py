"""`prgf_label`, this project's own method: a prior-guided walk along the decision boundary.

Each query is a probe beside the current ray, at about the boundary's radius. Its answer turns the
ray toward the probe or away from it, so the ray is a running estimate of the boundary's normal, and
moves the radius a little in or out, so that no query is spent on bisection. See docs/labels.md.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from prgf_tf.attacks.labels.opening import Opening
from prgf_tf.attacks.labels.patterns import Patterns
from prgf_tf.attacks.labels.ray import CORNER_GAIN, Ray
from prgf_tf.attacks.priors.guides import Guides
from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient

_FIRST_AGE, _TURN, _LEAST_TURN = 10, 0.75, 0.04  # a turn shrinks with the root of the age
_PROBE, _LONGEST_PROBE = 4.5, 0.7  # in turns; of the ray
_FOOLED_SHARE, _RADIUS_RATE = 0.4, 0.4  # that the radius is steered to; in turns
_HASTE, _MOST_HASTE = 0.3, 4.0  # for each answer in a row that is the same
_LOST = 25  # answers in a row that do not fool
_NEAR, _CHECK_EVERY = 1.4, 8
_SHARPENING = 1.003  # of an ℓ∞ ray that began as the way to another image
_GUIDED_AGE = 30
_FINE, _SMOOTH, _GUIDED = range(3)  # kinds of probe
_HEAD_START, _FURTHEST_BEHIND, _AGREEMENT_RATE = 0.7, 3.0, 0.3  # in their log-odds
_FAR = 0.05  # the change of a pixel; a robust model's first boundary lies beyond it
_FULL_CORNER = 20.0  # a gain
_CAPRICE = 2.0  # of the random classes in a guided probe


def prgf_label(problem: Problem) -> Asking[None]:
    patterns, guides = Patterns(problem), None
    if problem.surrogates:
        guides = Guides(problem)
        yield from guides.introduce()
    ray = yield from Opening(problem, patterns, guides).run()
    if "guidance" in problem.plan.settings.without:
        guides = None
    yield from _Walk(ray, patterns, guides).run()


class _Walk:
    def __init__(self, ray: Ray, patterns: Patterns, guides: Guides | None) -> None:
        self._ray = self._last_found = ray
        self._problem, self._patterns, self._guides = ray.problem, patterns, guides
        self._age = _GUIDED_AGE if guides else _FIRST_AGE
        self._usual = _FOOLED_SHARE  # of the recent probes
        self._streak = 0  # positive while the target is fooled
        self._log_odds = np.zeros(3 if guides else 2)
        # In ℓ2 an ordinary model's first boundary may be far too, and smooth probes then cost much.
        ball = self._problem.ball
        is_robust = not ball.is_l2 and (ray.is_smooth or np.std(ray.point - ball.center) > _FAR)
        favourite = _SMOOTH if is_robust or ray.is_smooth else _FINE
        self._log_odds[favourite] = _HEAD_START * (1 + 2 * is_robust)
        self._log_odds[_GUIDED:] = self._log_odds.max() + _HEAD_START

    def run(self) -> Asking[None]:
        for query in itertools.count(1):
            yield from self._step()
            if query % _CHECK_EVERY == 0 and self._ray.radius < _NEAR * self._problem.ball.radius:
                yield from replace(self._ray.at(0), gain=_FULL_CORNER).tried()
            if self._streak <= -_LOST:  # no radius helps where the ray has left a small class
                self._ray, self._streak, self._age = self._last_found, 0, 2 * self._age

    def _step(self) -> Asking[None]:
        ray, self._age = self._ray, self._age + 1
        turn = max(_TURN / math.sqrt(self._age), _LEAST_TURN * (self._age < 10**4))
        kind = (self._log_odds + self._problem.rng.gumbel(size=len(self._log_odds))).argmax()
        if kind == _GUIDED:
            probe = yield from self._prior()
        else:
            probe = self._patterns.noise(kind == _SMOOTH)
        probe = unit(probe - (probe @ ray.direction) * ray.direction)
        beside = unit(ray.direction + min(_PROBE * turn, _LONGEST_PROBE) * probe)
        found = yield from replace(ray, direction=beside).tried()

        surprise = bool(found) - self._usual
        self._usual += 0.1 * surprise
        self._last_found = found or self._last_found
        self._streak = max(self._streak, 0) + 1 if found else min(self._streak, 0) - 1
        # The kind of probe that fools more often gets more of the queries.
        self._log_odds[kind] += _AGREEMENT_RATE * surprise
        self._log_odds = np.maximum(self._log_odds - self._log_odds.max(), -_FURTHEST_BEHIND)
        haste = min(1 + _HASTE * (abs(self._streak) - 1), _MOST_HASTE)
        inward = _RADIUS_RATE * turn * haste * (bool(found) - _FOOLED_SHARE)
        self._ray = replace(
            ray.at(ray.radius * math.exp(-inward)),
            direction=unit(ray.direction + 2 * turn * surprise * probe),
            gain=min(ray.gain * _SHARPENING, CORNER_GAIN),
        )

    def _prior(self) -> Asking[np.ndarray]:
        """The surrogates' gradient of the rival's lead, on one view and bent at random."""
        assert self._guides
        problem = self._problem
        weights = _CAPRICE * problem.rng.standard_normal(problem.classes)
        weights /= math.sqrt(problem.classes)
        weights[[self._last_found.candidate_class, problem.objective.label]] += 1, -1
        gradients = yield from self._guides.gradients(
            self._ray.point.clip(0, 1), 1, lambda points: SurrogateGradient.linear(points, weights)
        )
        return gradients[0].sum(axis=0)
