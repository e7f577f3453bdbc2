"""Reading an output folder."""

import contextlib
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief
from prgf_tf.reports.earlier_formats import upgraded_attack
from prgf_tf.reports.result import Result
from prgf_tf.reports.text import Lines, as_text, framed

PROFILE = "profile.json"
FORMAT_VERSION = 2  # a folder of an earlier one is read, but never resumed
RESULTS, SUMMARY, LOG, REPORT = "results.jsonl", "summary.json", "logging", "report.html"
ORIGINALS = ".originals"  # the clean images of the report's gallery
GALLERY_SIZE = 12
ANSWERS = ".answers"  # the models' scores for a few images, by which they are recognised


@dataclass(frozen=True, repr=False)
class Run:
    """A finished attack: its `results` in the order of the images, and its `summary`.

    The summary is what `summary.json` holds. It prints as a table, and a notebook shows its chart.
    """

    results: list[Result]
    summary: dict[str, Any]
    folder: Path | None = None

    def lines(self) -> Lines:
        from prgf_tf.reports.description import figures_table

        title = "{method} against {model}, in {norm} with epsilon {epsilon:.4g}"
        return framed(title.format(**self.summary["settings"]), [figures_table(self)], self.summary)

    def __repr__(self) -> str:
        return as_text(self.lines())

    def _repr_html_(self) -> str:
        from prgf_tf.reports.report import render_report

        return render_report([self], "notebook")


def original_name(image: str) -> str:
    return f"{ORIGINALS}/{hashlib.sha256(image.encode(errors='surrogatepass')).hexdigest()[:16]}"


def read_json(path: Path) -> dict[str, Any]:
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


def is_report(content: bytes) -> bool:
    """Returns whether `content` is an HTML report of ours."""
    head = content[:1000]
    return b"<title>Robustness report: " in head and b"default-src 'none'; img-src data:" in head


def read_results(path: Path) -> list[Result]:
    """The complete lines. A last line without its end was cut off by a crash."""
    results = []
    for number, line in enumerate(path.read_bytes().split(b"\n")[:-1], 1):
        try:
            results.append(Result.from_record(json.loads(line)))
        except (ValueError, TypeError) as error:
            raise InputError(f"{path}, line {number} is damaged: {brief(error)}") from error
    return results


def read_run(folder: Path) -> Run:
    if not (folder / RESULTS).is_file():
        raise InputError(f"{folder} is not an output folder: it has no {RESULTS}")
    if not (folder / SUMMARY).is_file():
        raise InputError(f"{folder} holds an unfinished run; give its command again to finish it")
    results, summary = read_results(folder / RESULTS), read_json(folder / SUMMARY)
    if is_of_earlier_format(summary):
        summary = upgraded_attack(summary, results)
    return Run(results, summary, folder)
