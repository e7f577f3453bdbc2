"""Defines the ray that `prgf_label` improves: a direction from the clean image, and a radius."""

import math
from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.attacks.priors.sphere import unit
from prgf_tf.core.problem import Problem
from prgf_tf.core.requests import Asking, QueryLabel

LINF_GAIN = 3.0  # in ℓ∞, a coordinate of a third of the typical size moves its pixel fully
_BISECTION_QUERIES = 3  # a rough radius is enough, since the later search adapts it
_BISECTION_SHRINKAGE = 0.8  # the radius shrinks by this factor until a query no longer fools


@dataclass(frozen=True)
class Ray:
    """Stands for the point at some distance from the clean image, in some direction.

    Attributes:
        problem: The attack's problem.
        direction: A flat vector of unit ℓ2 length.
        radius: The distance in the threat's norm. No point nearer than ε is queried, since one at
            ε is a success already.
        linf_gain: In ℓ∞, the direction is scaled to this root mean square and clipped to ±1. A
            higher gain takes the point nearer to a corner of the box.
        is_smooth: Whether the ray began as a smooth random pattern.
        candidate_class: The target's decision when the ray was last seen to fool it.
    """

    problem: Problem
    direction: np.ndarray
    radius: float
    linf_gain: float = LINF_GAIN
    is_smooth: bool = False
    candidate_class: int = 0

    @classmethod
    def through(cls, problem: Problem, image: np.ndarray) -> "Ray":
        """Returns the ray whose point is this flat image."""
        direction = unit(image - problem.ball.center)
        # With this gain, the largest coordinate just reaches ±1, and nothing is clipped.
        linf_gain = 1 / (math.sqrt(len(direction)) * float(np.abs(direction).max()) + 1e-30)
        return cls(problem, direction, problem.ball.distance(image), linf_gain)

    @property
    def point(self) -> np.ndarray:
        """The flat image at the ray's end, which is not clipped to [0, 1]."""
        ball = self.problem.ball
        direction = self.direction
        if not ball.is_l2:
            direction = (self.linf_gain * math.sqrt(len(direction)) * direction).clip(-1, 1)
        return ball.center + max(self.radius, ball.radius) * direction

    def with_radius(self, radius: float) -> "Ray":
        """Returns a copy with that radius, or with ε if that is larger."""
        return replace(self, radius=max(radius, self.problem.ball.radius))

    def query(self) -> Asking["Ray | None"]:
        """Returns this ray with the target's decision if its point fools the target, else None."""
        (decision,), (is_adversarial,) = yield QueryLabel(self.point[None])
        if not is_adversarial:
            return None
        return replace(self, candidate_class=int(decision))

    def shorten_to_boundary(self) -> Asking["Ray"]:
        """Returns a copy that ends nearer to the boundary. This ray must fool the target."""
        best = self
        failed_radius = 0.0  # the largest that did not fool the target
        for _ in range(_BISECTION_QUERIES):
            if failed_radius == 0:
                radius = _BISECTION_SHRINKAGE * best.radius
            else:
                radius = (failed_radius + best.radius) / 2
            found = yield from best.with_radius(radius).query()
            if found is None:
                failed_radius = radius
            else:
                best = found
        return best
