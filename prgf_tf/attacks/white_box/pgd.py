"""Plain PGD (Madry et al. 2018), as a second opinion. It shares no step with the audit's search."""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking

STEPS = 30
_REACH = 3.0  # of all steps together, in units of ε


def pgd(problem: Problem) -> Asking[dict[str, Any]]:
    oracle, radius = GradientOracle(problem), np.array([problem.ball.epsilon])
    point = oracle.center[None]
    for _ in range(STEPS):
        sample = yield from oracle.sample(point, np.array([ANY_CLASS]), radius)
        if sample.is_clear_win[0] and (yield from oracle.verify(sample.points[0])):
            break
        point = oracle.ball.ascend_on_host(point, sample.gradients, _REACH / STEPS * radius, radius)
    return {}
