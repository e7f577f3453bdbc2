"""What the built-in attacks maximise, computed from the logits in float64."""

from dataclasses import dataclass, replace

import numpy as np

from prgf_tf.core.goals import ClassGoal

FAR_BEHIND = 50
_SMALLEST_LOSS = 1e-100
_SHARPNESS = 2.5


@dataclass(frozen=True)
class Objective:
    """One class against all the others: the label should fall, or else the target class rise."""

    goal: ClassGoal
    label: int
    loss_name: str
    top_k: int | None = None  # the logits beyond this rank are bounds, not answers

    @property
    def target_class(self) -> int | None:
        return getattr(self.goal, "target_class", None)

    def correct_classes(self, classes: int) -> np.ndarray:
        """The classes that an attack must overtake."""
        return np.flatnonzero(~self.goal.wanted(self.label, classes))

    @property
    def anchor(self) -> int:
        """The class that the loss sets against all the others."""
        return self.label if self.target_class is None else self.target_class

    @property
    def sign(self) -> float:
        """+1 where the other classes should rise against the anchor, -1 where they should fall."""
        return 1.0 if self.target_class is None else -1.0

    def usable_at(self, logits: np.ndarray) -> "Objective":
        """The margin takes over where cross-entropy underflows. There both have one gradient."""
        underflows = self.loss_name == "ce" and abs(self.loss(logits)) < _SMALLEST_LOSS
        return replace(self, loss_name="cw") if underflows else self

    def loss(self, logits: np.ndarray) -> np.ndarray:
        """Cross-entropy, or the CW margin, over the last axis. Negated for a targeted attack."""
        if self.loss_name == "cw":
            return self.margin(logits)
        # softplus keeps its precision where the anchor's probability rounds to 1.
        return self.sign * np.logaddexp(0.0, self.log_odds_against(logits))

    def margin(self, logits: np.ndarray) -> np.ndarray:
        """Positive once the goal is met."""
        return self.sign * self.class_margins(logits).max(axis=-1)

    def soft_margin(self, logits: np.ndarray) -> np.ndarray:
        """A near rival counts too, but not the mass of a thousand far ones."""
        return self.sign * self.log_odds_against(_SHARPNESS * logits) / _SHARPNESS

    def log_odds_against(self, logits: np.ndarray) -> np.ndarray:
        class_margins = self.class_margins(logits)
        top = class_margins.max(axis=-1)
        return top + np.log(np.exp(class_margins - top[..., None]).sum(axis=-1))

    def class_margins(self, logits: np.ndarray) -> np.ndarray:
        """Each class's logit less the anchor's, and -inf for the anchor itself."""
        class_margins = self.listed(logits).astype(np.float64) - logits[..., self.anchor, None]
        class_margins[..., self.anchor] = -np.inf
        return class_margins

    def listed(self, logits: np.ndarray) -> np.ndarray:
        """The classes that a top-k list lacks fall far behind, lest their number outweigh it."""
        if not self.top_k:
            return logits
        last = np.partition(logits, -self.top_k)[..., -self.top_k, None]
        return logits - FAR_BEHIND * (logits < last)

    def candidate_class(self, logits: np.ndarray) -> int:
        """The strongest class but the anchor."""
        return int(self.class_margins(logits).argmax())
