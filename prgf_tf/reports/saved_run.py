"""Reading an output folder."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError, brief
from prgf_tf.reports.result import Result
from prgf_tf.reports.text import Lines, as_text, framed

PROFILE = "profile.json"
FORMAT_VERSION = 1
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
    return Run(read_results(folder / RESULTS), read_json(folder / SUMMARY), folder)
