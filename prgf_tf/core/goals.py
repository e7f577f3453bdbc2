"""The built-in goals."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from prgf_tf.core.goal import Goal, signs_of


class ClassGoal(Goal):
    """It is met where the best class is one of some wanted ones."""

    reject_class: int | None

    @abstractmethod
    def wanted(self, label: int, classes: int) -> np.ndarray:
        """A mask."""

    def margin(self, logits: np.ndarray, label: int) -> np.ndarray:
        wanted = self.wanted(label, logits.shape[-1])
        return logits[..., wanted].max(axis=-1) - logits[..., ~wanted].max(axis=-1)

    def is_met(self, logits: np.ndarray, label: int) -> np.ndarray:
        return self.wanted(label, logits.shape[-1])[logits.argmax(axis=-1)]


@dataclass(frozen=True)
class Untargeted(ClassGoal):
    reject_class: int | None = None  # an answer that fools nobody

    def wanted(self, label: int, classes: int) -> np.ndarray:
        mask = np.ones(classes, bool)
        mask[label] = mask[label if self.reject_class is None else self.reject_class] = False
        return mask

    def is_lost(self, logits: np.ndarray, label: int) -> np.ndarray:
        return ~self.is_right(logits, label)

    def describe(self, name_of: Callable[[int], str]) -> str:
        but = "" if self.reject_class is None else f" but {name_of(self.reject_class)}"
        return f"the model answers any wrong class{but}"


@dataclass(frozen=True)
class Targeted(ClassGoal):
    target_class: int
    reject_class: int | None = None

    def wanted(self, label: int, classes: int) -> np.ndarray:
        return np.arange(classes) == self.target_class

    def applies_to(self, label: int) -> bool:
        return label != self.target_class

    def describe(self, name_of: Callable[[int], str]) -> str:
        return f"the model answers {name_of(self.target_class)}"


@dataclass(frozen=True)
class FlipTags(Goal):
    """For a multi-label model: any tag comes or goes, or else the one `tag`."""

    tag: int | None = None

    @property
    def _tags(self) -> slice:
        return slice(None) if self.tag is None else slice(self.tag, self.tag + 1)

    def margin(self, logits: np.ndarray, label: Any) -> np.ndarray:
        return self.leads(logits, label).max(axis=-1)

    def leads(self, logits: np.ndarray, label: Any) -> np.ndarray:
        return (-signs_of(label, logits.shape[-1]) * logits)[..., self._tags]

    def is_met(self, logits: np.ndarray, label: Any) -> np.ndarray:
        differs = (logits > 0) != (signs_of(label, logits.shape[-1]) > 0)
        return differs[..., self._tags].any(axis=-1)

    def is_right(self, logits: np.ndarray, label: Any) -> np.ndarray:
        return ~self.is_met(logits, label)

    def gradient(self, logits: np.ndarray, label: Any, weights: np.ndarray) -> np.ndarray:
        gradient = np.zeros(len(logits))
        gradient[self._tags] = weights
        return -signs_of(label, len(logits)) * gradient

    def describe(self, name_of: Callable[[int], str]) -> str:
        tag = "any tag" if self.tag is None else f"the tag {name_of(self.tag)}"
        return f"the model adds or drops {tag}"


def built_in_goal(
    target_class: int | None, reject_class: int | None, multi_label: bool
) -> Untargeted | Targeted | FlipTags:
    if multi_label:
        return FlipTags(target_class)
    if target_class is None:
        return Untargeted(reject_class)
    return Targeted(target_class, reject_class)
