"""All that an attack is told about its image."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from prgf_tf.core.class_view import ClassView, LeadsView, view_of
from prgf_tf.core.goal import Label
from prgf_tf.core.objective import Objective
from prgf_tf.core.plan import Plan
from prgf_tf.core.requests import Asking, Evaluation, SurrogateGradient

if TYPE_CHECKING:  # they import TensorFlow
    from prgf_tf.core.ball import Ball
    from prgf_tf.core.noise import Noise

HARD_MAXIMUM = 1e4  # a sharpness


@dataclass(frozen=True)
class Problem:
    """What an attack is told about its image. `label` is the image's class, and `logits` the
    target's answer for it; an attack that sees labels gets a 1 for the best class and 0 elsewhere.
    """

    plan: Plan
    ball: "Ball"
    label: Label
    logits: np.ndarray
    noise: "Noise"
    surrogates: int
    examples: Sequence[np.ndarray] = ()  # other images that meet the goal, for attacks on labels

    @cached_property
    def image(self) -> np.ndarray:
        """The clean image: H×W×C, float32 in [0, 1]."""
        return self.ball.image.copy()

    @property
    def epsilon(self) -> float:
        """The size of the threat."""
        return self.ball.epsilon

    @cached_property
    def mask(self) -> np.ndarray:
        """H×W, true where the image may change. The target is shown no change elsewhere."""
        region = self.ball.region
        return np.ones(self.plan.shape[:2], bool) if region is None else region[..., 0].copy()

    @property
    def rng(self) -> np.random.Generator:
        """It depends on the seed and the image's name alone."""
        return self.noise.host

    def project(self, points: ArrayLike) -> np.ndarray:
        """The nearest images that the threat allows, for one image or a batch."""
        return self.ball.project_on_host(np.asarray(points, np.float32))

    def margin(self, logits: ArrayLike) -> np.ndarray:
        """Above 0 where the goal is met, for one image's logits or a batch's."""
        return self.plan.goal.margin(np.asarray(logits), self.label)

    def surrogate_gradient(self, points: ArrayLike) -> Asking[np.ndarray]:
        """The surrogates' mean gradient of the margin, for one image or a batch. It costs no query.

        Write `gradient = yield from problem.surrogate_gradient(points)`.
        """
        rows = np.asarray(points, np.float32).reshape(-1, self.plan.dim)
        offsets = np.zeros(self.classes)
        answer = yield SurrogateGradient.of_objective(rows, self.objective, offsets, HARD_MAXIMUM)
        return np.asarray(answer.values).mean(axis=1).reshape(np.shape(points))

    # The built-in attacks take the rest.

    @cached_property
    def view(self) -> ClassView | LeadsView:
        return view_of(self.plan.goal, self.label)

    @cached_property
    def classes(self) -> int:
        return len(self.view.logits(self.logits))

    @cached_property
    def objective(self) -> Objective:
        top_k = None if self.plan.attack.sees == "labels" else self.plan.traits.top_k
        objective = self.view.objective(self.classes, self.plan.loss, top_k)
        return objective.usable_at(self.view.logits(self.logits))

    def loss(self, logits: np.ndarray) -> np.ndarray:
        return self.objective.loss(self.view.logits(logits))

    @cached_property
    def start(self) -> Evaluation:
        logits = self.view.logits(self.logits)
        return Evaluation(self.ball.center[None], logits, float(self.loss(self.logits)))
