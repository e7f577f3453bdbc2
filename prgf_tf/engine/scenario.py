"""Declares what the attacker may change, wants to achieve, and sees of the model's outputs.

An attack's `Settings` and an audit's options both extend `Scenario`, so they take the same flags.
"""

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

ClassLike = int | str  # a class's number or its name

_THREATS_IN_HELP = (*GROUPS[ALL], "spatial_black", "imagenet_c_fog")
# Text that is no class name: a whole number, or else nothing but blanks and a sign.
_NOT_A_NAME = re.compile(r"\s*[+-]?\d{0,20}\s*")


@dataclass(frozen=True, kw_only=True)
class Scenario(Options):
    """Holds the threat, the goal, and what the attacker sees. Making one checks and converts them.

    Afterwards `norm` is always the threat's name. `threat` and `goal` are objects, or None where a
    name or the classes select a built-in one, and `mask` is a `Mask` or None. Read them through
    `chosen_threat`, `chosen_goal` and `region`.

    Attributes:
        threat_address: The `python:MODULE:NAME` by which the threat was given, if it was.
    """

    norm: str = option("l2", THREAT, "Another spelling of --threat.")
    threat: Threat | str | None = option(
        None,
        THREAT,
        f"The attack or everyday change: {', '.join(_THREATS_IN_HELP)} and the like, or "
        f"{PREFIX}MODULE:NAME for your own.",
    )
    mask: Any = option(
        None, THREAT, "An image or .npy file that is white where the attacker may act."
    )
    goal: Goal | str | None = option(None, THREAT, f"A goal of your own, as {PREFIX}MODULE:NAME.")
    target_class: ClassLike | None = option(
        None, THREAT, "The class to reach, or the tag to flip: a number or a name."
    )
    source_classes: Sequence[ClassLike] | None = option(
        None, THREAT, "Takes only the images of these classes."
    )
    reject_class: ClassLike | None = option(
        None, THREAT, "The class by which the model abstains. Reaching it is no success."
    )
    labels_only: bool = option(
        False, THREAT, "Hides the target's scores: the attacker sees its best class alone."
    )
    quantize: bool = option(False, THREAT, "Success counts only for an 8-bit image within epsilon.")
    threat_address: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._parse_threat_text()
        set_fields(self, threat=_as_instance(self.threat, Threat))
        set_fields(self, goal=_as_instance(self.goal, Goal))
        self._name_threat()
        if self.mask is not None:
            if not self.chosen_threat.takes_a_mask:
                raise InputError(f"--mask: {self.norm} changes the whole image")
            set_fields(self, mask=read_mask(self.mask))

        self._convert_classes(_parse_class)
        if self.reject_class is not None and self.reject_class == self.target_class:
            raise InputError(f"--target_class={self.target_class} is the --reject_class")
        if self.goal and (self.target_class is not None or self.reject_class is not None):
            raise InputError("--goal takes the place of --target_class and --reject_class")

    @property
    def chosen_threat(self) -> Threat:
        """Returns the threat, whether it was given as an object or by name."""
        return self.threat if isinstance(self.threat, Threat) else THREATS[self.norm]

    def chosen_goal(self, multi_label: bool) -> Goal:
        """Returns the user's goal, or else the built-in one. The classes must be `numbered`."""
        if isinstance(self.goal, Goal):
            return self.goal
        target_class: Any = self.target_class
        reject_class: Any = self.reject_class
        return built_in_goal(target_class, reject_class, multi_label)

    @property
    def region(self) -> Any:
        """Returns an H×W×1 array that is true where the mask allows changes, or else None."""
        return self.mask.region if self.mask else None

    @property
    def stated_epsilon(self) -> float | None:
        """Returns the largest ε that the user has given. Only subclasses have a field for it."""
        return getattr(self, "epsilon", None)

    def numbered(self, number_of: Callable[[str, ClassLike], int]) -> Self:
        """Returns a copy in which `number_of(flag, given)` has turned each class into a number."""
        copy = replace(self)
        copy._convert_classes(number_of)
        # Copying again repeats the checks, since a name and a number may prove to be one class.
        return replace(copy)

    def as_record(self) -> dict[str, Any]:
        """Returns the scenario as a summary records it, with hashes of the user's own code."""
        own_code = self.chosen_threat.own_code
        if self.goal and is_user_code(self.goal):
            own_code = [*own_code, self.goal]
        return {
            "norm": self.norm,
            "mask": self.mask.as_record() if self.mask else None,
            "goal": self.goal.name if isinstance(self.goal, Goal) else None,
            "own_code": [fingerprint(each) for each in own_code] if own_code else None,
            "target_class": self.target_class,
            "source_classes": sorted(set(self.source_classes)) if self.source_classes else None,
            "reject_class": self.reject_class,
            "labels_only": self.labels_only,
        }

    def _parse_threat_text(self) -> None:
        """Moves a built-in threat's name from `threat` to `norm`, or notes a user's address."""
        if not isinstance(self.threat, str):
            return
        if self.threat.startswith(PREFIX):
            set_fields(self, threat_address=self.threat)
            return
        if self.threat in GROUPS:
            raise InputError(f"--threat={self.threat} names several; write --threats instead")
        require_one_of("threat", self.threat, (*THREATS, "linfty", f"{PREFIX}MODULE:NAME"))
        set_fields(self, norm=self.threat, threat=None)

    def _name_threat(self) -> None:
        """Sets `norm` to the threat's name, and checks it. "linfty" is another spelling of linf."""
        if isinstance(self.threat, Threat):
            _check_threat_name(self.threat)
            set_fields(self, norm=self.threat.name)
            return
        if self.norm == "linfty":
            set_fields(self, norm="linf")
        require_one_of("norm", self.norm, THREATS)

    def _convert_classes(self, convert: Callable[[str, Any], Any]) -> None:
        """Replaces each class in the fields with `convert(flag, given)`."""
        if self.target_class is not None:
            set_fields(self, target_class=convert("target_class", self.target_class))
        if self.reject_class is not None:
            set_fields(self, reject_class=convert("reject_class", self.reject_class))
        if self.source_classes is not None:
            sources = _as_list(self.source_classes)
            if not sources:
                raise InputError("--source_classes is empty")
            converted = tuple(convert("source_classes", each) for each in sources)
            set_fields(self, source_classes=converted)


