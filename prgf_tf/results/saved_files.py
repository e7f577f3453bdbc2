"""The names of the files in an output folder, and how to read those that all kinds share."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.results.result import Result

FORMAT_VERSION = 2  # a folder of an earlier one is read, but never resumed
RESULTS, SUMMARY, LOG, REPORT = "results.jsonl", "summary.json", "logging", "report.html"
AUDIT, AUDITED_IMAGES = "audit.json", "images.jsonl"
PROFILE, HARDENING = "profile.json", "hardening.json"
SUMMARIES = SUMMARY, AUDIT, PROFILE, HARDENING  # each vouches for the other files of its folder
ORIGINALS = ".originals"  # the clean images of the report's gallery
GALLERY_SIZE = 12
ANSWERS = ".answers"  # the models' scores for a few images, by which they are recognised


def original_name(image: str) -> str:
    """Returns the name under which a folder keeps a clean image for its report."""
    return f"{ORIGINALS}/{hashlib.sha256(image.encode(errors='surrogatepass')).hexdigest()[:16]}"


def strength_name(epsilon: float) -> str:
    """Returns the name under which an audit keeps its report's picture of a change of that size."""
    return f"{ORIGINALS}/strength-{epsilon:.6g}"


def read_json(path: Path) -> Any:
    """Returns the content of one of our JSON files. It refuses that of a later release."""
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {brief(error)}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; upgrade prgf_tf to read it")
    return content


def is_of_earlier_format(content: dict[str, Any]) -> bool:
    """Returns whether an earlier release wrote what `read_json` has read."""
    return int(content["format_version"]) < FORMAT_VERSION


def json_object(content: bytes) -> dict[str, Any]:
    """Returns the JSON object that `content` holds, or else an empty one."""
    with contextlib.suppress(ValueError):
        if isinstance(value := json.loads(content), dict):
            return value
    return {}


def identity_in(folder: Path) -> dict[str, Any]:
    """Returns what a folder records of its run, which is nothing where it is none of ours."""
    marker = folder / RUN_MARKER
    identity = json_object(marker.read_bytes()).get("identity") if marker.is_file() else None
    return identity if isinstance(identity, dict) else {}


def is_report(content: bytes) -> bool:
    """Returns whether `content` is an HTML report of ours."""
    head = content[:1000]
    return b"<title>Robustness report: " in head and b"default-src 'none'; img-src data:" in head


def read_results(path: Path) -> list[Result]:
    """Returns a result for each complete line. A crash may have cut the last line off."""
    results = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        try:
            results.append(Result.from_record(json.loads(line)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}, line {number} is damaged: {brief(error)}") from error
    return results
