"""Declares an option once, as a field of a dataclass.

The field gives the flag its name, type, default and help text. The same dataclass checks the value,
whether that comes from the command line or from Python.
"""

from collections.abc import Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

from prgf_tf.core.values import one_of, positive, set_fields, whole

# The headings of `--help`, in their order.
INPUTS, THREAT, ATTACK, TRAINING = "Model and images", "Threat and goal", "Attacks", "Training"
GATES, OUTPUT, RUNNING, LOADING, SERVERS = "Gates", "Output", "Running", "Loading", "Servers"
HEADINGS = INPUTS, THREAT, ATTACK, TRAINING, GATES, OUTPUT, RUNNING, LOADING, SERVERS


@dataclass(frozen=True)
class Declaration:
    """What an option has beside the name, type and default of its field."""

    heading: str
    help: str
    flag: str | None = None  # its name on the command line, where that is not the field's
    choices: Collection[str] = ()
    lowest: int | None = None  # of a whole number
    is_positive: bool = False  # a number above 0, which may be given as text such as 8/255
    is_repeated: bool = False  # the flag may be given several times, and gives a list


def option(default: Any, heading: str, help_text: str, **rules: Any) -> Any:
    """Returns a dataclass's field that is a flag too. `rules` are fields of `Declaration`."""
    return field(default=default, metadata={Declaration: Declaration(heading, help_text, **rules)})


def declared_options(options: Any) -> list[tuple[Field[Any], Declaration]]:
    """Returns the fields of a dataclass that `option` has made, with their declarations."""
    return [(each, each.metadata[Declaration]) for each in fields(options) if each.metadata]


@dataclass(frozen=True, kw_only=True)
class Options:
    """The base of the dataclasses of options. It holds each value to its declaration."""

    def __post_init__(self) -> None:
        for each, declared in declared_options(self):
            name, value = each.name, getattr(self, each.name)
            if value is None and each.default is None:
                continue
            if declared.choices:
                one_of(name, value, declared.choices)
            if declared.lowest is not None:
                set_fields(self, **{name: whole(name, value, declared.lowest)})
            if declared.is_positive:
                set_fields(self, **{name: positive(name, value)})

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], **more: Any) -> Self:
        """Returns the options that are named among a function's `arguments`, or in `more`."""
        given = {each.name: arguments[each.name] for each in fields(cls) if each.name in arguments}
        return cls(**given | more)
