"""Writes and edits `prgf` commands as text, for the advice that reports and messages give.

Credentials are removed from every value that is written into a command.
"""

import os
import shlex
from collections.abc import Callable, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

from prgf_tf.core.credentials import without_secrets


def command_with(command: str, name: str, keeps: Callable[[str], bool], **added: Any) -> str:
    """Returns a new command that takes over some of the flags of an earlier one.

    Args:
        command: The earlier command, such as "prgf audit --model=model.keras".
        name: The subcommand of the new one, such as "harden".
        keeps: Tells from a flag's name whether the flag is taken over.
        **added: Further values by flag. They replace the earlier flags of the same names.
    """
    words = ["prgf", name]
    is_kept = False
    for word in shlex.split(command)[2:]:  # skips "prgf" and the subcommand
        if word.startswith("--"):  # any other word is the value of the flag before it
            flag = word.removeprefix("--").partition("=")[0]
            is_kept = flag not in added and keeps(flag)
        if is_kept:
            words.append(word)
    return shlex.join([*words, *_format_flags(added)])


def command_for(name: str, values: Mapping[str, Any]) -> str | None:
    """Returns the command `prgf NAME` with these values by flag.

    It returns None if a value cannot be written as text, such as a model or an array in memory.
    """
    try:
        return shlex.join(["prgf", name, *_format_flags(values)])
    except TypeError:
        return None


def value_in(command: str, flag: str) -> str | None:
    """Returns the last value that a command gives a flag, or None if it gives none."""
    value = None
    for word, next_word in pairwise([*shlex.split(command), ""]):
        if word == f"--{flag}":
            value = next_word
        elif word.startswith(f"--{flag}="):
            value = word.partition("=")[2]
    return value


def _format_flags(values: Mapping[str, Any]) -> list[str]:
    return [_format_flag(name, value) for name, value in values.items()]


def _format_flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no{name}"
    return f"--{name}={_format_value(value)}"


def _format_value(value: Any) -> str:
    """Returns a value as a flag takes it, or raises `TypeError` if it has no such form."""
    if isinstance(value, Mapping):
        pairs = [f"{_format_value(key)}:{_format_value(item)}" for key, item in value.items()]
        return ",".join(pairs)
    if isinstance(value, list | tuple):
        return ",".join(map(_format_value, value))
    if isinstance(value, Real):
        return str(value)
    return without_secrets(os.fsdecode(value))
