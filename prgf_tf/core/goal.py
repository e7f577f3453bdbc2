"""What an attacker wants the target to answer."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

Label = int | tuple[int, ...]  # a class, or the tags that an image has
_STEP = 1e-5  # of the largest logit, for finite differences in float64


def predict(logits: np.ndarray, multi_label: bool) -> Label:
    """The target's answer for one image."""
    return tuple(np.flatnonzero(logits > 0).tolist()) if multi_label else int(logits.argmax())


def signs_of(tags: Any, count: int) -> np.ndarray:
    """+1 for each tag that an image has, and -1 for the others."""
    return np.where(np.isin(np.arange(count), tags), 1.0, -1.0)


class Goal(ABC):
    """What counts as fooling the target. A subclass defines `margin`.

    `logits` is a NumPy array with the classes on its last axis, for one image or a batch. `label`
    is the clean image's class, or for a multi-label model the tuple of its tags.
    """

    @property
    def name(self) -> str:
        """How results and reports call it. By default that is the name of its class."""
        return type(self).__name__

    @abstractmethod
    def margin(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Above 0 where the goal is met. The attacks climb it, so it should not be flat."""

    def leads(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """The margin of each way to meet the goal, on the last axis. The largest is `margin`.

        The attacks try several of these rivals. By default there is one.
        """
        return np.asarray(self.margin(logits, label))[..., None]

    def is_met(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """By default, where the margin is above 0."""
        return np.asarray(self.margin(logits, label)) > 0

    def applies_to(self, label: Any) -> bool:
        """Whether an audit takes the images with this label. By default it takes all."""
        return True

    def is_right(self, logits: np.ndarray, label: Any) -> np.ndarray:
        if isinstance(label, tuple):
            return ((logits > 0) == (signs_of(label, logits.shape[-1]) > 0)).all(axis=-1)
        return logits.argmax(axis=-1) == label

    def is_lost(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Whether a clean image with these logits is not robust, whatever an attack does."""
        return self.is_met(logits, label)

    def gradient(self, logits: np.ndarray, label: Any, weights: np.ndarray) -> np.ndarray:
        """Of `weights · leads` with respect to one image's logits."""
        step = _STEP * (1 + np.abs(logits).max())
        moved = self.leads(logits + step * np.eye(len(logits)), label)
        return np.nan_to_num(moved - self.leads(logits, label)) @ weights / step
