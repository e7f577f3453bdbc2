"""Presents any goal as a contest between classes, so that no built-in attack has to know of goals.

The built-in attacks are written for one class against the others. A *view* translates the target's
logits into that form, and translates requests for gradients back into the model's own classes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from prgf_tf.core.goal import ClassGoal, Goal, Label, Untargeted, predict
from prgf_tf.core.objective import FAR_BEHIND, Objective
from prgf_tf.core.requests import SurrogateGradient, TargetGradient

# A class with this logit has no weight in a softmax. It is finite, so an empty mask gives no NaN.
_EXCLUDED_LOGIT = -1e30


@dataclass(frozen=True)
class ClassView:
    """Presents a goal that is a contest between classes already.

    The classes stay the model's own. Only a rejection class, which fools nobody, is merged into the
    label.
    """

    goal: ClassGoal
    label: int

    def objective(self, classes: int, loss: str, top_k: int | None) -> Objective:
        """Returns what an attack maximises in the logits of this view."""
        return Objective(self.goal, self.label, loss, top_k)

    def logits(self, logits: np.ndarray) -> np.ndarray:
        """Returns the logits as the attacks see them, with the classes on the last axis.

        The label gets the larger of its own score and the rejection's, and the rejection class
        falls far behind all others.
        """
        rejection = self.goal.reject_class
        if rejection in (None, self.label):
            return logits
        merged = np.array(logits)
        merged[..., rejection] = logits.min(axis=-1) - FAR_BEHIND
        merged[..., self.label] = logits[..., [self.label, rejection]].max(axis=-1)
        return merged

    def classes(self, logits: np.ndarray) -> np.ndarray:
        """Returns the best class of this view for each row of the model's logits."""
        return self.logits(logits).argmax(axis=-1)

    def prediction(self, logits: np.ndarray) -> Label:
        """Returns the model's answer for one image, where a rejection counts as the label."""
        return int(self.classes(logits))


@dataclass(frozen=True)
class MarginsView:
    """Presents any other goal, such as a multi-label one or the user's own, by its margins.

    Each of the margins in `Goal.leads` becomes the logit of one class. A last class, whose logit is
    always 0, stands for the label. So the goal is met exactly where an untargeted attack on that
    last class succeeds.
    """

    goal: Goal
    label: Label

    def objective(self, classes: int, loss: str, top_k: int | None) -> Objective:
        """Returns what an attack maximises in the logits of this view, which has `classes`."""
        return Objective(Untargeted(), classes - 1, loss)

    def logits(self, logits: np.ndarray) -> np.ndarray:
        """Returns the goal's margins followed by a 0, on the last axis."""
        margins = self.goal.leads(np.asarray(logits, np.float64), self.label)
        return np.concatenate([margins, np.zeros_like(margins[..., :1])], axis=-1)

    def classes(self, logits: np.ndarray) -> np.ndarray:
        """Returns, for each row, the first class with a positive margin, or else the last class.

        Taking the largest margin would tell an attack on labels something about the scores.
        """
        is_ahead = self.logits(logits) > 0
        is_ahead[..., -1] = True
        return is_ahead.argmax(axis=-1)

    def prediction(self, logits: np.ndarray) -> Label:
        """Returns the model's answer for one image, in its own classes or tags."""
        return predict(logits, multi_label=isinstance(self.label, tuple))

    def for_surrogates(self, request: SurrogateGradient, logits: np.ndarray) -> SurrogateGradient:
        """Translates a request from the classes of this view into the surrogates' own.

        `logits` are those of the surrogates at the request's points, N×classes.
        """
        shares = softmax(request.sharpness * (self.logits(logits) + request.offsets), axis=1)
        weights = self._weights_on_model_logits(request.weights + request.pull * shares, logits)
        return replace(
            SurrogateGradient.linear(request.points, weights),
            views=request.views,
            weights_on_features=request.weights_on_features,
        )

    def for_target(self, request: TargetGradient, logits: np.ndarray) -> TargetGradient:
        """Translates a request from the classes of this view into the target's own.

        `logits` are those of the target at the request's points, N×classes.
        """
        rising = _softmax_within(self.logits(logits), request.rising)
        falling = _softmax_within(self.logits(logits), request.falling)
        weights = self._weights_on_model_logits(request.weights + rising - falling, logits)
        return replace(TargetGradient.linear(request.points, weights), softness=request.softness)

    def _weights_on_model_logits(self, weights: np.ndarray, logits: np.ndarray) -> np.ndarray:
        """Turns weights on this view's classes into weights on the model's, by the chain rule."""
        finite_logits = np.nan_to_num(logits).astype(np.float64)
        margin_weights = weights[:, :-1]  # the last class is constant, and has no gradient
        gradients = [
            self.goal.gradient(row, self.label, row_weights)
            for row, row_weights in zip(finite_logits, margin_weights, strict=True)
        ]
        return np.array(gradients)


def view_of(goal: Goal, label: Any) -> ClassView | MarginsView:
    """Returns the view in which the built-in attacks see a goal, for an image with this label."""
    if isinstance(goal, ClassGoal):
        return ClassView(goal, label)
    return MarginsView(goal, label)


def _softmax_within(logits: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Returns each row's softmax over the classes in `mask`, and zero for all other classes."""
    return mask * softmax(np.where(mask, logits, _EXCLUDED_LOGIT), axis=1)
