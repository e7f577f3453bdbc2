"""Defines what the second stage of `prgf_plus` maximises: the margin, or a substitute for it.

A defence can move the top score at will and still keep its decision (Chen et al. 2022). The
substitutes let the search make progress against such misleading scores.
"""

import math
from typing import Literal

import numpy as np

from prgf_tf.core.objective import Objective

_MAX_TRACKED_CLASSES = 9  # each costs one gradient estimate in the belief
_SHARPNESS = 2.5  # the maximum over the classes is soft, so that close runners-up count too

# A jump is a move under which the top score rises while the others hardly change. All margins
# then fall alike, so their mean fall is many times their standard deviation.
_MIN_JUMP_RATIO = 8
_MAX_JUMP_RATIO = 1e3  # beyond it the others have not changed at all, which does not count
_MIN_CLASSES_FOR_JUMPS = 4  # with fewer margins, their standard deviation shows too little
_JUMP_DECAY = 0.98  # the count of jumps fades by this factor with each move
_MISLEADING_JUMPS = 2.5  # above this count, the scores are taken to mislead

ObjectiveMode = Literal["margin", "ignore_top", "reversed"]


class SearchObjective:
    """Computes the value of a point from the margins of a few tracked classes.

    A class's margin is its logit less the anchor's. The anchor is the label, or in a targeted
    attack the target class.

    Attributes:
        classes: The tracked classes, which are the strongest ones besides the anchor.
        mode: What is maximised. "margin" is the attack's margin, with a soft maximum over the
            classes. "ignore_top" leaves out the label's score, and raises the best other class,
            or the target class, against the rest. "reversed" is the negated margin.
    """

    def __init__(self, objective: Objective, logits: np.ndarray) -> None:
        self._objective = objective
        self._is_targeted = objective.target_class is not None
        scored_classes = objective.top_k if objective.top_k else len(logits)
        count = min(_MAX_TRACKED_CLASSES, scored_classes - 1)
        self.classes = np.argsort(-objective.class_margins(logits), kind="stable")[:count]
        self._tracks_all = count == len(logits) - 1
        self.mode: ObjectiveMode = "margin"
        self._recent_jumps = 0.0

    @property
    def can_ignore_top(self) -> bool:
        """Whether two classes are left to compare when the top score is ignored."""
        return len(self.classes) >= 2

    @property
    def scores_mislead(self) -> bool:
        """Whether the top score has lately jumped so often that a defence must be moving it."""
        return self._recent_jumps > _MISLEADING_JUMPS

    def margins(self, logits: np.ndarray) -> np.ndarray:
        """Returns the tracked classes' margins, for one point's logits or a batch's."""
        return logits[..., self.classes] - logits[..., self._objective.anchor, None]

    def value(self, logits: np.ndarray) -> float:
        """Returns the value that the search maximises in the current mode."""
        margins = self.margins(logits)
        if self.mode == "ignore_top" and self._is_targeted:
            return float(self.margin_weights(margins) @ margins)
        top = margins.max()
        soft_maximum = top + math.log(np.exp(_SHARPNESS * (margins - top)).sum()) / _SHARPNESS
        if self.mode == "ignore_top":
            return soft_maximum - margins.mean()  # the anchor's logit cancels
        if not self._tracks_all:  # an untracked class may have overtaken the tracked ones
            soft_maximum = max(soft_maximum, self._objective.class_margins(logits).max())
        return self._sign * soft_maximum

    def margin_weights(self, margins: np.ndarray, sharpness: float = _SHARPNESS) -> np.ndarray:
        """Returns the gradient of `value` with respect to the tracked classes' margins."""
        if self.mode == "ignore_top" and self._is_targeted:
            is_bystander = self.classes != self._objective.label
            return -is_bystander.astype(float) / is_bystander.sum()
        weights = np.exp(sharpness * (margins - margins.max()))
        weights /= weights.sum()
        if self.mode == "ignore_top":
            return weights - weights.mean()
        return self._sign * weights

    @property
    def _sign(self) -> float:
        """+1 if the tracked classes' margins should rise, and -1 if they should fall."""
        return -self._objective.sign if self.mode == "reversed" else self._objective.sign

    def watch_for_jumps(self, margin_changes: np.ndarray) -> None:
        """Counts a move if the top score jumped under it while the others hardly changed."""
        if self._is_targeted or len(margin_changes) < _MIN_CLASSES_FOR_JUMPS:
            return
        spread = margin_changes.std()
        self._recent_jumps *= _JUMP_DECAY
        if _MIN_JUMP_RATIO * spread < -margin_changes.mean() < _MAX_JUMP_RATIO * spread:
            self._recent_jumps += 1

    def track_best_class(self, logits: np.ndarray) -> int | None:
        """Lets the strongest class besides the anchor replace the weakest tracked one.

        Returns the index in `classes` that has changed, or None if that class was tracked already.
        """
        if self._tracks_all:
            return None
        best_class = self._objective.candidate_class(logits)
        if best_class in self.classes:
            return None
        weakest = int(logits[self.classes].argmin())
        self.classes[weakest] = best_class
        return weakest
