"""The user's own Keras layers, from the modules that a flag or a card names."""

import inspect
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.core.user_code import import_module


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
