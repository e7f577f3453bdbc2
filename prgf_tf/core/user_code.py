"""Handles the Python code that users bring, such as their own attacks, threats and goals.

It imports that code from a name like `python:MODULE:NAME`, hashes it so that a run is not resumed
after an edit, and points to the user's own line when the code fails.
"""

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
from types import FunctionType, ModuleType
from typing import Any

from prgf_tf.core.errors import InputError, brief

# A flag's value that starts with this names an object in the user's code.
PREFIX = "python:"

# Files in these folders belong to prgf_tf, to Python or to an installed library.
_LIBRARY_FOLDERS = (
    str(Path(__file__).parents[1]),
    sysconfig.get_path("stdlib"),
    sysconfig.get_path("purelib"),
    sysconfig.get_path("platlib"),
)
# The number of hexadecimal digits that are kept of a hash.
_FINGERPRINT_LENGTH = 12


# Importing.


def import_named(address: str, flag: str) -> Any:
    """Returns the object that `python:MODULE:NAME` names. An error mentions `flag`.

    The module may be installed, lie in the working folder, or be given as the path of its file.
    The name may have dots.
    """
    module_name, _, name = address.removeprefix(PREFIX).rpartition(":")
    try:
        if not (module_name and name):
            raise InputError("expected python:MODULE:NAME")
        found = import_module(module_name, [Path.cwd()])
        for attribute in name.split("."):
            found = getattr(found, attribute)
        return found
    except (InputError, AttributeError) as error:
        raise InputError(f"{flag}={address}: {error}") from error


def import_module(name: str, folders: Sequence[Path]) -> ModuleType:
    """Imports a module by its name or by the path of its file, and looks in `folders` too.

    The folders, or the folder of the file, are added to `sys.path` for good.
    """
    if name.endswith(".py"):
        file = _find_file(name, folders)
        name = file.stem
        folders = [file.parent]
    for folder in folders:
        entry = str(folder.absolute())
        if entry not in sys.path:
            sys.path.append(entry)
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:
        cause = f"{type(error).__name__}: {brief(error)}"
        raise InputError(f"cannot import {name}: {cause}") from error


def _find_file(name: str, folders: Sequence[Path]) -> Path:
    for folder in folders:
        file = folder / Path(name).expanduser()
        if file.is_file():
            return file
    raise InputError(f"cannot import {name}: there is no such file")


# Telling whose code it is. `code` is a function, a `functools.partial`, a class or an object.


def is_user_code(code: Any) -> bool:
    """Returns whether the code is defined outside prgf_tf."""
    return not _module_name_of(code).startswith("prgf_tf.")


def module_of(code: Any) -> ModuleType | None:
    """Returns the module that defines the code, if it has been imported."""
    return sys.modules.get(_module_name_of(code))


def _module_name_of(code: Any) -> str:
    while isinstance(code, functools.partial):
        code = code.func
    is_definition = inspect.isroutine(code) or inspect.isclass(code)
    definition = code if is_definition else type(code)
    return str(getattr(definition, "__module__", ""))


# Noticing edits. Output folders store these hashes, and are not resumed if a hash differs.


def fingerprint(code: Any) -> str:
    """Returns a hash that changes when the code is edited, so old results are not taken for new.

    It covers the source, the plain values that the code reads, and what it calls in its own module.
    """
    description = _describe_code(code, _module_name_of(code), {})
    return _short_hash(repr(description).encode())


def _describe_code(value: Any, module_name: str, seen: dict[int, Any]) -> Any:
    """Returns nested lists of the sources and constants that decide what `value` does.

    What is defined outside the named module gives None, and so does an object whose id is in
    `seen`. So do lists and dicts, which may merely collect what the code does as it runs.
    """
    if hasattr(value, "__array_interface__") and not inspect.isclass(value):  # a NumPy value
        return hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, int | float | str | None):
        return value

    describe = functools.partial(_describe_code, module_name=module_name, seen=seen)
    if isinstance(value, tuple):
        return [*map(describe, value)]
    if id(value) in seen or _module_name_of(value) != module_name:
        return None
    seen[id(value)] = value  # It is kept, or Python could give its id to another object.

    if isinstance(value, functools.partial):
        return describe((value.func, value.args, *sorted(value.keywords.items())))
    if inspect.ismethod(value):
        return describe((value.__func__, value.__self__))
    if inspect.isfunction(value):
        # Of the names that it reads from outside, those that it assigns to are no constants.
        closure = inspect.getclosurevars(value)
        values = {**closure.globals, **closure.nonlocals, **(value.__kwdefaults__ or {})}
        assigned = {i.argval for i in dis.get_instructions(value) if i.opname.startswith("STORE_")}
        constants = (item for item in sorted(values.items()) if item[0] not in assigned)
        return _source_of(value), describe((value.__defaults__, *constants))

    # What remains is a class or an instance.
    members = (item for item in getattr(value, "__dict__", {}).items() if item[0][:2] != "__")
    special = (getattr(value, "__call__", None), *getattr(value, "__bases__", ()))  # noqa: B004
    return describe((type(value), *special, *members))


def _source_of(function: FunctionType) -> Any:
    """Returns a function's source, or its bytecode and constants if it was typed at a prompt."""
    try:
        return inspect.getsource(function)
    except OSError:
        code = function.__code__
        return code.co_code, [each for each in code.co_consts if not inspect.iscode(each)]


def helpers_fingerprint(code: Sequence[Any]) -> str | None:
    """Returns a hash of the user's other modules that the code uses, or None if there are none.

    It complements `fingerprint`, which covers only the code's own module. Modules that are used
    indirectly count too, but installed libraries do not.
    """
    files = _helper_files(code)
    if not files:
        return None
    digests = sorted(hashlib.sha256(Path(file).read_bytes()).digest() for file in files)
    return _short_hash(b"".join(digests))


def _helper_files(code: Sequence[Any]) -> set[str]:
    """Follows the code's references, and returns the files of the other modules that they reach."""
    own_modules = {_module_name_of(each) for each in code}
    files = set()
    seen = set()
    pending = list(code)
    while pending:
        value = pending.pop()
        module = value if inspect.ismodule(value) else module_of(value)
        file = getattr(module, "__file__", None) or ""
        if id(value) in seen or module is None or file.startswith(_LIBRARY_FOLDERS):
            continue
        seen.add(id(value))
        if module.__name__ in own_modules:
            pending += _references_of(value)
        elif file.endswith(".py") and file not in files:
            files.add(file)
            pending += vars(module).values()
    return files


def _references_of(value: Any) -> list[Any]:
    """Returns what a function reads from outside itself, or what a class or an object holds."""
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        closure = inspect.getclosurevars(value)
        return [*closure.globals.values(), *closure.nonlocals.values()]
    if inspect.ismodule(value):
        return []
    return [type(value), *getattr(value, "__dict__", {}).values()]


def _short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_FINGERPRINT_LENGTH]


# Reporting errors.


def describe_error(error: BaseException, code: Sequence[Any]) -> str | None:
    """Returns the error on one line, after the last of the user's own lines that led to it.

    It returns None if none of `code` is the user's, or if the traceback has no line of theirs.
    """
    user_files = {getattr(module_of(each), "__file__", None) for each in code if is_user_code(each)}
    user_frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename in user_files or not frame.filename.startswith(_LIBRARY_FOLDERS)
    ]
    if not (user_frames and user_files):
        return None
    frame = user_frames[-1]
    place = f"{frame.filename}, line {frame.lineno}, in {frame.name}"
    if frame.line:
        place += f" (`{frame.line}`)"
    return f"{place}: {type(error).__name__}: {brief(error)}"
