"""Knowing our own files by their content, in folders from before there was a ledger."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sources import RUN_MARKER, holds_run
from prgf_tf.reports.saved_run import (
    ANSWERS,
    LOG,
    ORIGINALS,
    REPORT,
    RESULTS,
    SUMMARY,
    read_results,
)


def is_report(content: bytes) -> bool:
    head = content[:1000]
    return b"<title>Robustness report: " in head and b"default-src 'none'; img-src data:" in head


def json_object(content: bytes) -> dict[str, Any]:
    """The object that `content` holds, or an empty one."""
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(content), dict):
            return value
    return {}


def files_of_run(folder: Path) -> Iterator[str]:
    is_run = holds_run(folder)
    has_summary = {"format_version", "total_queries"} <= set(
        json_object(_content(folder / SUMMARY))
    )
    if not (is_run or has_summary):
        return
    yield from [RESULTS, LOG] + [RUN_MARKER] * is_run + [SUMMARY] * has_summary
    if _content(folder / ANSWERS).startswith(b"PK"):
        yield ANSWERS
    if is_report(_content(folder / REPORT)):
        yield REPORT
    for path in (folder / ORIGINALS).glob("?" * 16):
        yield f"{ORIGINALS}/{path.name}"
    stems = set()
    with contextlib.suppress(InputError, OSError):
        stems = {result.output for result in read_results(folder / RESULTS)}
    for array in folder.rglob("*.npy"):
        stem = array.relative_to(folder).as_posix().removesuffix(".npy")
        if stem in stems or _is_unrecorded_result(folder, stem):
            yield from (f"{stem}.png", f"{stem}.npy")


def _is_unrecorded_result(folder: Path, stem: str) -> bool:
    """A run that was killed before the result's line leaves an array and exactly its PNG."""
    try:
        array = np.load(folder / f"{stem}.npy", mmap_mode="r")
        return array.ndim == 3 and encode_png(array) == (folder / f"{stem}.png").read_bytes()
    except (OSError, ValueError, TypeError, AttributeError, EOFError):
        return False


def _content(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError:
        return b""
