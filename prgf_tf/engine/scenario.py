"""What the attacker may do, wants and sees. An attack and an audit state that alike."""

import inspect
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Goal, built_in_goal
from prgf_tf.core.options import (
    THREAT,
    Options,
    as_whole_number,
    option,
    require_one_of,
    set_fields,
)
from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import ALL, GROUPS, THREATS
from prgf_tf.core.user_code import PREFIX, fingerprint, import_named, is_user_code
from prgf_tf.data.masks import read_mask

ClassLike = int | str  # a number, or a name
_LISTED = *GROUPS[ALL], "spatial_black", "imagenet_c_fog"


@dataclass(frozen=True, kw_only=True)
class Scenario(Options):
    """The threat, the goal, and what the attacker sees of the model's answers."""

    norm: str = option("l2", THREAT, "Another spelling of --threat.")
    threat: Threat | str | None = option(
        None,
        THREAT,
        f"The attack or everyday change: {', '.join(_LISTED)} and the like, or "
        f"{PREFIX}MODULE:NAME for your own.",
    )
    mask: Any = option(
        None, THREAT, "An image or .npy file that is white where the attacker may act."
    )
    goal: Goal | str | None = option(None, THREAT, f"{PREFIX}MODULE:NAME, for a goal of your own.")
    target_class: ClassLike | None = option(
        None, THREAT, "The class to reach, or the tag to flip: a number or a name."
    )
    source_classes: Sequence[ClassLike] | None = option(
        None, THREAT, "Takes only the images of these classes."
    )
    reject_class: ClassLike | None = option(
        None, THREAT, "The class by which the model abstains; it is no success."
    )
    labels_only: bool = option(
        False, THREAT, "Hides the target's scores: the attacker sees its best class alone."
    )
    quantize: bool = option(False, THREAT, "Success counts only for an 8-bit image within epsilon.")
    threat_address: str | None = None  # the `python:MODULE:NAME` by which the threat was given

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.threat, str) and self.threat.startswith(PREFIX):
            set_fields(self, threat_address=self.threat)
        if isinstance(self.threat, str) and not self.threat.startswith(PREFIX):
            if self.threat in GROUPS:
                raise InputError(f"--threat={self.threat} names several; write --threats instead")
            require_one_of("threat", self.threat, (*THREATS, "linfty", f"{PREFIX}MODULE:NAME"))
            set_fields(self, norm=self.threat, threat=None)
        set_fields(self, threat=_own(self.threat, Threat), goal=_own(self.goal, Goal))
        if isinstance(self.threat, Threat):
            set_fields(self, norm=_checked_name(self.threat))
        else:
            set_fields(self, norm="linf" if self.norm == "linfty" else self.norm)
            require_one_of("norm", self.norm, THREATS)
        if self.mask is not None:
            if not self.chosen_threat.takes_a_mask:
                raise InputError(f"--mask: {self.norm} changes the whole image")
            set_fields(self, mask=read_mask(self.mask))
        self._for_classes(_as_class)
        if self.reject_class is not None and self.reject_class == self.target_class:
            raise InputError(f"--target_class={self.target_class} is the --reject_class")
        if self.goal and (self.target_class, self.reject_class) != (None, None):
            raise InputError("--goal takes the place of --target_class and --reject_class")

    @property
    def chosen_threat(self) -> Threat:
        return self.threat if isinstance(self.threat, Threat) else THREATS[self.norm]

    @property
    def region(self) -> Any:
        """The H×W×1 region that the mask allows, or None without a mask."""
        return self.mask and self.mask.region

    @property
    def stated_epsilon(self) -> float | None:
        """The largest ε that the user has given."""
        return getattr(self, "epsilon", None)

    def chosen_goal(self, multi_label: bool) -> Goal:
        """Returns the goal. The classes must have been `numbered`."""
        if isinstance(self.goal, Goal):
            return self.goal
        classes: tuple[Any, Any] = self.target_class, self.reject_class
        return built_in_goal(*classes, multi_label)

    def numbered(self, number_of: Callable[[str, ClassLike], int]) -> Self:
        """Returns a copy with a number for each class. `number_of` gets the flag's name too."""
        copy = replace(self)
        copy._for_classes(number_of)
        return replace(copy)

    def as_record(self) -> dict[str, Any]:
        own = self.chosen_threat.own_code
        if self.goal and is_user_code(self.goal):
            own = [*own, self.goal]
        return {
            "norm": self.norm,
            "mask": self.mask and self.mask.as_record(),
            "goal": self.goal.name if isinstance(self.goal, Goal) else None,
            "own_code": [fingerprint(each) for each in own] or None,
            "target_class": self.target_class,
            "source_classes": self.source_classes and sorted(set(self.source_classes)),
            "reject_class": self.reject_class,
            "labels_only": self.labels_only,
        }

    def _for_classes(self, convert: Callable[[str, Any], Any]) -> None:
        for name in ("target_class", "reject_class"):
            if (value := getattr(self, name)) is not None:
                set_fields(self, **{name: convert(name, value)})
        sources: Any = self.source_classes
        if sources is not None:
            sources = sources.split(",") if isinstance(sources, str) else sources
            sources = list(sources) if isinstance(sources, Iterable) else [sources]
            if not sources:
                raise InputError("--source_classes is empty")
            set_fields(self, source_classes=tuple(convert("source_classes", s) for s in sources))


def _as_class(flag: str, value: Any) -> ClassLike:
    if isinstance(value, str) and not re.fullmatch(r"\s*[+-]?\d{0,20}\s*", value):
        return value.strip()
    is_number = isinstance(value, str) and value.strip("+- ")
    return as_whole_number(flag, int(value) if is_number else value, 0)


def _own(given: Any, kind: type) -> Any:
    """Returns the user's threat or goal, from an object, its class, or `python:MODULE:NAME`."""
    flag = f"--{kind.__name__.lower()}"
    value = import_named(given, flag) if isinstance(given, str) else given
    try:
        value = value() if inspect.isclass(value) and issubclass(value, kind) else value
    except TypeError as error:
        raise InputError(f"{flag}: {error}") from error
    if not (value is None or isinstance(value, kind)):
        expected = "a prgf_tf.Threat or Transformation" if kind is Threat else "a prgf_tf.Goal"
        raise InputError(f"{flag}: expected {expected}, not {value!r}")
    return value


def _checked_name(threat: Threat) -> str:
    """Returns the threat's name, if it can name a folder and is not that of a built-in threat."""
    if not re.fullmatch(r"\w+", threat.name):
        raise InputError(f"--threat: its name {threat.name!r} may have letters, digits and _ only")
    if threat.own_code and threat.name in (*THREATS, *GROUPS):
        raise InputError(f"--threat: {threat.name} is the name of a built-in threat")
    return threat.name
