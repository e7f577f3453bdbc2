"""The refusal of a file that needs `--unsafe_load`, and which paths a model may read without it."""

import os
from pathlib import Path

from prgf_tf.core.errors import InputError


def unsafe(reason: str) -> InputError:
    return InputError(f"{reason}. If you trust the file, add --unsafe_load")


def is_beside(path: Path, model_file: Path) -> bool:
    """Returns whether `path`, with its links followed, is within the model file's folder.

    In a cache such as Hugging Face's, each file is a link into one store. So where the model file
    is a link itself, the folder that it leads to counts too.
    """
    real = Path(os.path.realpath(path))
    if real.is_relative_to(model_file.parent.resolve()):
        return True
    return real.parent == model_file.resolve().parent


def require_beside(path: Path, model_file: Path) -> None:
    if "\0" in str(path):  # a library in C would read only the part before it
        raise unsafe(f"it would read {str(path)!r}, which is no valid path")
    if not is_beside(path, model_file):
        raise unsafe(f"it would read {os.path.realpath(path)!r}, which is outside its folder")
