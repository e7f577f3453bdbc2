"""Makes a command's absl flags from the dataclasses of its options, and prints its help.

Each field that is declared with `option` becomes a flag of the field's type. The dataclass checks
the value, so the command and the Python function refuse the same mistakes.
"""

import os
import re
import shlex
import textwrap
import typing
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from types import NoneType, UnionType
from typing import Any, TypeVar

from absl import flags

from prgf_tf.core.credentials import HIDDEN, remember_secret, with_whole_addresses, without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import HEADINGS, Declaration, Options, declared_options, parse_number

_OptionsT = TypeVar("_OptionsT", bound=Options)

_HELP_FLAGS = ("-h", "--help", "--helpfull", "--helpshort")
_HELP_WIDTH = 90  # of a flag's help text, without its indent
_HELP_INDENT = " " * 6

# An argument such as `--name=value`, or a bare `--name`, whose value may be the next argument.
_FLAG_ARGUMENT = re.compile(r"(?P<prefix>--?(?P<name>\w+)(?:=|$))(?P<value>.*)", re.DOTALL)


class _NumberParser(flags.ArgumentParser[Any]):
    """Parses a number, which may be a fraction such as 8/255."""

    def parse(self, argument: Any) -> Any:
        return parse_number(str(argument))


class _ListParser(flags.ListParser):
    """Splits a list at commas, but not at those in the password or the query of an address."""

    def parse(self, argument: Any) -> Any:
        return with_whole_addresses(super().parse(argument))


