"""The user's own Python code: importing it, telling its versions apart, and showing its errors."""

import dis
import functools
import hashlib
import importlib
import inspect
import sys
import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from prgf_tf.core.errors import InputError, brief

PREFIX = "python:"
_PACKAGE = str(Path(__file__).parents[1])
_LIBRARIES = (_PACKAGE, *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))


def import_module(name: str, folders: Sequence[Path]) -> ModuleType:
    """By its name, also from `folders`, or by the path of its file."""
    if name.endswith(".py"):
        places = (folder / Path(name).expanduser() for folder in folders)
        if (file := next(filter(Path.is_file, places), None)) is None:
            raise InputError(f"cannot import {name}: there is no such file")
        name, folders = file.stem, [file.parent]
    sys.path.extend(str(f.absolute()) for f in folders if str(f.absolute()) not in sys.path)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:
        cause = f"{type(error).__name__}: {brief(error)}"
        raise InputError(f"cannot import {name}: {cause}") from error


def import_named(address: str, flag: str) -> Any:
    """What `python:MODULE:NAME` names. The module may be a file, or in the working folder."""
    module, _, name = address.removeprefix(PREFIX).rpartition(":")
    try:
        if not (module and name):
            raise InputError("expected python:MODULE:NAME")
        return functools.reduce(getattr, name.split("."), import_module(module, [Path.cwd()]))
    except (InputError, AttributeError) as error:
        raise InputError(f"{flag}={address}: {error}") from error


def is_users(code: Any) -> bool:
    """For a function, a partial one, or an object."""
    return not _home(code).startswith("prgf_tf.")


def module_of(code: Any) -> ModuleType | None:
    return sys.modules.get(_home(code))


def fingerprint(code: Any) -> str:
    """It changes when the code is edited, so that old results are not taken for new ones.

    It covers the source, the plain values that it reads, and what it calls in its own module.
    """
    return hashlib.sha256(repr(_state(code, _home(code), set())).encode()).hexdigest()[:12]


def helpers_fingerprint(code: Sequence[Any]) -> str | None:
    """Returns a hash of the user's other modules that the code uses, directly or not, if any.

    `fingerprint` covers only its own module. Installed libraries are left out.
    """
    homes, files = {_home(each) for each in code}, set()
    waiting, seen = list(code), set()
    while waiting:
        value = waiting.pop()
        module = value if inspect.ismodule(value) else module_of(value)
        file = getattr(module, "__file__", None) or ""
        if id(value) in seen or module is None or file.startswith(_LIBRARIES):
            continue
        seen.add(id(value))
        if module.__name__ in homes:
            waiting += _read_by(value)
        elif file.endswith(".py") and file not in files:
            files.add(file)
            waiting += vars(module).values()
    digests = sorted(hashlib.sha256(Path(file).read_bytes()).digest() for file in files)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:12] if files else None


def _read_by(value: Any) -> list[Any]:
    """Returns what a function reads from outside itself, or what a class or an object holds."""
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        read = inspect.getclosurevars(value)
        return [*read.globals.values(), *read.nonlocals.values()]
    if inspect.ismodule(value):
        return []
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _home(code: Any) -> str:
    while isinstance(code, functools.partial):
        code = code.func
    is_definition = inspect.isroutine(code) or inspect.isclass(code)
    return str(getattr(code if is_definition else type(code), "__module__", ""))


def _state(value: Any, home: str, seen: set[int]) -> Any:
    if hasattr(value, "__array_interface__") and not inspect.isclass(value):  # of NumPy
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, int | float | str | None):
        return value
    state = functools.partial(_state, home=home, seen=seen)
    if isinstance(value, tuple):  # a list or a dictionary may collect what the code does
        return [*map(state, value)]
    if id(value) in seen or _home(value) != home:
        return None
    seen.add(id(value))
    if isinstance(value, functools.partial):
        return state((value.func, value.args, *sorted(value.keywords.items())))
    if inspect.ismethod(value):
        return state((value.__func__, value.__self__))
    if inspect.isfunction(value):
        read = inspect.getclosurevars(value)
        values = {**read.globals, **read.nonlocals, **(value.__kwdefaults__ or {})}
        written = {i.argval for i in dis.get_instructions(value) if i.opname.startswith("STORE_")}
        constants = (each for each in sorted(values.items()) if each[0] not in written)
        return _source(value), state((value.__defaults__, *constants))
    members = (each for each in getattr(value, "__dict__", {}).items() if each[0][:2] != "__")
    special = (getattr(value, "__call__", None), *getattr(value, "__bases__", ()))  # noqa: B004
    return state((type(value), *special, *members))


def _source(function: Any) -> Any:
    try:
        return inspect.getsource(function)
    except OSError:  # it was typed at a prompt
        code = function.__code__
        return code.co_code, [each for each in code.co_consts if not inspect.iscode(each)]


def describe_error(error: BaseException, code: Sequence[Any]) -> str | None:
    """With the last of the user's own lines that led to it. None where there is no such line."""
    files = {getattr(module_of(each), "__file__", None) for each in code if is_users(each)}
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if f.filename in files or not f.filename.startswith(_LIBRARIES)]
    if not (own and files):
        return None
    line = f" (`{own[-1].line}`)" if own[-1].line else ""
    place = f"{own[-1].filename}, line {own[-1].lineno}, in {own[-1].name}{line}"
    return f"{place}: {type(error).__name__}: {brief(error)}"
