"""The user's own Python modules, which a flag or a card names."""

import importlib
import inspect
import sys
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from prgf_tf.core.errors import InputError, brief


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


def custom_objects(names: Sequence[str], folders: Sequence[Path]) -> dict[str, Any]:
    """Their layers, and their own functions. A model file may not call what they merely import."""
    found = {}
    for module in (import_module(name, folders) for name in names):
        for name, value in vars(module).items():
            is_own = inspect.isfunction(value) and value.__module__ == module.__name__
            is_layer = inspect.isclass(value) and hasattr(value, "from_config")
            # Keras 3's and Keras 2's own layers must not stand in for each other.
            if is_own or (is_layer and not value.__module__.startswith(("keras.", "tf_keras."))):
                found[name] = value
    return found
