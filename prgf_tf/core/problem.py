"""Defines `Problem`, the one argument of an attack, which tells it all about its image."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from prgf_tf.core.class_view import ClassView, MarginsView, view_of
from prgf_tf.core.goal import Label
from prgf_tf.core.objective import Objective
from prgf_tf.core.plan import Plan
from prgf_tf.core.requests import Asking, Evaluation, SurrogateGradient

if TYPE_CHECKING:  # they import TensorFlow
    from prgf_tf.core.ball import Ball
    from prgf_tf.core.random_stream import RandomStream

# At this sharpness, the soft maximum in a `SurrogateGradient` is in effect the plain maximum.
HARD_MAXIMUM_SHARPNESS = 1e4


@dataclass(frozen=True)
class Problem:
    """Tells an attack about its image. The engine makes one for each image, and passes it in.

    It holds no model. An attack learns more about the target only by yielding requests such as
    `Query`.

    Attributes:
        label: The image's class, or for a multi-label model the tuple of its tags.
        logits: The target's logits for the clean image. An attack that sees labels gets a 1 for the
            best class, and 0 elsewhere.
        surrogates: The number of surrogate models.
        examples: Other images that meet the goal, from which an attack on labels can start.
        plan: The settings of the run, for the built-in attacks.
        ball: The images that the threat allows, for the built-in attacks.
        noise: The image's random stream, for the built-in attacks.
    """

    plan: Plan
    ball: "Ball"
    label: Label
    logits: np.ndarray
    noise: "RandomStream"
    surrogates: int
    examples: Sequence[np.ndarray] = ()

    @cached_property
    def image(self) -> np.ndarray:
        """Gives the clean image, as an H×W×C float32 array in [0, 1]."""
        return self.ball.image.copy()

    @property
    def epsilon(self) -> float:
        """Gives the size of the largest change that is allowed, in the threat's unit."""
        return self.ball.epsilon

    @cached_property
    def mask(self) -> np.ndarray:
        """Gives H×W booleans that are true where the image may change.

        The target is shown no change elsewhere.
        """
        if self.ball.region is None:
            return np.ones(self.plan.shape[:2], bool)
        return self.ball.region[..., 0].copy()

    @property
    def rng(self) -> np.random.Generator:
        """Gives a NumPy generator that depends on the seed and the image's name alone."""
        return self.noise.host

    def project(self, points: ArrayLike) -> np.ndarray:
        """Returns the nearest images that the threat allows, for one image or a batch."""
        return self.ball.project_on_host(np.asarray(points, np.float32))

    def margin(self, logits: ArrayLike) -> np.ndarray:
        """Returns the goal's margin, for one image's logits or a batch's.

        It is above 0 where the goal is met.
        """
        return self.plan.goal.margin(np.asarray(logits), self.label)

    def surrogate_gradient(self, points: ArrayLike) -> Asking[np.ndarray]:
        """Returns the surrogates' mean gradient of the margin, for one image or a batch.

        The gradient has the shape of `points`, and costs no query. This is a generator, so write
        `gradient = yield from problem.surrogate_gradient(points)`.
        """
        rows = np.asarray(points, np.float32).reshape(-1, self.plan.dim)
        no_offsets = np.zeros(self.classes)
        answer = yield SurrogateGradient.of_objective(
            rows, self.objective, no_offsets, HARD_MAXIMUM_SHARPNESS
        )
        return np.asarray(answer.values).mean(axis=1).reshape(np.shape(points))

    # The remaining members are for the built-in attacks, which see every goal through `view`.

    @cached_property
    def view(self) -> ClassView | MarginsView:
        """Gives the goal in the form of one class against the others."""
        return view_of(self.plan.goal, self.label)

    @cached_property
    def classes(self) -> int:
        """Counts the classes of the view, which need not be the model's."""
        return len(self.view.logits(self.logits))

    @cached_property
    def objective(self) -> Objective:
        """Gives what the attack maximises, as a function of the view's logits."""
        top_k = None if self.plan.attack.sees == "labels" else self.plan.traits.top_k
        objective = self.view.objective(self.classes, self.plan.loss, top_k)
        return objective.usable_at(self.view.logits(self.logits))

    def loss(self, logits: np.ndarray) -> np.ndarray:
        """Returns the objective's loss for logits in the model's own classes."""
        return self.objective.loss(self.view.logits(logits))

    @cached_property
    def start(self) -> Evaluation:
        """Gives the clean image as a 1×D point, with its logits in the view and its loss."""
        logits = self.view.logits(self.logits)
        return Evaluation(self.ball.center[None], logits, float(self.loss(self.logits)))
