"""Writes a command of ours, and changes the flags of one, for the advice that a report gives."""

import os
import shlex
from collections.abc import Callable, Mapping
from itertools import pairwise
from numbers import Real
from typing import Any

from prgf_tf.core.credentials import without_secrets


def command_with(command: str, name: str, keeps: Callable[[str], bool], **added: Any) -> str:
    """Returns the command `prgf NAME` with those flags of `command` that it `keeps`, and more."""
    words, is_kept = ["prgf", name], False
    for word in shlex.split(command)[2:]:
        if word.startswith("--"):  # otherwise it is the value of the flag before it
            flag = word[2:].partition("=")[0]
            is_kept = flag not in added and keeps(flag)
        if is_kept:
            words.append(word)
    return shlex.join([*words, *(_flag(flag, value) for flag, value in added.items())])


def value_in(command: str, flag: str) -> str | None:
    """Returns the last value that a command gives a flag, if it gives any."""
    words, value = shlex.split(command), None
    for word, following in pairwise([*words, ""]):
        if word == f"--{flag}":
            value = following
        elif word.startswith(f"--{flag}="):
            value = word.partition("=")[2]
    return value


def command_for(name: str, values: Mapping[str, Any]) -> str | None:
    """Returns `prgf NAME` with these values by flag, or None if one cannot be written as text."""
    try:
        return shlex.join(["prgf", name, *(_flag(flag, value) for flag, value in values.items())])
    except TypeError:
        return None


def _flag(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return f"--{name}" if value else f"--no{name}"
    return f"--{name}={_text(value)}"


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{_text(key)}:{_text(each)}" for key, each in value.items())
    if isinstance(value, list | tuple):
        return ",".join(map(_text, value))
    return str(value) if isinstance(value, Real) else without_secrets(os.fsdecode(value))
