"""Finds the first ray of `prgf_label`, which fools the target at a radius as small as possible.

Transfer attacks on the surrogates come first. Without surrogates, or if their ray is long, random
patterns are tried. Another of the user's images is the start where patterns do not help.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from prgf_tf.attacks.labels.prgf_label.patterns import PatternSampler
from prgf_tf.attacks.labels.prgf_label.ray import Ray
from prgf_tf.attacks.priors.sphere import Sphere, unit
from prgf_tf.attacks.priors.surrogates import GradientRequestFactory, SurrogateEnsemble
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SurrogateGradient
from prgf_tf.core.shapes import is_large

_UNTARGETED_TRANSFERS = 8  # transfer attacks, each of which costs one query
_TARGETED_TRANSFERS = 4
_TRANSFER_STEPS = 16  # the gradient steps of one attack
_LARGE_IMAGE_TRANSFER_STEPS = 8  # there, a gradient takes much longer
_STEP_SIZE_FROM_CLEAN = 0.6  # in radii
_LATER_STEP_SIZE = 0.3  # for an attack that goes on from the last one's result
_GOOD_TRANSFER_RADIUS = 3  # in units of ε; a shorter ray is taken without trying any pattern

_RADIUS_GROWTH = 1.25  # while nothing fools the target, each pattern goes this much further
_TRANSFER_EXTENSIONS = 10  # queries along the transfer rays beyond ε, whose radius grows faster
_PATTERNS_BEFORE_EXAMPLES = 60  # if so many fail, the user's other images are tried
_EXTRA_PATTERNS = 14  # so many more are tried after a first success, in case one is nearer
_CLEARLY_NEARER = 0.9  # another ray must fool the target at this share of the best radius


def find_first_ray(
    problem: Problem, patterns: PatternSampler, surrogates: SurrogateEnsemble | None
) -> Asking[Ray]:
    """Returns a ray that fools the target, and ends roughly at the decision boundary."""
    best = None
    if surrogates is not None and "transfer" not in problem.plan.settings.without:
        best = yield from _find_by_transfer(problem, surrogates)
    if best is not None and best.radius < _GOOD_TRANSFER_RADIUS * problem.ball.radius:
        return best

    random_rays = _random_rays(problem, patterns)
    if best is None:
        found = yield from _first_that_fools(_ever_longer_rays(problem, random_rays))
        best = yield from found.shorten_to_boundary()
    if problem.objective.target_class is not None:
        return best  # a random pattern is unlikely to reach one given class
    return (yield from _shortest(best, list(itertools.islice(random_rays, _EXTRA_PATTERNS))))


def _find_by_transfer(problem: Problem, surrogates: SurrogateEnsemble) -> Asking[Ray | None]:
    """Attacks the surrogates several times and queries each result, first at ε and then beyond."""
    sphere = Sphere(problem.ball)
    steps = _LARGE_IMAGE_TRANSFER_STEPS if is_large(problem.plan.shape) else _TRANSFER_STEPS
    position = np.zeros_like(problem.ball.center)
    rays = []
    for candidate_class in _transfer_classes(problem, surrogates):
        if candidate_class is not None:  # an attack toward a new class starts at the clean image
            position = np.zeros_like(position)
        step_size = _LATER_STEP_SIZE if position.any() else _STEP_SIZE_FROM_CLEAN
        make_request = _request_factory(problem, candidate_class)
        position = yield from surrogates.transfer_attack(
            sphere, position, make_request, steps, step_size
        )
        ray = Ray(problem, unit(position), problem.ball.radius)
        found = yield from ray.query()
        if found is not None:
            return found
        rays.append(ray)
    return (yield from _extend_rays(rays))


def _transfer_classes(problem: Problem, surrogates: SurrogateEnsemble) -> list[int | None]:
    """Returns the class that each transfer attack aims at, or None for the goal as a whole."""
    objective = problem.objective
    if objective.target_class is not None:
        return [None] * _TARGETED_TRANSFERS
    correct_classes = objective.correct_classes(problem.classes)
    ranked = np.argsort(-surrogates.clean_logits.mean(axis=0))
    wrong_classes = [candidate for candidate in ranked if candidate not in correct_classes]
    return [None, *wrong_classes[: _UNTARGETED_TRANSFERS - 1]]


def _request_factory(problem: Problem, candidate_class: int | None) -> GradientRequestFactory:
    """Returns what requests the gradient of one class's margin, or for None of the goal's."""
    objective = problem.objective
    if candidate_class is None:
        offsets = np.zeros(problem.classes)
        return partial(
            SurrogateGradient.of_objective, objective=objective, offsets=offsets, sharpness=1
        )
    weights = np.zeros(problem.classes)
    weights[candidate_class] = 1
    weights[objective.label] = -1
    return partial(SurrogateGradient.linear, weights=weights)


def _extend_rays(rays: list[Ray]) -> Asking[Ray | None]:
    """Tries the rays in turn at growing radii. Once one fools the target, returns the shortest."""
    for extension in range(1, _TRANSFER_EXTENSIONS + 1):
        ray = rays[(extension - 1) % len(rays)]
        found = yield from ray.with_radius(ray.radius * _RADIUS_GROWTH ** (2 * extension)).query()
        if found is not None:
            best = yield from found.shorten_to_boundary()
            return (yield from _shortest(best, rays))
    return None


def _random_rays(problem: Problem, patterns: PatternSampler) -> Iterator[Ray]:
    """Yields rays of length ε along random patterns, without end."""
    for index in itertools.count():
        direction, is_smooth = patterns.draw_in_rotation(index)
        yield Ray(problem, direction, problem.ball.radius, is_smooth=is_smooth)


def _ever_longer_rays(problem: Problem, random_rays: Iterator[Ray]) -> Iterator[Ray]:
    """Yields the random rays at a growing radius, and rays to the user's images that meet the goal.

    Those images come after many patterns, and in a targeted attack also before any.
    """
    example_rays = [Ray.through(problem, example) for example in problem.examples]
    if problem.objective.target_class is not None:
        yield from example_rays
    radius = problem.ball.radius
    max_radius = problem.plan.threat.largest(problem.plan.shape)
    for index, ray in enumerate(random_rays):
        if index == _PATTERNS_BEFORE_EXAMPLES:
            yield from example_rays
        yield ray.with_radius(radius)
        radius = min(radius * _RADIUS_GROWTH, max_radius)


def _first_that_fools(endless_rays: Iterator[Ray]) -> Asking[Ray]:
    while True:
        found = yield from next(endless_rays).query()
        if found is not None:
            return found


def _shortest(best: Ray, others: list[Ray]) -> Asking[Ray]:
    """Returns the ray that meets the boundary soonest. One that is no nearer costs one query."""
    for ray in others:
        if ray.direction is best.direction:
            continue
        found = yield from ray.with_radius(_CLEARLY_NEARER * best.radius).query()
        if found is not None:
            best = yield from found.shorten_to_boundary()
    return best
