"""Declares each option once, as a field of a dataclass, and checks its value.

The field gives the flag its name, type, default and help text. The same dataclass checks the value,
whether that comes from the command line or from Python, and each error names the flag.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from fractions import Fraction
from numbers import Integral, Real
from typing import Any, Self

from prgf_tf.core.errors import InputError

# The headings under which `--help` groups the flags.
INPUTS = "Model and images"
THREAT = "Threat and goal"
ATTACK = "Attacks"
TRAINING = "Training"
GATES = "Gates"
OUTPUT = "Output"
RUNNING = "Running"
LOADING = "Loading"
SERVERS = "Servers"
# The order in which it prints them.
HEADINGS = (INPUTS, THREAT, ATTACK, TRAINING, GATES, OUTPUT, RUNNING, LOADING, SERVERS)


@dataclass(frozen=True)
class Declaration:
    """Holds what an option has beside the name, type and default of its field.

    Attributes:
        heading: The one of `HEADINGS` under which `--help` lists it.
        help: Its help text.
        flag: Its name on the command line, where that is not the field's.
        choices: The values that it may take, if there is a fixed set.
        lowest: Its lowest value, if it must be a whole number.
        is_positive: Whether it must be a number above 0, which may be given as text such as 8/255.
        is_repeated: Whether the flag may be given several times, and so gives a list.
    """

    heading: str
    help: str
    flag: str | None = None
    choices: Collection[str] = ()
    lowest: int | None = None
    is_positive: bool = False
    is_repeated: bool = False


def option(default: Any, heading: str, help_text: str, **rules: Any) -> Any:
    """Returns a dataclass field that is a flag too. `rules` are further fields of `Declaration`."""
    declaration = Declaration(heading, help_text, **rules)
    return field(default=default, metadata={Declaration: declaration})


def declared_options(options: Any) -> list[tuple[Field[Any], Declaration]]:
    """Returns the fields of a dataclass that `option` has made, each with its declaration."""
    return [(each, each.metadata[Declaration]) for each in fields(options) if each.metadata]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Checks and converts each option of a subclass as its `Declaration` says."""

    def __post_init__(self) -> None:
        for option_field, declaration in declared_options(self):
            name = option_field.name
            value = getattr(self, name)
            if value is None and option_field.default is None:
                continue  # the option is optional, and was left out
            if declaration.choices:
                require_one_of(name, value, declaration.choices)
            if declaration.lowest is not None:
                set_fields(self, **{name: as_whole_number(name, value, declaration.lowest)})
            if declaration.is_positive:
                set_fields(self, **{name: as_positive_number(name, value)})

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], **more: Any) -> Self:
        """Returns the options that a function's `arguments` give. Other arguments are ignored.

        The values in `more` are added, and take precedence.
        """
        given = {each.name: arguments[each.name] for each in fields(cls) if each.name in arguments}
        return cls(**(given | more))


def set_fields(frozen: object, **values: Any) -> None:
    """Sets fields of a frozen dataclass, as its `__post_init__` must do to fill in values."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def parse_number(text: str) -> float:
    """Returns the value of a text such as `0.5` or `8/255`, or raises `ValueError`."""
    try:
        numerator, _, denominator = text.partition("/")
        if not denominator:
            denominator = "1"
        return float(Fraction(numerator) / Fraction(denominator))
    except (ValueError, ZeroDivisionError, OverflowError):
        raise ValueError("expected a number such as 0.5 or 8/255") from None


def as_positive_number(name: str, value: Any) -> float:
    """Returns the value of the flag `name` as a finite float above 0, or raises `InputError`.

    The value may be a number, or text such as `8/255`.
    """
    try:
        number = parse_number(value) if isinstance(value, str) else value
    except ValueError as error:
        raise InputError(f"--{name}={value}: {error}") from None
    if not (isinstance(number, Real) and 0 < float(number) < math.inf):
        raise InputError(f"--{name}={value}: expected a positive number")
    return float(number)


def as_whole_number(name: str, value: Any, lowest: int) -> int:
    """Returns the value of the flag `name` as an int from `lowest` up, or raises `InputError`."""
    if not (isinstance(value, Integral) and lowest <= int(value) < 2**32):
        raise InputError(f"--{name}={value}: expected a whole number from {lowest} to 2^32 - 1")
    return int(value)


def require_one_of(name: str, value: Any, choices: Collection[str | None]) -> None:
    """Raises `InputError` unless the value of the flag `name` is one of the choices."""
    if value not in list(choices):  # a dict or a set would fail on a value that has no hash
        named_choices = ", ".join(choice for choice in choices if choice)
        raise InputError(f"--{name}={value}: expected one of {named_choices}")
