"""Runs `prgf_label`, this project's own label-only attack: a guided walk along the boundary.

Each query is a probe beside the current ray, at about the boundary's radius. The ray turns toward a
probe that fools the target and away from one that does not, so it is a running estimate of the
boundary's normal. The same reply moves the radius in or out, so no query is spent on bisection.
"""

import itertools
import math
from dataclasses import replace
from functools import partial

import numpy as np

from prgf_tf.attacks.labels.prgf_label.first_ray import find_first_ray
from prgf_tf.attacks.labels.prgf_label.patterns import PatternSampler
from prgf_tf.attacks.labels.prgf_label.ray import LINF_GAIN, Ray
from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.attacks.priors.surrogates import SurrogateEnsemble
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient

# The angle by which the ray turns is `_ANGLE_SCALE` over the root of the number of probes.
_ANGLE_SCALE = 0.75
_INITIAL_PROBE_COUNT = 10  # the first ray counts as the result of so many probes
_GUIDED_INITIAL_PROBE_COUNT = 30  # with surrogates it counts as more, and so turns less
_MIN_ANGLE = 0.04  # keeps the ray turning
_MIN_ANGLE_PROBES = 10_000  # from this count on, the angle may fall below that minimum
_PROBE_OFFSET = 4.5  # how far a probe lies beside the ray, in such angles
_MAX_PROBE_OFFSET = 0.7  # as a share of the ray's length

_WANTED_FOOLED_SHARE = 0.4  # the radius is steered so that this share of the probes fools
_FOOLED_SHARE_RATE = 0.1  # the weight of the latest probe in the running mean of the real share
_RADIUS_RATE = 0.4  # the change of the radius's logarithm, in angles
_SPEEDUP_PER_REPEAT = 0.3  # equal replies in a row show that the radius is far off
_MAX_SPEEDUP = 4.0
_MAX_FAILURES_IN_A_ROW = 25  # after so many, the walk returns to the last ray that fooled

# Once the radius is near ε, the ray itself is tried at ε now and then.
_FINISH_RADIUS = 1.4  # in units of ε
_FINISH_INTERVAL = 8  # probes between those tries
_FINISH_LINF_GAIN = 20.0  # takes nearly every value to ±ε
_LINF_GAIN_GROWTH = 1.003  # per probe; a ray that began at another image starts with a low gain

# There are three kinds of probe, which index the log-odds of being chosen.
_FINE_NOISE = 0
_SMOOTH_NOISE = 1
_SURROGATE_GRADIENT = 2
_HEAD_START = 0.7  # the likelier noise starts this far ahead, and the surrogates as far again
_ROBUST_HEAD_START = 3 * _HEAD_START  # smooth noise gets this if the target seems robust
_ROBUST_PIXEL_CHANGE = 0.05  # a robust model's first boundary lies beyond this change of a pixel
_LOG_ODDS_RATE = 0.3  # how quickly a kind that fools more often gets more of the queries
_MAX_LOG_ODDS_GAP = 3.0  # keeps every kind in use
_RANDOM_CLASS_WEIGHT = 2.0  # the length of the random class weights in a surrogate's gradient


def prgf_label(problem: Problem) -> Asking[None]:
    """Attacks one image in ℓ2 or ℓ∞, with or without surrogates."""
    patterns = PatternSampler(problem)
    surrogates = None
    if problem.surrogates:
        surrogates = SurrogateEnsemble(problem)
        yield from surrogates.initialise()
    ray = yield from find_first_ray(problem, patterns, surrogates)
    if "guidance" in problem.plan.settings.without:
        surrogates = None
    yield from _BoundaryWalk(ray, patterns, surrogates).run()


