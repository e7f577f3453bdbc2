"""Implements plain PGD (Madry et al. 2018), which an audit uses as a second opinion in ℓ∞ and ℓ2.

It takes steps of a fixed length from the clean image, toward whichever class rises. It shares no
stepping code with the audit's own search, so that it can catch that search's failures.
"""

from typing import Any

import numpy as np

from prgf_tf.attacks.white_box.oracle import ANY_CLASS, GradientOracle
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking

_STEPS = 30  # each costs one gradient
_PATH_LENGTH = 3.0  # of all steps together, in units of ε; the ball is 2 across


def pgd(problem: Problem) -> Asking[dict[str, Any]]:
    """Attacks the image at the problem's ε, and stops at the first verified example."""
    oracle = GradientOracle(problem)
    radius = np.array([problem.ball.epsilon])
    step_size = _PATH_LENGTH / _STEPS * radius
    point = oracle.center[None]
    for _ in range(_STEPS):
        sample = yield from oracle.sample(point, np.array([ANY_CLASS]), radius)
        if sample.is_clear_success[0] and (yield from oracle.verify(sample.points[0])):
            break
        point = oracle.ball.ascend_on_host(point, sample.gradients, step_size, radius)
    return {}
