"""The first ray of `prgf_label`: transfer, or else the best of some random patterns."""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from prgf_tf.attacks.labels.patterns import Patterns
from prgf_tf.attacks.labels.ray import Ray
from prgf_tf.attacks.priors.guides import Guides
from prgf_tf.attacks.priors.sphere import Sphere, unit
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient
from prgf_tf.core.shapes import is_large

_TRANSFERS, _TARGETED_TRANSFERS = 8, 4
_STEPS, _LARGE_STEPS, _FIRST_STEP, _LATER_STEP = 16, 8, 0.6, 0.3
_GROWTH, _TRANSFER_GROWTHS = 1.25, 10
_PATTERNS, _MOST_PATTERNS = 14, 60  # after one has fooled; before another image serves
_CLEARLY_NEARER = 0.9


class Opening:
    def __init__(self, problem: Problem, patterns: Patterns, guides: Guides | None) -> None:
        self._problem, self._patterns, self._guides = problem, patterns, guides
        self._whole = problem.plan.threat.largest(problem.plan.shape)

    def run(self) -> Asking[Ray]:
        problem, best = self._problem, None
        if self._guides and "transfer" not in problem.plan.settings.without:
            best = yield from self._transfer(self._guides)
        if best and best.radius < 3 * problem.ball.radius:
            return best
        rays = self._random_rays()
        best = best or (yield from (yield from self._first_to_fool(self._starts(rays))).shortened())
        if problem.objective.target_class is not None:
            return best
        return (yield from self._nearest(best, list(itertools.islice(rays, _PATTERNS))))

    def _transfer(self, guides: Guides) -> Asking[Ray | None]:
        """Attacks the surrogates toward one class after another, then goes further out."""
        problem, objective, sphere = (
            self._problem,
            self._problem.objective,
            Sphere(self._problem.ball),
        )
        steps, rays = _LARGE_STEPS if is_large(problem.plan.shape) else _STEPS, []
        position = np.zeros_like(problem.ball.center)
        for candidate_class in self._rivals(guides):
            request = partial(
                SurrogateGradient.of_objective,
                objective=objective,
                offsets=0 * problem.start.logits,
                sharpness=1,
            )
            if candidate_class is not None:
                weights = np.zeros(problem.classes)
                weights[[candidate_class, objective.label]] = 1, -1
                request, position = partial(SurrogateGradient.linear, weights=weights), 0 * position
            length = _LATER_STEP if position.any() else _FIRST_STEP
            position = yield from guides.ascend(sphere, position, request, steps, length)
            rays.append(Ray(problem, unit(position), problem.ball.radius))
            if found := (yield from rays[-1].tried()):
                return found
        for growths in range(1, _TRANSFER_GROWTHS + 1):
            ray = rays[(growths - 1) % len(rays)]
            if found := (yield from ray.at(ray.radius * _GROWTH ** (2 * growths)).tried()):
                return (yield from self._nearest((yield from found.shortened()), rays))
        return None

    def _rivals(self, guides: Guides) -> list[int | None]:
        """None stands for the goal as a whole."""
        objective = self._problem.objective
        if objective.target_class is not None:
            return [None] * _TARGETED_TRANSFERS
        correct_classes = objective.correct_classes(self._problem.classes)
        ranked = [
            c for c in np.argsort(-guides.clean_logits.mean(axis=0)) if c not in correct_classes
        ]
        return [None, *ranked[: _TRANSFERS - 1]]

    def _random_rays(self) -> Iterator[Ray]:
        for turn in itertools.count():
            direction, is_smooth = self._patterns.any(turn)
            yield Ray(self._problem, direction, self._problem.ball.radius, is_smooth=is_smooth)

    def _starts(self, rays: Iterator[Ray]) -> Iterator[Ray]:
        """Random rays that reach ever further, and the user's images of other classes."""
        problem = self._problem
        examples = [Ray.through(problem, example) for example in problem.examples]
        if problem.objective.target_class is not None:
            yield from examples
        radius = problem.ball.radius
        for count, ray in enumerate(rays):
            yield from examples if count == _MOST_PATTERNS else ()
            yield ray.at(radius)
            radius = min(radius * _GROWTH, self._whole)

    @staticmethod
    def _first_to_fool(rays: Iterator[Ray]) -> Asking[Ray]:
        while not (found := (yield from next(rays).tried())):
            pass
        return found

    @staticmethod
    def _nearest(best: Ray, others: list[Ray]) -> Asking[Ray]:
        """One that is no nearer costs a single query."""
        for ray in others:
            if ray.direction is not best.direction and (
                found := (yield from ray.at(_CLEARLY_NEARER * best.radius).tried())
            ):
                best = yield from found.shortened()
        return best
