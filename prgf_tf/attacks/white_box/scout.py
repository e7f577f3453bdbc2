"""The audit's white-box attack on one image: every rung of the ladder, and the smallest ε."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.nearest import find_briefly, find_nearest, linear_distances
from prgf_tf.attacks.white_box.oracle import Sight
from prgf_tf.attacks.white_box.rivals import Rivals, choose_rivals
from prgf_tf.attacks.white_box.rung import attack_rung
from prgf_tf.core.requests import Asking, Problem, Tally

_RANDOM_STEPS = 20
_ABOVE_LINEAR, _ABOVE_OTHERS = 2.5, 4.0
_CHALLENGE, _MOST_CHALLENGES = 0.85, 4  # of a suspect distance

_Anew = Callable[[], Rivals]  # for an attack of its own


def scout(problem: Problem) -> Asking[dict[str, Any]]:
    sight = Sight(problem)
    leads = yield from clean_leads(sight)
    anew = partial(Rivals.of, sight, leads, (yield from choose_rivals(sight, leads)))
    promising = yield from (_by_distance if sight.way.is_brief else _by_rungs)(sight, anew)
    details: dict[str, Any] = {"has_seen_slope": sight.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from _survival(sight, anew, promising)
    return details


def _by_rungs(sight: Sight, anew: _Anew) -> Asking[dict[float, Rivals]]:
    """From the largest ε down, until the image withstands one."""
    searches, promising = "search" not in sight.settings.without, {}
    for epsilon in reversed(sight.settings.rungs):
        if sight.is_fooled_at(epsilon):
            continue
        rivals = promising[epsilon] = anew()
        has_fallen = yield from attack_rung(sight, rivals, epsilon)
        if searches and sight.closest > 0 and (has_fallen or not np.isfinite(sight.closest)):
            yield from find_nearest(sight, rivals, epsilon)
        if not sight.is_fooled_at(epsilon):
            break
    return promising


def _by_distance(sight: Sight, anew: _Anew) -> Asking[dict[float, Rivals]]:
    """Only the largest ε is attacked. A distance that looks wrong gets the full attack."""
    rivals, rungs = anew(), sight.settings.rungs
    yield from attack_rung(sight, rivals, rungs[-1])
    before = sight.closest
    if sight.closest > 0:
        yield from find_briefly(sight, rivals, rungs[-1])
    if not np.isfinite(sight.closest):
        yield from find_nearest(sight, rivals, rungs[-1])
    for _ in range(_MOST_CHALLENGES):
        if not (yield from _is_suspect(sight, rivals, before)):
            break
        challengers, nearer = anew(), _CHALLENGE * sight.closest
        if not (yield from attack_rung(sight, challengers, nearer, is_brief=True)):
            break
        before = np.inf
        yield from find_nearest(sight, challengers, nearer)
    return {rungs[-1]: rivals}


def _is_suspect(sight: Sight, rivals: Rivals, before: float) -> Asking[bool]:
    """The search gained nothing, or ended far above the linear distance or other images'."""
    if not 0 < sight.closest < np.inf:
        return False
    linear = (yield from linear_distances(sight, rivals)).min()
    usual = min(_ABOVE_LINEAR * linear, _ABOVE_OTHERS * (sight.way.usual_limit or np.inf))
    return bool(sight.closest >= min(before, usual))


def clean_leads(sight: Sight) -> Asking[np.ndarray]:
    """In the scores that are followed."""
    problem, way = sight.problem, sight.way
    leads = problem.goal.leads(problem.start.logits)
    if way.twin or way.layer is not None or way.draws > 1:
        first, radius = np.array([leads.argmax()]), np.array(sight.settings.rungs[:1])
        (leads,) = (yield from sight.look(sight.center[None], first, radius)).leads
    leads[list(problem.goal.guards)] = -np.inf
    return leads


def _survival(sight: Sight, anew: _Anew, promising: dict[float, Rivals]) -> Asking[list[float]]:
    """For each rung, the share of a random model's draws that the best point found leaves right.

    An example that fools most draws is no end here, since a better one fools more.
    """
    shares: list[float] = []
    for epsilon in sight.settings.rungs:
        if shares and not shares[-1]:
            shares.append(0.0)
            continue
        rivals = promising.get(epsilon) or anew()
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
