"""Writing files so that a crash leaves the old content or the new, never a part."""

import contextlib
import io
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError, RunError, brief

PARTIAL_SUFFIX = ".prgf-partial"


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {brief(error)}") from error


def write_atomically(path: Path, content: bytes | str, in_shared_folder: bool = False) -> None:
    """Replaces the file in one step. In a shared folder, other processes may be writing too."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + PARTIAL_SUFFIX if in_shared_folder else PARTIAL_SUFFIX)
    try:
        partial.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def json_text(value: Any) -> str:
    return json.dumps(value, indent=2) + "\n"


def array_bytes(array: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def arrays_bytes(*arrays: np.ndarray, **named: Any) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, *arrays, **named)
    return buffer.getvalue()


def refuse_foreign_file(path: Path, flag: str, is_ours: Callable[[bytes], bool]) -> None:
    """Raises an error if writing `path` would replace a file that is not ours, and not empty."""
    if not os.path.lexists(path):
        return
    if not os.path.isfile(path) or ((content := path.read_bytes()) and not is_ours(content)):
        raise InputError(
            f"{path} would be replaced, and prgf_tf did not write it. "
            f"Move it, or choose another file with {flag}"
        )