class _BoundaryWalk:
    """Turns and shortens a ray that fools the target, at one query a probe."""

    def __init__(
        self, ray: Ray, patterns: PatternSampler, surrogates: SurrogateEnsemble | None
    ) -> None:
        self._problem = ray.problem
        self._patterns = patterns
        self._surrogates = surrogates
        self._ray = ray
        self._last_adversarial_ray = ray
        has_surrogates = surrogates is not None
        self._probe_count = _GUIDED_INITIAL_PROBE_COUNT if has_surrogates else _INITIAL_PROBE_COUNT
        self._fooled_share = _WANTED_FOOLED_SHARE  # among the recent probes
        self._streak = 0  # counts equal replies in a row: up if they fool, and down if not
        self._log_odds = _initial_log_odds(ray, has_surrogates)

    def run(self) -> Asking[None]:
        """Walks until a point within ε fools the target, and the engine ends the attack."""
        ball = self._problem.ball
        for step in itertools.count(1):
            yield from self._step()
            if step % _FINISH_INTERVAL == 0 and self._ray.radius < _FINISH_RADIUS * ball.radius:
                finish = replace(self._ray, radius=ball.radius, linf_gain=_FINISH_LINF_GAIN)
                yield from finish.query()
            if self._streak <= -_MAX_FAILURES_IN_A_ROW:
                # No radius helps once the ray has left the region of a small class. So the walk
                # goes back, and takes smaller turns from there.
                self._ray = self._last_adversarial_ray
                self._streak = 0
                self._probe_count *= 2

    def _step(self) -> Asking[None]:
        """Queries one probe beside the ray, and moves the ray by the reply."""
        ray = self._ray
        self._probe_count += 1
        angle = _ANGLE_SCALE / math.sqrt(self._probe_count)
        if self._probe_count < _MIN_ANGLE_PROBES:
            angle = max(angle, _MIN_ANGLE)

        kind = self._choose_probe_kind()
        if kind == _SURROGATE_GRADIENT:
            sideways = yield from self._surrogate_gradient()
        else:
            sideways = self._patterns.draw_noise(is_smooth=kind == _SMOOTH_NOISE)
        sideways = unit(sideways - (sideways @ ray.direction) * ray.direction)
        offset = min(_PROBE_OFFSET * angle, _MAX_PROBE_OFFSET)
        found = yield from replace(ray, direction=unit(ray.direction + offset * sideways)).query()

        is_fooled = found is not None
        if found is not None:
            self._last_adversarial_ray = found
        # The advantage is how much better this probe did than the recent ones.
        advantage = float(is_fooled) - self._fooled_share
        self._record_reply(kind, is_fooled, advantage)
        self._ray = replace(
            ray.with_radius(ray.radius * self._radius_factor(angle, is_fooled)),
            direction=unit(ray.direction + 2 * angle * advantage * sideways),
            linf_gain=min(ray.linf_gain * _LINF_GAIN_GROWTH, LINF_GAIN),
        )

    def _choose_probe_kind(self) -> int:
        """Draws a kind of probe from the softmax of the log-odds, by the Gumbel-max trick."""
        noise = self._problem.rng.gumbel(size=len(self._log_odds))
        return int((self._log_odds + noise).argmax())

    def _record_reply(self, kind: int, is_fooled: bool, advantage: float) -> None:
        """Updates the share of probes that fool, the streak, and the odds of this kind of probe."""
        self._fooled_share += _FOOLED_SHARE_RATE * advantage
        if is_fooled:
            self._streak = max(self._streak, 0) + 1
        else:
            self._streak = min(self._streak, 0) - 1
        self._log_odds[kind] += _LOG_ODDS_RATE * advantage
        self._log_odds = np.maximum(self._log_odds - self._log_odds.max(), -_MAX_LOG_ODDS_GAP)

    def _radius_factor(self, angle: float, is_fooled: bool) -> float:
        """Returns the factor for the radius, which is below 1 if the probe fooled the target."""
        speedup = min(1 + _SPEEDUP_PER_REPEAT * (abs(self._streak) - 1), _MAX_SPEEDUP)
        inward = _RADIUS_RATE * angle * speedup * (float(is_fooled) - _WANTED_FOOLED_SHARE)
        return math.exp(-inward)

    def _surrogate_gradient(self) -> Asking[np.ndarray]:
        """Returns the surrogates' flat gradient toward the class that last fooled the target.

        It is taken on one view, and with random weights on all classes, so that probes differ.
        """
        assert self._surrogates is not None
        problem = self._problem
        weights = _RANDOM_CLASS_WEIGHT * problem.rng.standard_normal(problem.classes)
        weights /= math.sqrt(problem.classes)
        weights[[self._last_adversarial_ray.candidate_class, problem.objective.label]] += [1, -1]
        make_request = partial(SurrogateGradient.linear, weights=weights)
        image = self._ray.point.clip(0, 1)
        gradients = yield from self._surrogates.gradients(image, 1, make_request)
        return gradients[0].sum(axis=0)


def _initial_log_odds(ray: Ray, has_surrogates: bool) -> np.ndarray:
    """Returns the log-odds of each kind of probe, from what the first ray shows of the target."""
    ball = ray.problem.ball
    # In ℓ2 an ordinary model's first boundary may be far too, and smooth probes would cost much.
    seems_robust = not ball.is_l2 and (
        ray.is_smooth or np.std(ray.point - ball.center) > _ROBUST_PIXEL_CHANGE
    )
    log_odds = np.zeros(2)
    if seems_robust:
        log_odds[_SMOOTH_NOISE] = _ROBUST_HEAD_START
    elif ray.is_smooth:
        log_odds[_SMOOTH_NOISE] = _HEAD_START
    else:
        log_odds[_FINE_NOISE] = _HEAD_START
    if has_surrogates:
        log_odds = np.append(log_odds, log_odds.max() + _HEAD_START)
    return log_odds
