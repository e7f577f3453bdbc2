"""What the search climbs: the margin, or a stand-in for it where the scores mislead."""

import math
from typing import Literal

import numpy as np

from prgf_tf.core.objective import Objective

TRACKED = 9  # classes beside the anchor
_SOFTNESS = 2.5
_LEAP, _SUSPICIOUS, _ENOUGH_CLASSES = 8, 2.5, 4

Stance = Literal["margin", "blind", "turned"]


class Aim:
    """A defence can move the top score at will and keep its decision. `blind` ignores that score,
    and raises the best rival against the other classes; `turned` descends the margin it is shown.
    """

    def __init__(self, objective: Objective, logits: np.ndarray) -> None:
        self._objective = objective
        count = min(TRACKED, (objective.top_k or len(logits)) - 1)
        self.classes = np.argsort(-objective.class_margins(logits), kind="stable")[:count]
        self._tracks_all = count == len(logits) - 1
        self.stance: Stance = "margin"
        self._leaps = 0.0

    @property
    def can_go_blind(self) -> bool:
        return len(self.classes) >= 2

    @property
    def is_misled(self) -> bool:
        return self._leaps > _SUSPICIOUS

    def class_margins(self, logits: np.ndarray) -> np.ndarray:
        return logits[..., self.classes] - logits[..., self._objective.anchor, None]

    def value(self, logits: np.ndarray) -> float:
        class_margins = self.class_margins(logits)
        if self.stance == "blind" and self._objective.sign < 0:
            return float(self.weights(class_margins) @ class_margins)
        top = class_margins.max()
        soft = top + math.log(np.exp(_SOFTNESS * (class_margins - top)).sum()) / _SOFTNESS
        if self.stance == "blind":
            return soft - class_margins.mean()
        # An untracked class may have risen in between.
        return self._sign * (
            soft if self._tracks_all else max(soft, self._objective.class_margins(logits).max())
        )

    def weights(self, class_margins: np.ndarray, softness: float = _SOFTNESS) -> np.ndarray:
        """The gradient of `value` with respect to the leads."""
        if self.stance == "blind" and self._objective.sign < 0:
            others = self.classes != self._objective.label
            return -1.0 * others / others.sum()
        weights = np.exp(softness * (class_margins - class_margins.max()))
        weights /= weights.sum()
        return weights - weights.mean() if self.stance == "blind" else self._sign * weights

    @property
    def _sign(self) -> float:
        return -self._objective.sign if self.stance == "turned" else self._objective.sign

    def observe(self, change: np.ndarray) -> None:
        """Counts the moves under which the top score leapt while the others hardly stirred."""
        if len(change) >= _ENOUGH_CLASSES and self._objective.sign > 0:
            spread = change.std()
            self._leaps = 0.98 * self._leaps + (_LEAP * spread < -change.mean() < 1e3 * spread)

    def track(self, logits: np.ndarray) -> int | None:
        """Takes in the best rival if it is new, and returns the row that it takes over."""
        if (
            self._tracks_all
            or (candidate_class := self._objective.candidate_class(logits)) in self.classes
        ):
            return None
        row = int(logits[self.classes].argmin())
        self.classes[row] = candidate_class
        return row
