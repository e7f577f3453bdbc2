"""Names the files of an output folder, and reads those that all kinds of run have in common."""

import hashlib
import json
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.results.result import Result

# Every JSON file records this. A folder of an earlier version can be read, but is never resumed.
FORMAT_VERSION = 2

RESULTS = "results.jsonl"  # an attack's `Result` for each image
SUMMARY = "summary.json"  # an attack's summary
LOG = "logging"  # an attack's text log, in the format of the PRGF paper's program
AUDITED_IMAGES = "images.jsonl"  # an audit's `AuditedImage` for each image
AUDIT = "audit.json"  # an audit's summary
PROFILE = "profile.json"  # a profile's summary
HARDENING = "hardening.json"  # a hardening's summary
REPORT = "report.html"
ORIGINALS = ".originals"  # the folder of the pictures that only a report needs
ANSWERS = ".answers"  # the models' scores for a few images, by which a resumed run recognises them

# Where one of these is present, the other files of its folder are valid.
SUMMARIES = (SUMMARY, AUDIT, PROFILE, HARDENING)

# An attack's report shows at most so many examples, so its folder keeps no more clean images.
GALLERY_SIZE = 12

_HASH_DIGITS = 16  # So many hexadecimal digits name a clean image's file.
_REPORT_HEAD_BYTES = 1000  # A report's title and security policy lie within so many bytes.


def original_name(image: str) -> str:
    """Returns the path within an output folder at which a clean image is kept for the report."""
    digest = hashlib.sha256(image.encode(errors="surrogatepass")).hexdigest()
    return f"{ORIGINALS}/{digest[:_HASH_DIGITS]}"


def strength_name(epsilon: float) -> str:
    """Returns the path within an audit's folder of the picture that shows a change of size ε."""
    return f"{ORIGINALS}/strength-{epsilon:.6g}"


def read_json(path: Path) -> Any:
    """Returns the content of one of our JSON files.

    Raises:
        InputError: The file is unreadable or damaged, or a later release wrote it.
    """
    try:
        content = json.loads(path.read_bytes())
        version = int(content["format_version"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} cannot be read: {brief(error)}") from error
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}; upgrade prgf_tf to read it")
    return content


def is_of_earlier_format(content: dict[str, Any]) -> bool:
    """Returns whether the content that `read_json` gave has an earlier format than today's."""
    return int(content["format_version"]) < FORMAT_VERSION


def json_object(content: bytes) -> dict[str, Any]:
    """Returns the JSON object that `content` holds, or an empty one if it holds anything else."""
    try:
        value = json.loads(content)
    except ValueError:
        return {}
    return value if isinstance(value, dict) else {}


def identity_in(folder: Path) -> dict[str, Any]:
    """Returns what an output folder records of its model, images and method.

    The result is empty for a folder that is not one of ours.
    """
    marker = folder / RUN_MARKER
    if not marker.is_file():
        return {}
    identity = json_object(marker.read_bytes()).get("identity")
    return identity if isinstance(identity, dict) else {}


def is_report(content: bytes) -> bool:
    """Returns whether `content` is one of our HTML reports, which a new one may replace."""
    head = content[:_REPORT_HEAD_BYTES]
    return b"<title>Robustness report: " in head and b"default-src 'none'; img-src data:" in head


def read_results(path: Path) -> list[Result]:
    """Returns the results in a `results.jsonl`, without a last line that a crash has cut off."""
    *complete_lines, _unterminated = path.read_bytes().split(b"\n")
    results = []
    for number, line in enumerate(complete_lines, start=1):
        try:
            results.append(Result.from_record(json.loads(line)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}, line {number} is damaged: {brief(error)}") from error
    return results