class Flags:
    """One command's flags. Call `add` for each class of options, then `parse`, and then `build`.

    Args:
        command: The command's name.
        purpose: What the command does, for the top of its help.
        common: The flags that `--help` shows. By default it shows all, as `--helpfull` does.
        operands: How the usage line shows the arguments that are no flags, such as "RUN...".
            Without it, the command takes none.

    Attributes:
        command_line: After `parse`, the whole command without its credentials, for the records.
    """

    def __init__(
        self, command: str, purpose: str, common: Collection[str] = (), operands: str = ""
    ) -> None:
        self.command_line = ""
        self._command = command
        self._purpose = purpose
        self._common = common
        self._operands = operands
        self._values = flags.FlagValues()  # absl's global flags are left to the user's own code
        self._values.set_gnu_getopt(True)  # flags may follow operands
        self._declarations: dict[str, Declaration] = {}  # by flag
        self._flag_names: dict[type, dict[str, str]] = {}  # by class of options, and then by field

    def add(
        self,
        options: type[Options],
        only: Collection[str] | None = None,
        defaults: Mapping[str, Any] | None = None,
        help_texts: Mapping[str, str] | None = None,
    ) -> None:
        """Adds a flag for each field of a class of options.

        Args:
            options: The dataclass.
            only: The fields that get a flag. By default, all do.
            defaults: This command's own defaults, by field.
            help_texts: This command's own help texts, by field.
        """
        defaults = defaults or {}
        help_texts = help_texts or {}
        annotations = typing.get_type_hints(options)
        flag_names = self._flag_names.setdefault(options, {})
        for field, declared in declared_options(options):
            if only is not None and field.name not in only:
                continue
            name = declared.flag or field.name
            flag_names[field.name] = name
            help_text = help_texts.get(field.name, declared.help)
            self._declarations[name] = replace(declared, help=help_text)
            self._define(name, annotations[field.name], defaults.get(field.name, field.default))

    def _define(self, name: str, annotation: Any, default: Any) -> None:
        """Defines the kind of absl flag that fits a field's type. Any other type gets a string."""
        declared = self._declarations[name]
        types = _plain_types(annotation)
        if declared.is_repeated:
            flags.DEFINE_multi_string(name, default, declared.help, flag_values=self._values)
        elif types == {bool}:
            flags.DEFINE_boolean(name, default, declared.help, flag_values=self._values)
        elif types == {int}:
            flags.DEFINE_integer(name, default, declared.help, flag_values=self._values)
        elif types == {float} or Sequence in types:
            parser: Any = _NumberParser() if types == {float} else _ListParser()
            default = None if default == () else default
            serializer: Any = flags.ArgumentSerializer()
            flags.DEFINE(parser, name, default, declared.help, self._values, serializer)
        else:
            default = None if default is None else str(default)
            flags.DEFINE_string(name, default, declared.help, flag_values=self._values)

    def parse(self, arguments: list[str]) -> list[str]:
        """Reads the flags, and returns the other arguments. `--help` prints the help and exits."""
        if any(argument in _HELP_FLAGS for argument in arguments):
            print(self._help(is_full="--helpfull" in arguments or not self._common))
            raise SystemExit(0)
        try:
            expanded = self._values.read_flags_from_files(arguments)
            # This comes first, so that the secrets are known by the time an error quotes one.
            redacted_arguments = self._redact_arguments(expanded)
            _, *operands = self._values(["prgf", *expanded])
        except (flags.Error, UnicodeError) as error:
            raise InputError(" ".join(str(error).split())) from error
        if operands and not self._operands:
            raise InputError(f"unexpected argument {operands[0]}; flags look like --name=value")
        self._refuse_two_threats()
        self.command_line = shlex.join(["prgf", self._command, *redacted_arguments])
        return operands

    def value(self, name: str) -> Any:
        """Returns a flag's value, or its default."""
        return self._values[name].value

    def given(self, name: str) -> bool:
        """Returns whether the user gave this flag, even if with its default value."""
        return bool(self._values[name].present)

    def build(self, options: type[_OptionsT], /, **overrides: Any) -> _OptionsT:
        """Returns an instance of a class of options, with the values of its flags.

        A field without a flag, or whose flag has no value, keeps the class's default. `overrides`
        take precedence over both.
        """
        values = {}
        for field, flag in self._flag_names.get(options, {}).items():
            if self.value(flag) is not None:
                values[field] = self.value(flag)
        return options(**(values | overrides))

    def _refuse_two_threats(self) -> None:
        """Refuses `--threat` beside a `--norm` that differs. `linfty` is the same as `linf`."""
        threats = set()
        for name in ("threat", "norm"):
            if name in self._values and self.given(name):
                threats.add(str(self.value(name)).replace("linfty", "linf"))
        if len(threats) > 1:
            raise InputError("--threat and --norm are one flag; give only one of them")

    def _redact_arguments(self, arguments: list[str]) -> list[str]:
        """Returns the arguments without credentials, and has later messages hide those too."""
        redacted = []
        flag = ""  # the latest, since its value may follow as an argument of its own
        for argument in arguments:
            if match := _FLAG_ARGUMENT.fullmatch(argument):
                flag = match["name"]
                redacted.append(match["prefix"] + self._redact_value(flag, match["value"]))
            else:
                redacted.append(self._redact_value(flag, argument))
        return redacted

    def _redact_value(self, flag: str, value: str) -> str:
        if _may_be_pasted_token(flag, value):
            remember_secret(value.removeprefix("Bearer"))
            return HIDDEN
        if flag in self._values and isinstance(self._values[flag].parser, _ListParser):
            return ",".join(map(without_secrets, with_whole_addresses(value.split(","))))
        return without_secrets(value)

    def _help(self, is_full: bool) -> str:
        """Returns the help for all flags or the common ones, grouped under their headings."""
        usage = f"usage: prgf {self._command} [flags] {self._operands}".strip()
        lines = [usage, "", self._purpose]
        shown = [name for name in self._declarations if is_full or name in self._common]
        for heading in HEADINGS:
            names = [name for name in shown if self._declarations[name].heading == heading]
            if names:
                lines += ["", f"{heading}:", *map(self._help_for_flag, names)]
        if is_full:
            footer = "--flagfile reads more flags from a file, one a line."
        else:
            footer = f"--helpfull lists all {len(self._declarations)} flags."
        return "\n".join([*lines, "", footer])

    def _help_for_flag(self, name: str) -> str:
        declared = self._declarations[name]
        default = self._values[name].default
        text = declared.help
        if default is not False and default not in (None, []):  # a default of 0 is shown
            text += f" (default: {default})"
        choices = f"={'|'.join(declared.choices)}" if declared.choices else ""
        paragraph = textwrap.indent(textwrap.fill(text, _HELP_WIDTH), _HELP_INDENT)
        return f"  --{name}{choices}\n{paragraph}"


def _plain_types(annotation: Any) -> set[Any]:
    """Returns the types that an annotation allows, without None and without their parameters.

    For example, `Sequence[str] | int | None` gives `{Sequence, int}`.
    """
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    members = typing.get_args(annotation) if is_union else [annotation]
    return {typing.get_origin(each) or each for each in members if each is not NoneType}


def _may_be_pasted_token(flag: str, value: str) -> bool:
    """Returns whether the user may have given a token itself, in place of its variable or file."""
    if not value:
        return False
    if flag == "token_env":
        return value not in os.environ
    if flag == "token_file":
        return not os.path.exists(value)
    return False
