"""The audit's white-box attack on ℓ1. One search for the smallest ε decides most rungs."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from prgf_tf.attacks.white_box.nearest import Pass, track
from prgf_tf.attacks.white_box.oracle import GradientOracle
from prgf_tf.attacks.white_box.rivals import Rivals, choose_rivals
from prgf_tf.attacks.white_box.rung import Round, Run, climb
from prgf_tf.attacks.white_box.scout import clean_leads, survival
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking
from prgf_tf.core.threats.l1 import L1


class _Effort(NamedTuple):
    rivals: int
    passes: tuple[Pass, ...]
    rounds: tuple[Round, ...]  # at a rung that the search has nearly reached


_SCOUTING, _FOCUS = Round(-np.inf, 6, [Run(0.05, reach=1.5)]), Round(-0.4, 25, [Run(0, reach=1.5)])
_RESTARTS = Round(-0.1, 40, [Run(0.3, reach=4, reset=1), Run(0.05, reach=3, reset=0.5)])
_FULL = _Effort(4, (Pass(6, 1, 2), Pass(26, 0.5, 2)), (_SCOUTING, _FOCUS, _RESTARTS))
_BRIEF = _Effort(1, (Pass(8, 1, 2), Pass(16, 0.5, 2)), ())
_WITHIN = 3  # times the nearest rival's linear distance
_NEAR_MISS = 1.25  # times a rung
_SOFTNESS = 0.05
_SCOUTED, _FOCUSED = 5, 2  # rivals


def sparse_ascent(problem: Problem) -> Asking[dict[str, Any]]:
    oracle = GradientOracle(problem)
    leads = yield from clean_leads(oracle)
    anew = partial(Rivals.of, oracle, leads, (yield from choose_rivals(oracle, leads)))
    rivals, effort = anew(), _BRIEF if oracle.strategy.is_brief else _FULL
    sizes = yield from _try_linear(oracle, rivals)
    order = np.argsort(sizes, kind="stable")
    chosen = order[sizes[order] <= _WITHIN * sizes.min()][: effort.rivals]
    best = chosen, rivals.points[chosen], np.minimum(sizes[chosen] / 2, oracle.rungs[-1])
    for pass_ in effort.passes:
        if "search" not in problem.plan.settings.without or not oracle.is_fooled_at(
            oracle.rungs[0]
        ):
            best = yield from track(oracle, rivals, best, pass_)
    for epsilon in reversed(oracle.rungs):
        if oracle.is_fooled_at(epsilon) or oracle.closest > _NEAR_MISS * epsilon:
            continue
        if not effort.rounds:
            best = yield from track(oracle, rivals, best, effort.passes[-1])
        challengers, chosen = anew(), order[:_SCOUTED]
        for round_ in effort.rounds:
            if round_ is not _SCOUTING:
                chosen = challengers.closest(_FOCUSED, round_.closeness)
            if (yield from climb(oracle, challengers, chosen, epsilon, round_)):
                break
    details: dict[str, Any] = {"has_seen_slope": oracle.has_seen_slope}
    if problem.plan.traits.answers_at_random:
        details["survival"] = yield from survival(oracle, anew, {})
    return details


def _try_linear(oracle: GradientOracle, rivals: Rivals) -> Asking[np.ndarray]:
    """Claims the nearest example of a linear model, and returns its distance for each rival."""
    threat, image, ball = oracle.ball.threat, oracle.problem.image, oracle.ball
    assert isinstance(threat, L1)
    radii = np.full(len(rivals.classes), oracle.rungs[-1])
    rivals.at_clean = yield from oracle.sample(rivals.points, rivals.classes, radii, _SOFTNESS)
    gradients = rivals.at_clean.gradients.reshape(-1, *image.shape)
    gaps = zip(gradients, 1.0002 * rivals.gaps + rivals.at_clean.slack, strict=True)
    sizes = np.array([min(threat.size_to_gain(g, image, gap), ball.epsilon) for g, gap in gaps])
    if not oracle.problem.plan.quantize:
        change = threat.best_change(gradients[sizes.argmin()], image, sizes.min())
        yield from oracle.verify((image + change).clip(0, 1).ravel())
    return sizes
