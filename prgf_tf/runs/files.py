"""Writing files so that a crash leaves the old content or the new, never a part."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import RunError, brief

PARTIAL_SUFFIX = ".prgf-partial"


@contextlib.contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write to {folder}: {brief(error)}") from error


def write_atomically(path: Path, content: bytes | str, in_shared_folder: bool = False) -> None:
    """In a shared folder, another process may be writing another file at the same moment."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name * in_shared_folder + PARTIAL_SUFFIX)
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


def arrays_bytes(arrays: list[np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    return buffer.getvalue()