def _as_list(classes: Any) -> list[Any]:
    """Returns a list of the classes in text with commas, in an iterable, or in a single value."""
    if isinstance(classes, str):
        return classes.split(",")
    if isinstance(classes, Iterable):
        return list(classes)
    return [classes]


def _parse_class(flag: str, value: Any) -> ClassLike:
    """Returns a class as a name or as a number from 0. Text that spells a number is a number."""
    if isinstance(value, str):
        if not _NOT_A_NAME.fullmatch(value):
            return value.strip()
        has_digits = any(character.isdigit() for character in value)
        if has_digits:
            value = int(value)
    return as_whole_number(flag, value, 0)


def _as_instance(given: Any, base_class: type) -> Any:
    """Returns a `Threat` or a `Goal` for an object, its class, or `python:MODULE:NAME`.

    None stays None.
    """
    flag = f"--{base_class.__name__.lower()}"
    value = import_named(given, flag) if isinstance(given, str) else given
    try:
        if inspect.isclass(value) and issubclass(value, base_class):
            value = value()
    except TypeError as error:  # the class is abstract, or needs arguments
        raise InputError(f"{flag}: {error}") from error
    if value is not None and not isinstance(value, base_class):
        expected = (
            "a prgf_tf.Threat or Transformation" if base_class is Threat else "a prgf_tf.Goal"
        )
        raise InputError(f"{flag}: expected {expected}, not {value!r}")
    return value


def _check_threat_name(threat: Threat) -> None:
    """Raises an error if the name cannot name a folder, or if a user's threat takes one of ours."""
    if not re.fullmatch(r"\w+", threat.name):
        raise InputError(f"--threat: its name {threat.name!r} may have letters, digits and _ only")
    if threat.own_code and threat.name in (*THREATS, *GROUPS):
        raise InputError(f"--threat: {threat.name} is the name of a built-in threat")
