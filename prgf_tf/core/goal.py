"""Defines `Goal`, which says what an attacker wants the target to answer, and the built-in goals.

The goal alone decides whether an image fools the target. Users can subclass it. The built-in ones
are `Untargeted`, `Targeted` and, for multi-label models, `FlipTags`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# A label is a class, or for a multi-label model the tuple of the tags that an image has.
Label = int | tuple[int, ...]

# The step of the finite differences in `Goal.gradient`, relative to the largest logit. It can be
# this small because the logits are float64.
_RELATIVE_STEP = 1e-5


def predict(logits: np.ndarray, multi_label: bool) -> Label:
    """Returns the answer that one image's logits give: the best class, or all tags above 0."""
    if multi_label:
        return tuple(np.flatnonzero(logits > 0).tolist())
    return int(logits.argmax())


def tag_signs(tags: Any, count: int) -> np.ndarray:
    """Returns `count` values, which are +1 for the tags that an image has and -1 for the others."""
    return np.where(np.isin(np.arange(count), tags), 1.0, -1.0)


class Goal(ABC):
    """Defines what counts as fooling the target. A subclass implements `margin`.

    In all methods, `logits` is a NumPy array with the classes on its last axis, for one image or a
    batch. `label` is the clean image's class, or for a multi-label model the tuple of its tags.

    Example:
        >>> import numpy as np
        >>> import prgf_tf
        >>> class OutOfTopTwo(prgf_tf.Goal):
        ...     def margin(self, logits, label):
        ...         others = np.sort(np.delete(logits, label, axis=-1))
        ...         return others[..., -2] - logits[..., label]
        >>> logits = np.array([[2.0, 3.0, 1.0], [0.0, 3.0, 1.0]])
        >>> OutOfTopTwo().is_met(logits, label=0).tolist()
        [False, True]
    """

    @property
    def name(self) -> str:
        """Gives what results and reports call the goal, by default the name of its class."""
        return type(self).__name__

    @abstractmethod
    def margin(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns one number for each image, which is above 0 where the goal is met.

        The attacks maximise it, so it should not be flat.
        """

    def leads(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns the margin of each way to meet the goal, on the last axis.

        The largest of them is `margin`. The attacks try several of these ways, as they try several
        wrong classes. By default there is only one.
        """
        return np.asarray(self.margin(logits, label))[..., None]

    def is_met(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns for each image whether the goal is met, by default where `margin` is above 0."""
        return np.asarray(self.margin(logits, label)) > 0

    def applies_to(self, label: Any) -> bool:
        """Returns whether an audit takes the images with this label. By default it takes all."""
        return True

    def is_right(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns for each image whether the model answers with its class, or exactly its tags."""
        if isinstance(label, tuple):
            return (~_wrong_tags(logits, label)).all(axis=-1)
        return logits.argmax(axis=-1) == label

    def is_lost(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns whether a clean image with these logits is not robust, even without an attack."""
        return self.is_met(logits, label)

    def gradient(self, logits: np.ndarray, label: Any, weights: np.ndarray) -> np.ndarray:
        """Returns the gradient of the weighted margins with respect to one image's logits.

        `weights` has one value for each margin of `leads`, and the result has one for each class.
        By default it is computed by finite differences.
        """
        step = _RELATIVE_STEP * (1 + np.abs(logits).max())
        shifted_logits = logits + step * np.eye(len(logits))  # each row raises one class
        differences = self.leads(shifted_logits, label) - self.leads(logits, label)
        return np.nan_to_num(differences) @ weights / step


class ClassGoal(Goal):
    """Describes a goal that is met where the model's best class is one of some wanted classes.

    Attributes:
        reject_class: The class by which the model abstains, if it has one. That answer fools
            nobody.
    """

    reject_class: int | None

    @abstractmethod
    def wanted(self, label: int, classes: int) -> np.ndarray:
        """Returns one boolean for each class, which is true if that answer meets the goal."""

    def margin(self, logits: np.ndarray, label: int) -> np.ndarray:
        """Returns by how much the best wanted class is ahead of the best other class."""
        wanted = self.wanted(label, logits.shape[-1])
        return logits[..., wanted].max(axis=-1) - logits[..., ~wanted].max(axis=-1)

    def is_met(self, logits: np.ndarray, label: int) -> np.ndarray:
        """Returns whether the best class is wanted. A tie is decided as the prediction is."""
        wanted = self.wanted(label, logits.shape[-1])
        return wanted[logits.argmax(axis=-1)]


@dataclass(frozen=True)
class Untargeted(ClassGoal):
    """Accepts any wrong class, except a rejection."""

    reject_class: int | None = None

    def wanted(self, label: int, classes: int) -> np.ndarray:
        is_wanted = np.ones(classes, bool)
        is_wanted[label] = False
        if self.reject_class is not None:
            is_wanted[self.reject_class] = False
        return is_wanted

    def is_lost(self, logits: np.ndarray, label: int) -> np.ndarray:
        """Returns whether the model gets the clean image wrong, which includes rejecting it."""
        return ~self.is_right(logits, label)

    def describe(self, name_of: Callable[[int], str]) -> str:
        """Returns the goal in words for a report. `name_of` gives the name of a class."""
        if self.reject_class is None:
            return "the model answers any wrong class"
        return f"the model answers any wrong class but {name_of(self.reject_class)}"


@dataclass(frozen=True)
class Targeted(ClassGoal):
    """Accepts only `target_class`. The images that belong to that class are left out."""

    target_class: int
    reject_class: int | None = None

    def wanted(self, label: int, classes: int) -> np.ndarray:
        return np.arange(classes) == self.target_class

    def applies_to(self, label: int) -> bool:
        return label != self.target_class

    def describe(self, name_of: Callable[[int], str]) -> str:
        """Returns the goal in words for a report. `name_of` gives the name of a class."""
        return f"the model answers {name_of(self.target_class)}"


@dataclass(frozen=True)
class FlipTags(Goal):
    """Accepts any answer of a multi-label model that adds or drops a tag.

    Attributes:
        tag: The only tag that counts, or None if all do.
    """

    tag: int | None = None

    @property
    def _counted_tags(self) -> slice:
        if self.tag is None:
            return slice(None)
        return slice(self.tag, self.tag + 1)

    def margin(self, logits: np.ndarray, label: Any) -> np.ndarray:
        return self.leads(logits, label).max(axis=-1)

    def leads(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns how far the logit of each counted tag is on the wrong side of 0."""
        margins = -tag_signs(label, logits.shape[-1]) * logits
        return margins[..., self._counted_tags]

    def is_met(self, logits: np.ndarray, label: Any) -> np.ndarray:
        return _wrong_tags(logits, label)[..., self._counted_tags].any(axis=-1)

    def is_right(self, logits: np.ndarray, label: Any) -> np.ndarray:
        """Returns whether all counted tags are right. The others do not matter."""
        return ~self.is_met(logits, label)

    def gradient(self, logits: np.ndarray, label: Any, weights: np.ndarray) -> np.ndarray:
        """Returns the exact gradient, which is simple since each margin is a signed logit."""
        weights_by_tag = np.zeros(len(logits))
        weights_by_tag[self._counted_tags] = weights
        return -tag_signs(label, len(logits)) * weights_by_tag

    def describe(self, name_of: Callable[[int], str]) -> str:
        """Returns the goal in words for a report. `name_of` gives the name of a tag."""
        tag = "any tag" if self.tag is None else f"the tag {name_of(self.tag)}"
        return f"the model adds or drops {tag}"


def built_in_goal(
    target_class: int | None, reject_class: int | None, multi_label: bool
) -> Untargeted | Targeted | FlipTags:
    """Returns the goal that `--target_class` and `--reject_class` stand for."""
    if multi_label:
        return FlipTags(target_class)
    if target_class is None:
        return Untargeted(reject_class)
    return Targeted(target_class, reject_class)


def _wrong_tags(logits: np.ndarray, tags: Any) -> Any:
    """Returns booleans in the shape of `logits`, true for each tag that is added or dropped."""
    is_predicted = logits > 0
    is_present = tag_signs(tags, logits.shape[-1]) > 0
    return is_predicted != is_present
