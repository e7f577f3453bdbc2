"""The audit's white-box attack on one image: every rung of the ladder, and the smallest ε."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.nearest import find_briefly, find_nearest, linear_distances
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.attacks.white_box.rivals import Rivals, choose_rivals
from prgf_tf.attacks.white_box.rung import attack_rung
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, SampleAccuracy

_RANDOM_STEPS = 20
_ABOVE_LINEAR, _ABOVE_OTHERS = 2.5, 4.0
_CHALLENGE, _MOST_CHALLENGES = 0.85, 4  # of a suspect distance

_Anew = Callable[[], Rivals]  # for an attack of its own


def scout(problem: Problem) -> Asking[dict[str, Any]]:
    oracle = GradientOracle(problem)
    leads = yield from clean_leads(oracle)
    anew = partial(Rivals.of, oracle, leads, (yield from choose_rivals(oracle, leads)))
    promising = yield from (_by_distance if oracle.strategy.is_brief else _by_rungs)(oracle, anew)
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from survival(oracle, anew, promising)
    return details


def _by_rungs(oracle: GradientOracle, anew: _Anew) -> Asking[dict[float, Rivals]]:
    """From the largest ε down, until the image withstands one."""
    searches, promising = "search" not in oracle.problem.plan.settings.without, {}
    for epsilon in reversed(oracle.rungs):
        if oracle.is_fooled_at(epsilon):
            continue
        rivals = promising[epsilon] = anew()
        has_fallen = yield from attack_rung(oracle, rivals, epsilon)
        if searches and oracle.closest > 0 and (has_fallen or not np.isfinite(oracle.closest)):
            yield from find_nearest(oracle, rivals, epsilon)
        if not oracle.is_fooled_at(epsilon):
            break
    return promising


def _by_distance(oracle: GradientOracle, anew: _Anew) -> Asking[dict[float, Rivals]]:
    """Only the largest ε is attacked. A distance that looks wrong gets the full attack."""
    rivals, rungs = anew(), oracle.rungs
    yield from attack_rung(oracle, rivals, rungs[-1])
    before = oracle.closest
    if oracle.closest > 0:
        yield from find_briefly(oracle, rivals, rungs[-1])
    if not np.isfinite(oracle.closest):
        yield from find_nearest(oracle, rivals, rungs[-1])
    for _ in range(_MOST_CHALLENGES):
        if not (yield from _is_suspect(oracle, rivals, before)):
            break
        challengers, nearer = anew(), _CHALLENGE * oracle.closest
        if not (yield from attack_rung(oracle, challengers, nearer, is_brief=True)):
            break
        before = np.inf
        yield from find_nearest(oracle, challengers, nearer)
    return {rungs[-1]: rivals}


def _is_suspect(oracle: GradientOracle, rivals: Rivals, before: float) -> Asking[bool]:
    """The search gained nothing, or ended far above the linear distance or other images'."""
    if not 0 < oracle.closest < np.inf:
        return False
    linear = (yield from linear_distances(oracle, rivals)).min()
    usual = min(_ABOVE_LINEAR * linear, _ABOVE_OTHERS * (oracle.strategy.usual_limit or np.inf))
    return bool(oracle.closest >= min(before, usual))


def clean_leads(oracle: GradientOracle) -> Asking[np.ndarray]:
    """In the scores that are followed."""
    problem, strategy = oracle.problem, oracle.strategy
    (leads,) = oracle.leads_in(problem.start.logits[None])
    if strategy.twin or strategy.layer is not None or strategy.draws > 1:
        first, radius = np.array([leads.argmax()]), np.array(oracle.rungs[:1])
        (leads,) = (yield from oracle.sample(oracle.center[None], first, radius)).leads
    return leads


def survival(
    oracle: GradientOracle, anew: _Anew, promising: dict[float, Rivals]
) -> Asking[list[float]]:
    """For each rung, the share of a random model's draws that the best point found leaves right.

    An example that fools most draws is no end here, since a better one fools more.
    """
    shares: list[float] = []
    for epsilon in oracle.rungs:
        if shares and not shares[-1]:
            shares.append(0.0)
            continue
        rivals = promising.get(epsilon) or anew()
        first, radius = rivals.closest(1), np.array([epsilon])
        point, rival = rivals.points[first], rivals.classes[first]
        for step in range(_RANDOM_STEPS):
            sample = yield from oracle.sample(point, rival, radius)
            rival = sample.leads.argmax(axis=1)
            point = oracle.ball.ascend_on_host(
                point, sample.gradients, (1 - step / _RANDOM_STEPS) ** 2 * radius, radius
            )
        if sample.margins[0] > 0 and not oracle.is_fooled_at(epsilon):
            yield from oracle.verify(sample.points[0])
        shares.append((yield SampleAccuracy(sample.points)))
    return shares
