"""Defines the error that all the checks raise, and which paths a model file may read."""

import os
from pathlib import Path

from prgf_tf.core.errors import InputError


def unsafe_file_error(reason: str) -> InputError:
    """Returns the error for a file that is only loaded with `--unsafe_load`."""
    return InputError(f"{reason}. If you trust the file, add --unsafe_load")


def is_in_model_folder(path: Path, model_file: Path) -> bool:
    """Returns whether `path`, with its links followed, is within the model file's folder.

    In a cache such as Hugging Face's, each file is a link into one store. So where the model file
    is a link itself, the folder that it leads to counts too.
    """
    real_path = Path(os.path.realpath(path))
    if real_path.is_relative_to(model_file.parent.resolve()):
        return True
    return real_path.parent == model_file.resolve().parent


def require_in_model_folder(path: Path, model_file: Path) -> None:
    """Raises `InputError` unless `path` is a valid path within the model file's folder."""
    # A library written in C would read only the part of the path before a null character.
    if "\0" in str(path):
        raise unsafe_file_error(f"it would read {str(path)!r}, which is no valid path")
    if not is_in_model_folder(path, model_file):
        raise unsafe_file_error(
            f"it would read {os.path.realpath(path)!r}, which is outside its folder"
        )
