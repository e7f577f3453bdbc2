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
    class_margins = yield from clean_leads(oracle)
    anew = partial(
        Rivals.of, oracle, class_margins, (yield from choose_rivals(oracle, class_margins))
    )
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
        candidate_classes = promising[epsilon] = anew()
        has_fallen = yield from attack_rung(oracle, candidate_classes, epsilon)
        if searches and oracle.closest > 0 and (has_fallen or not np.isfinite(oracle.closest)):
            yield from find_nearest(oracle, candidate_classes, epsilon)
        if not oracle.is_fooled_at(epsilon):
            break
    return promising


def _by_distance(oracle: GradientOracle, anew: _Anew) -> Asking[dict[float, Rivals]]:
    """Only the largest ε is attacked. A distance that looks wrong gets the full attack."""
    candidate_classes, rungs = anew(), oracle.rungs
    yield from attack_rung(oracle, candidate_classes, rungs[-1])
    before = oracle.closest
    if oracle.closest > 0:
        yield from find_briefly(oracle, candidate_classes, rungs[-1])
    if not np.isfinite(oracle.closest):
        yield from find_nearest(oracle, candidate_classes, rungs[-1])
    for _ in range(_MOST_CHALLENGES):
        if not (yield from _is_suspect(oracle, candidate_classes, before)):
            break
        challengers, nearer = anew(), _CHALLENGE * oracle.closest
        if not (yield from attack_rung(oracle, challengers, nearer, is_brief=True)):
            break
        before = np.inf
        yield from find_nearest(oracle, challengers, nearer)
    return {rungs[-1]: candidate_classes}


def _is_suspect(oracle: GradientOracle, candidate_classes: Rivals, before: float) -> Asking[bool]:
    """The search gained nothing, or ended far above the linear distance or other images'."""
    if not 0 < oracle.closest < np.inf:
        return False
    linear = (yield from linear_distances(oracle, candidate_classes)).min()
    usual = min(_ABOVE_LINEAR * linear, _ABOVE_OTHERS * (oracle.strategy.usual_limit or np.inf))
    return bool(oracle.closest >= min(before, usual))


def clean_leads(oracle: GradientOracle) -> Asking[np.ndarray]:
    """In the scores that are followed."""
    problem, strategy = oracle.problem, oracle.strategy
    (class_margins,) = oracle.leads_in(problem.start.logits[None])
    if strategy.twin or strategy.layer is not None or strategy.draws > 1:
        first, radius = np.array([class_margins.argmax()]), np.array(oracle.rungs[:1])
        (class_margins,) = (
            yield from oracle.sample(oracle.center[None], first, radius)
        ).class_margins
    return class_margins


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
        candidate_classes = promising.get(epsilon) or anew()
        first, radius = candidate_classes.closest(1), np.array([epsilon])
        point, candidate_class = candidate_classes.points[first], candidate_classes.classes[first]
        for step in range(_RANDOM_STEPS):
            sample = yield from oracle.sample(point, candidate_class, radius)
            candidate_class = sample.class_margins.argmax(axis=1)
            point = oracle.ball.ascend_on_host(
                point, sample.gradients, (1 - step / _RANDOM_STEPS) ** 2 * radius, radius
            )
        if sample.margins[0] > 0 and not oracle.is_fooled_at(epsilon):
            yield from oracle.verify(sample.points[0])
        shares.append((yield SampleAccuracy(sample.points)))
    return shares
