"""Writes output files safely, so that a crash leaves the old content or the new, and never a part.

It also turns JSON and arrays into the content of such files.
"""

import contextlib
import io
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, RunError, brief

# The name of a file ends with this while the file is being written.
PARTIAL_SUFFIX = ".prgf-partial"


def write_atomically(path: Path, content: bytes | str, in_shared_folder: bool = False) -> None:
    """Writes the content to a temporary file, which then replaces `path` in one step.

    Normally the files of a folder all use the same temporary name. In a shared folder, other
    processes may be writing too, so there the temporary name includes the file's own.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary_name = path.name + PARTIAL_SUFFIX if in_shared_folder else PARTIAL_SUFFIX
    temporary = path.with_name(temporary_name)
    if isinstance(content, str):
        content = content.encode(errors="replace")
    try:
        temporary.write_bytes(content)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """Turns an `OSError` within the block into a `RunError` that names the folder."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {brief(error)}") from error


def refuse_foreign_file(path: Path, flag: str, is_ours: Callable[[bytes], bool]) -> None:
    """Raises `InputError` if writing `path` would replace something that prgf_tf did not write.

    An empty file may be replaced. `is_ours` judges the content of any other file, and `flag` is the
    option by which the user can choose another path.
    """
    if not os.path.lexists(path):
        return
    if os.path.isfile(path):
        content = path.read_bytes()
        if not content or is_ours(content):
            return
    raise InputError(
        f"{path} would be replaced, and prgf_tf did not write it. "
        f"Move it, or choose another file with {flag}"
    )


def json_text(value: Any) -> str:
    """Returns the content of an indented `.json` file."""
    return json.dumps(value, indent=2) + "\n"


def array_bytes(array: np.ndarray) -> bytes:
    """Returns the content of a `.npy` file that holds one array."""
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def arrays_bytes(*arrays: np.ndarray, **named: Any) -> bytes:
    """Returns the content of a `.npz` file that holds several arrays."""
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, **named)
    return buffer.getvalue()
