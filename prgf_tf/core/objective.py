"""Defines the losses and margins that the built-in attacks maximise.

All are computed from the logits in float64, since the differences that a short probe causes lie in
the last bits of a float32.
"""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.core.goal import ClassGoal

# A class whose logit is lowered by this much has next to no weight in a softmax.
FAR_BEHIND = 50
# A cross-entropy below this is close to underflowing, so the margin is used in its place.
_SMALLEST_CROSS_ENTROPY = 1e-100
# The higher this is, the less the classes behind the strongest count in `soft_margin`.
_SOFT_MARGIN_SHARPNESS = 2.5


@dataclass(frozen=True)
class Objective:
    """Sets one class, the *anchor*, against all the others.

    In an untargeted attack the anchor is the label, which should fall. In a targeted attack it is
    the target class, which should rise. Logits have the classes on their last axis, and may be of
    one image or of a batch.

    Attributes:
        goal: The goal that the attack pursues.
        label: The clean image's class.
        loss_name: "ce" for the cross-entropy, or "cw" for the margin of Carlini and Wagner.
        top_k: The number of classes that the target lists, if it does not score all. The logits
            beyond that rank are only upper bounds.
    """

    goal: ClassGoal
    label: int
    loss_name: str
    top_k: int | None = None

    @property
    def target_class(self) -> int | None:
        """Gives the class that a targeted attack must reach, and None for an untargeted one."""
        return getattr(self.goal, "target_class", None)

    @property
    def anchor(self) -> int:
        """Gives the class that the loss sets against all the others."""
        return self.label if self.target_class is None else self.target_class

    @property
    def sign(self) -> float:
        """Is +1 if the other classes should rise against the anchor, and -1 if they should fall."""
        return 1.0 if self.target_class is None else -1.0

    def correct_classes(self, classes: int) -> np.ndarray:
        """Returns the indices of the classes that do not meet the goal, and must be overtaken."""
        return np.flatnonzero(~self.goal.wanted(self.label, classes))

    def usable_at(self, logits: np.ndarray) -> "Objective":
        """Returns this objective, with the margin as its loss if the cross-entropy would underflow.

        At such logits, the gradients of the two have the same direction.
        """
        if self.loss_name == "ce" and abs(self.loss(logits)) < _SMALLEST_CROSS_ENTROPY:
            return replace(self, loss_name="cw")
        return self

    def loss(self, logits: np.ndarray) -> np.ndarray:
        """Returns the margin, or the anchor's cross-entropy, negated for a targeted attack."""
        if self.loss_name == "cw":
            return self.margin(logits)
        # As a softplus, it keeps its precision where the anchor's probability rounds to 1.
        return self.sign * np.logaddexp(0.0, self.log_odds_against(logits))

    def margin(self, logits: np.ndarray) -> np.ndarray:
        """Returns the gap between the anchor and the best other class, positive at the goal."""
        return self.sign * self.class_margins(logits).max(axis=-1)

    def soft_margin(self, logits: np.ndarray) -> np.ndarray:
        """Returns the margin with a soft maximum over the other classes.

        A class that is close to the best one counts too, but the sum of a thousand far ones hardly
        does.
        """
        log_odds = self.log_odds_against(_SOFT_MARGIN_SHARPNESS * logits)
        return self.sign * log_odds / _SOFT_MARGIN_SHARPNESS

    def log_odds_against(self, logits: np.ndarray) -> np.ndarray:
        """Returns log((1 - p) / p), where p is the anchor's probability."""
        margins = self.class_margins(logits)
        top = margins.max(axis=-1)
        return top + np.log(np.exp(margins - top[..., None]).sum(axis=-1))

    def class_margins(self, logits: np.ndarray) -> np.ndarray:
        """Returns each class's logit less the anchor's, and -inf for the anchor itself."""
        margins = self.listed(logits).astype(np.float64) - logits[..., self.anchor, None]
        margins[..., self.anchor] = -np.inf
        return margins

    def listed(self, logits: np.ndarray) -> np.ndarray:
        """Returns the logits, with the classes that a top-k list lacks moved far behind.

        There can be so many of those that they would otherwise outweigh the listed ones.
        """
        if not self.top_k:
            return logits
        last_listed = np.partition(logits, -self.top_k)[..., -self.top_k, None]
        penalties = np.where(logits < last_listed, FAR_BEHIND, 0)
        return logits - penalties

    def candidate_class(self, logits: np.ndarray) -> int:
        """Returns the strongest class other than the anchor, for one image."""
        return int(self.class_margins(logits).argmax())
