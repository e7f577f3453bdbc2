"""Plain PGD (Madry et al. 2018), as a second opinion. It shares no step with the audit's search."""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, Sight
from prgf_tf.core.requests import Asking, Problem

STEPS = 30
_REACH = 3.0  # of all steps together, in units of ε


def pgd(problem: Problem) -> Asking[dict[str, Any]]:
    sight, radius = Sight(problem), np.array([problem.ball.epsilon])
    point = sight.center[None]
    for _ in range(STEPS):
        look = yield from sight.look(point, np.array([ANY_CLASS]), radius)
        if look.is_clear_win[0] and (yield from sight.claim(look.points[0])):
            break
        point = sight.step(point, look.gradients, _REACH / STEPS * radius, radius)
    return {}
