"""The audit's white-box attack on one image: every rung of the ladder, and the smallest ε."""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.nearest import find_briefly, find_nearest
from prgf_tf.attacks.white_box.rung import Rivals, attack_rung
from prgf_tf.attacks.white_box.sight import Sight
from prgf_tf.search.protocol import Asking, Problem, Tally

_RANDOM_STEPS = 20
_NEAR_MISS = 1.15  # times a rung; a brief search seldom ends further from the nearest example


def scout(problem: Problem) -> Asking[dict[str, Any]]:
    sight = Sight(problem)
    leads = yield from clean_leads(sight)
    promising = yield from (_by_distance if sight.way.is_brief else _by_rungs)(sight, leads)
    details: dict[str, Any] = {"has_seen_slope": sight.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from _survival(sight, leads, promising)
    return details


def _by_rungs(sight: Sight, leads: np.ndarray) -> Asking[dict[float, Rivals]]:
    """From the largest ε down, until the image withstands one."""
    searches, promising = "search" not in sight.settings.without, {}
    for epsilon in reversed(sight.settings.rungs):
        if sight.is_fooled_at(epsilon):
            continue
        rivals = promising[epsilon] = Rivals.of(sight, leads)
        has_fallen = yield from attack_rung(sight, rivals, epsilon)
        if searches and sight.closest > 0 and (has_fallen or not np.isfinite(sight.closest)):
            yield from find_nearest(sight, rivals, epsilon)
        if not sight.is_fooled_at(epsilon):
            break
    return promising


def _by_distance(sight: Sight, leads: np.ndarray) -> Asking[dict[float, Rivals]]:
    """Only the largest ε is attacked. The long search is for an image that just misses a rung."""
    rivals, rungs = Rivals.of(sight, leads), sight.settings.rungs
    yield from attack_rung(sight, rivals, rungs[-1])
    if sight.closest > 0:
        yield from find_briefly(sight, rivals, rungs[-1])
    is_near = any(not sight.is_fooled_at(e) and sight.closest < _NEAR_MISS * e for e in rungs)
    if is_near or not np.isfinite(sight.closest):
        yield from find_nearest(sight, rivals, rungs[-1])
    return {rungs[-1]: rivals}


def clean_leads(sight: Sight) -> Asking[np.ndarray]:
    """In the scores that are followed."""
    problem, way = sight.problem, sight.way
    leads = problem.goal.leads(problem.start.logits)
    if way.twin or way.layer is not None or way.draws > 1:
        first, radius = np.array([leads.argmax()]), np.array(sight.settings.rungs[:1])
        (leads,) = (yield from sight.look(sight.center[None], first, radius)).leads
    leads[list(problem.goal.guards)] = -np.inf
    return leads


def _survival(
    sight: Sight, leads: np.ndarray, promising: dict[float, Rivals]
) -> Asking[list[float]]:
    """For each rung, the share of a random model's draws that the best point found leaves right.

    An example that fools most draws is no end here, since a better one fools more.
    """
    shares: list[float] = []
    for epsilon in sight.settings.rungs:
        if shares and not shares[-1]:
            shares.append(0.0)
            continue
        rivals = promising.get(epsilon) or Rivals.of(sight, leads)
        first, radius = rivals.closest(1), np.array([epsilon])
        point, rival = rivals.points[first], rivals.classes[first]
        for step in range(_RANDOM_STEPS):
            look = yield from sight.look(point, rival, radius)
            rival = look.leads.argmax(axis=1)
            point = sight.step(
                point, look.gradients, (1 - step / _RANDOM_STEPS) ** 2 * radius, radius
            )
        if look.margins[0] > 0 and not sight.is_fooled_at(epsilon):
            yield from sight.claim(look.points[0])
        shares.append((yield Tally(look.points)))
    return shares
