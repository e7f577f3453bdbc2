"""Makes a command's absl flags from the dataclasses of its options, and prints its help."""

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

_Options = TypeVar("_Options", bound=Options)
_HELP_WIDTH = 90


class _NumberParser(flags.ArgumentParser[Any]):
    def parse(self, argument: Any) -> Any:
        return parse_number(str(argument))


class _ListParser(flags.ListParser):
    def parse(self, argument: Any) -> Any:
        return with_whole_addresses(super().parse(argument))


class Flags:
    """One command's flags. Call `add` for each class of options, then `parse`, and then `build`.

    `--help` shows the `common` flags, or all where none are named. `--helpfull` shows all.
    """

    def __init__(
        self, command: str, purpose: str, common: Collection[str] = (), operands: str = ""
    ) -> None:
        self._command, self._purpose, self._common = command, purpose, common
        self._operands, self.command_line = operands, ""
        self._values = flags.FlagValues()
        self._values.set_gnu_getopt(True)
        self._declared: dict[str, Declaration] = {}  # by flag
        self._flag_names: dict[type, dict[str, str]] = {}  # by class and field

    def add(
        self,
        options: type[Options],
        only: Collection[str] | None = None,
        defaults: Mapping[str, Any] | None = None,
        help_texts: Mapping[str, str] | None = None,
    ) -> None:
        """Adds a flag for each option, or `only` for some. The mappings are by field."""
        types, names = typing.get_type_hints(options), self._flag_names.setdefault(options, {})
        for field, declared in declared_options(options):
            if only is None or field.name in only:
                names[field.name] = name = declared.flag or field.name
                text = (help_texts or {}).get(field.name, declared.help)
                self._declared[name] = replace(declared, help=text)
                self._define(
                    name, types[field.name], (defaults or {}).get(field.name, field.default)
                )

    def _define(self, name: str, annotation: Any, default: Any) -> None:
        declared, values = self._declared[name], self._values
        kinds = {typing.get_origin(each) or each for each in _alternatives(annotation)}
        if declared.is_repeated:
            flags.DEFINE_multi_string(name, default, declared.help, flag_values=values)
        elif kinds == {bool}:
            flags.DEFINE_boolean(name, default, declared.help, flag_values=values)
        elif kinds == {int}:
            flags.DEFINE_integer(name, default, declared.help, flag_values=values)
        elif kinds == {float} or Sequence in kinds:
            parser: Any = _NumberParser() if kinds == {float} else _ListParser()
            default = None if default == () else default
            flags.DEFINE(parser, name, default, declared.help, values, flags.ArgumentSerializer())
        else:
            default = None if default is None else str(default)
            flags.DEFINE_string(name, default, declared.help, flag_values=values)

    def value(self, name: str) -> Any:
        return self._values[name].value

    def given(self, name: str) -> bool:
        return bool(self._values[name].present)

    def build(self, options: type[_Options], /, **more: Any) -> _Options:
        """Returns the options with the values of their flags, and then those of `more`."""
        names = self._flag_names.get(options, {})
        values = {field: self._values[flag].value for field, flag in names.items()}
        return options(**{field: v for field, v in values.items() if v is not None} | more)

    def parse(self, arguments: list[str]) -> list[str]:
        """Returns the arguments that are no flags. `--help` prints and exits."""
        if {"-h", "--help", "--helpfull", "--helpshort"} & set(arguments):
            print(self._help(is_full="--helpfull" in arguments or not self._common))
            raise SystemExit(0)
        try:
            expanded = self._values.read_flags_from_files(arguments)
            public = self._public(expanded)  # first, so that errors hide the same secrets
            operands = self._values(["prgf", *expanded])[1:]
        except (flags.Error, UnicodeError) as error:
            raise InputError(" ".join(str(error).split())) from error
        if operands and not self._operands:
            raise InputError(f"unexpected argument {operands[0]}; flags look like --name=value")
        self._refuse_two_threats()
        self.command_line = shlex.join(["prgf", self._command, *public])
        return operands

    def _refuse_two_threats(self) -> None:
        spellings = [name for name in ("threat", "norm") if name in self._values]
        given = {str(self.value(n)).replace("linfty", "linf") for n in spellings if self.given(n)}
        if len(given) > 1:
            raise InputError("--threat and --norm are one flag; give only one of them")

    def _public(self, arguments: list[str]) -> list[str]:
        """Returns the arguments without credentials. A value may follow its flag as a word."""
        public, name = [], ""
        for argument in arguments:
            start, value = "", argument
            if found := re.fullmatch(r"(--?(\w+)(?:=|$))(.*)", argument, re.DOTALL):
                start, name, value = found.groups()
            public.append(start + self._public_value(name, value))
        return public

    def _public_value(self, name: str, value: str) -> str:
        if name in ("token_env", "token_file") and _may_be_token(name, value):
            remember_secret(value.removeprefix("Bearer"))
            return HIDDEN
        if name in self._values and isinstance(self._values[name].parser, _ListParser):
            return ",".join(map(without_secrets, with_whole_addresses(value.split(","))))
        return without_secrets(value)

    def _help(self, is_full: bool) -> str:
        lines = [f"usage: prgf {self._command} [flags] {self._operands}".strip(), "", self._purpose]
        shown = [name for name in self._declared if is_full or name in self._common]
        for heading in HEADINGS:
            if names := [name for name in shown if self._declared[name].heading == heading]:
                lines += ["", f"{heading}:", *map(self._help_for, names)]
        if is_full:
            return "\n".join([*lines, "", "--flagfile reads more flags from a file, one a line."])
        return "\n".join([*lines, "", f"--helpfull lists all {len(self._declared)} flags."])

    def _help_for(self, name: str) -> str:
        declared, default = self._declared[name], self._values[name].default
        text = declared.help
        if default is not False and default not in (None, []):
            text += f" (default: {default})"
        choices = f"={'|'.join(declared.choices)}" if declared.choices else ""
        return f"  --{name}{choices}\n{textwrap.indent(textwrap.fill(text, _HELP_WIDTH), ' ' * 6)}"


def _alternatives(annotation: Any) -> list[Any]:
    """Returns the types of a union but for None, or else the one type."""
    is_union = typing.get_origin(annotation) in (typing.Union, UnionType)
    types = typing.get_args(annotation) if is_union else [annotation]
    return [each for each in types if each is not NoneType]


def _may_be_token(name: str, value: str) -> bool:
    """Tells whether the token itself may stand in place of its variable or file."""
    is_there = value in os.environ if name == "token_env" else os.path.exists(value)
    return bool(value) and not is_there
