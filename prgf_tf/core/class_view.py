"""Any goal as a contest between classes, so that no built-in attack has to know of goals."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from prgf_tf.core.goal import Goal, Label, predict
from prgf_tf.core.goals import ClassGoal, Untargeted
from prgf_tf.core.objective import FAR_BEHIND, Objective
from prgf_tf.core.requests import SurrogateGradient, TargetGradient


@dataclass(frozen=True)
class ClassView:
    """For a goal that is such a contest already."""

    goal: ClassGoal
    label: int

    def objective(self, classes: int, loss: str, top_k: int | None) -> Objective:
        return Objective(self.goal, self.label, loss, top_k)

    def logits(self, logits: np.ndarray) -> np.ndarray:
        """The label takes over the score of a rejection."""
        if (rejection := self.goal.reject_class) in (None, self.label):
            return logits
        merged = np.array(logits)
        merged[..., rejection] = logits.min(axis=-1) - FAR_BEHIND
        merged[..., self.label] = logits[..., [self.label, rejection]].max(axis=-1)
        return merged

    def classes(self, logits: np.ndarray) -> np.ndarray:
        return self.logits(logits).argmax(axis=-1)

    def prediction(self, logits: np.ndarray) -> Label:
        return int(self.classes(logits))


@dataclass(frozen=True)
class LeadsView:
    """Each of the goal's leads is the logit of a class, and a last class with 0 is the label.

    A request for a gradient is in these classes. It is turned into one in the model's own, by the
    model's logits at its points.
    """

    goal: Goal
    label: Label

    def objective(self, classes: int, loss: str, top_k: int | None) -> Objective:
        return Objective(Untargeted(), classes - 1, loss)

    def logits(self, logits: np.ndarray) -> np.ndarray:
        class_margins = self.goal.leads(np.asarray(logits, np.float64), self.label)
        return np.concatenate([class_margins, np.zeros_like(class_margins[..., :1])], axis=-1)

    def classes(self, logits: np.ndarray) -> np.ndarray:
        """The first that is ahead, which says nothing of the scores."""
        is_ahead = self.logits(logits) > 0
        is_ahead[..., -1] = True
        return is_ahead.argmax(axis=-1)

    def prediction(self, logits: np.ndarray) -> Label:
        return predict(logits, isinstance(self.label, tuple))

    def for_surrogates(self, request: SurrogateGradient, logits: np.ndarray) -> SurrogateGradient:
        soft = softmax(request.sharpness * (self.logits(logits) + request.offsets), axis=1)
        weights = self._pulled_back(request.weights + request.pull * soft, logits)
        plain = SurrogateGradient.linear(request.points, weights)
        return replace(plain, views=request.views, leaning=request.leaning)

    def for_target(self, request: TargetGradient, logits: np.ndarray) -> TargetGradient:
        rising, falling = (
            mask * softmax(np.where(mask, self.logits(logits), -1e30), axis=1)
            for mask in (request.rising, request.falling)
        )
        weights = self._pulled_back(request.weights + rising - falling, logits)
        return replace(TargetGradient.linear(request.points, weights), softness=request.softness)

    def _pulled_back(self, weights: np.ndarray, logits: np.ndarray) -> np.ndarray:
        pairs = zip(np.nan_to_num(logits).astype(np.float64), weights[:, :-1], strict=True)
        return np.array([self.goal.gradient(row, self.label, each) for row, each in pairs])


def view_of(goal: Goal, label: Any) -> ClassView | LeadsView:
    return ClassView(goal, label) if isinstance(goal, ClassGoal) else LeadsView(goal, label)
