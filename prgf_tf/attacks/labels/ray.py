"""A direction from the clean image, and how far along it the target is fooled."""

import math
from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, QueryLabel

CORNER_GAIN = 3.0  # for ℓ∞: a coordinate of a third of the typical size moves its pixel fully
_FIRST_CUT, _HALVINGS = 0.8, 3


@dataclass(frozen=True)
class Ray:
    problem: Problem
    direction: np.ndarray  # of unit length
    radius: float
    gain: float = CORNER_GAIN
    is_smooth: bool = False  # of the kind of pattern that it began as
    candidate_class: int = 0  # the class that it was last seen to lead to

    @classmethod
    def through(cls, problem: Problem, image: np.ndarray) -> "Ray":
        offset = image - problem.ball.center
        direction = unit(offset)
        gain = 1 / (math.sqrt(len(offset)) * float(np.abs(direction).max()) + 1e-30)
        return cls(problem, direction, problem.ball.distance(image), gain)

    @property
    def point(self) -> np.ndarray:
        ball, direction = self.problem.ball, self.direction
        if not ball.is_l2:
            direction = (self.gain * math.sqrt(len(direction)) * direction).clip(-1, 1)
        return ball.center + max(self.radius, ball.radius) * direction

    def at(self, radius: float) -> "Ray":
        return replace(self, radius=max(radius, self.problem.ball.radius))

    def tried(self) -> Asking["Ray | None"]:
        """Itself with its rival, if it fools the target."""
        (answer,), (is_met,) = yield QueryLabel(self.point[None])
        return replace(self, candidate_class=int(answer)) if is_met else None

    def shortened(self) -> Asking["Ray"]:
        """Roughly to the boundary, for one that fools the target."""
        low, best = 0.0, self
        for _ in range(_HALVINGS):
            middle = (low + best.radius) / 2 if low else _FIRST_CUT * best.radius
            if found := (yield from best.at(middle).tried()):
                best = found
            else:
                low = middle
        return best
