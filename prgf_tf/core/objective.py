"""What an attack maximises, computed from the logits in float64."""

from dataclasses import dataclass, replace

import numpy as np

_SMALLEST_LOSS = 1e-100
_FAR_BEHIND = 50
_SHARPNESS = 2.5


@dataclass(frozen=True)
class Goal:
    """Leave class `label`, or reach `target_class` where one is given."""

    label: int
    target_class: int | None
    loss_name: str
    top_k: int | None = None  # the logits beyond this rank are bounds, not answers
    reject_class: int | None = None  # an answer that fools nobody

    @property
    def guards(self) -> tuple[int, ...]:
        """The classes that an untargeted attack must overtake."""
        return (self.label,) if self.reject_class is None else (self.label, self.reject_class)

    def without_rejection(self, logits: np.ndarray) -> np.ndarray:
        """The label takes over the score of a rejection, so that no method has to know of it."""
        if self.reject_class in (None, self.label):
            return logits
        merged = np.array(logits)
        merged[..., self.reject_class] = logits.min(axis=-1) - _FAR_BEHIND
        merged[..., self.label] = logits[..., self.guards].max(axis=-1)
        return merged

    @property
    def anchor(self) -> int:
        """The class that the loss sets against all the others."""
        return self.label if self.target_class is None else self.target_class

    @property
    def sign(self) -> float:
        """+1 where the other classes should rise against the anchor, -1 where they should fall."""
        return 1.0 if self.target_class is None else -1.0

    def usable_at(self, logits: np.ndarray) -> "Goal":
        """The margin takes over where cross-entropy underflows. There both have one gradient."""
        underflows = self.loss_name == "ce" and abs(self.loss(logits)) < _SMALLEST_LOSS
        return replace(self, loss_name="cw") if underflows else self

    def is_met(self, logits: np.ndarray) -> np.ndarray:
        return (logits.argmax(axis=-1) == self.anchor) == (self.target_class is not None)

    def is_met_by(self, classes: np.ndarray | int) -> np.ndarray:
        if self.target_class is not None:
            return np.equal(classes, self.target_class)
        return np.not_equal(classes, self.label) & np.not_equal(classes, self.guards[-1])

    def loss(self, logits: np.ndarray) -> np.ndarray:
        """Cross-entropy, or the CW margin, over the last axis. Negated for a targeted attack."""
        if self.loss_name == "cw":
            return self.margin(logits)
        # softplus keeps its precision where the anchor's probability rounds to 1.
        return self.sign * np.logaddexp(0.0, self.log_odds_against(logits))

    def margin(self, logits: np.ndarray) -> np.ndarray:
        """Positive once the goal is met."""
        return self.sign * self.leads(logits).max(axis=-1)

    def soft_margin(self, logits: np.ndarray) -> np.ndarray:
        """A near rival counts too, but not the mass of a thousand far ones."""
        return self.sign * self.log_odds_against(_SHARPNESS * logits) / _SHARPNESS

    def log_odds_against(self, logits: np.ndarray) -> np.ndarray:
        leads = self.leads(logits)
        top = leads.max(axis=-1)
        return top + np.log(np.exp(leads - top[..., None]).sum(axis=-1))

    def leads(self, logits: np.ndarray) -> np.ndarray:
        """Each class's logit less the anchor's, and -inf for the anchor itself."""
        leads = self.listed(logits).astype(np.float64) - logits[..., self.anchor, None]
        leads[..., self.anchor] = -np.inf
        return leads

    def listed(self, logits: np.ndarray) -> np.ndarray:
        """The classes that a top-k list lacks fall far behind, lest their number outweigh it."""
        if not self.top_k:
            return logits
        last = np.partition(logits, -self.top_k)[..., -self.top_k, None]
        return logits - _FAR_BEHIND * (logits < last)

    def rival(self, logits: np.ndarray) -> int:
        """The strongest class but the anchor."""
        return int(self.leads(logits).argmax())
