"""What a profile found, and reading it from a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.audits.figures import describe_median
from prgf_tf.audits.gates import Gate, failures
from prgf_tf.audits.outcome import Audit, read_audit
from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import saved_threat
from prgf_tf.reports.saved_run import FORMAT_VERSION, PROFILE, read_json
from prgf_tf.reports.statistics import describe
from prgf_tf.reports.text import Lines, Table, as_text
from prgf_tf.runs.recognition import json_object

_OF_EACH_AUDIT = (
    *("images", "finished", "reliable", "errors", "clean_accuracy", "median_smallest_epsilon"),
    *("median_smallest_epsilon_interval", "curve", "total_queries", "seconds"),
)
_TOTALS = "errors", "total_queries", "seconds"
_OF_ONE_THREAT = {"norm", "epsilons", "attacks", "white_box", "black_box", "own_code"}
_SHOWN_ELSEWHERE = "unfinished", "grid_only"  # notes that the table and each section make


@dataclass(frozen=True, repr=False)
class Profile:
    """The `audits` by their threats' names, and the `summary`, which is what `profile.json` holds.

    It prints as a table.
    """

    audits: dict[str, Audit]
    summary: dict[str, Any]
    folder: Path | None = None

    def table(self) -> Table:
        rows = []
        for name, audit in self.audits.items():
            summary, largest = audit.summary, audit.summary["curve"][-1]
            epsilon = saved_threat(summary["settings"]).name_epsilon(largest["epsilon"])
            figures = (
                describe_median(summary, is_brief=True),
                epsilon,
                describe(largest, "robust_accuracy"),
            )
            rows.append([name, summary["images"], *figures, "yes" if summary["reliable"] else "NO"])
        headers = "half fall at", "largest ε", "robust accuracy there", "reliable"
        return Table(["threat", "images", *headers], rows)

    def lines(self) -> Lines:
        missing = self.summary["not_measured"].items()
        return [self.table(), *(f"Not measured: {name}, as {why}." for name, why in missing)]

    def __repr__(self) -> str:
        warnings = [f"Warning: {message}" for message in self.summary["warnings"]]
        title = f"Robustness profile of {self.summary['settings']['model']}"
        return as_text([title, *self.lines(), *warnings])

    def reasons_to_block(
        self, min_robust_accuracy: Any = None, min_class_accuracy: Any = None
    ) -> list[str]:
        """As for an `Audit`. A key may begin with a threat, as in `{"patch:5": 0.4}`."""
        gate = Gate.of(min_robust_accuracy, min_class_accuracy)
        settings = (audit.summary["settings"] for audit in self.audits.values())
        gate.require_rungs([(saved_threat(each), each["epsilons"]) for each in settings])
        return self.failures_at(gate)

    def failures_at(self, gate: Gate) -> list[str]:
        reasons = [f"{name} was not measured" for name in self.summary["not_measured"]]
        for name, audit in self.audits.items():
            reasons += [f"{name}: {each}" for each in failures(gate.conditions(audit.summary))]
        return reasons


def summarize_profile(audits: dict[str, Audit], not_measured: dict[str, str]) -> dict[str, Any]:
    summaries = {name: audit.summary for name, audit in audits.items()}
    first = next(iter(summaries.values()))
    return {
        "format_version": FORMAT_VERSION,
        **{key: all(s[key] for s in summaries.values()) for key in ("finished", "reliable")},
        "threats": {name: {k: s.get(k) for k in _OF_EACH_AUDIT} for name, s in summaries.items()},
        "not_measured": not_measured,
        **{key: sum(s[key] for s in summaries.values()) for key in _TOTALS},
        "warnings": _warnings(summaries),
        "settings": {k: v for k, v in first["settings"].items() if k not in _OF_ONE_THREAT},
        **{key: first[key] for key in ("command", "versions")},
    }


def _warnings(summaries: dict[str, dict[str, Any]]) -> list[str]:
    """Each stands once, with its threats unless it is of all."""
    threats: dict[str, list[str]] = {}
    for name, summary in summaries.items():
        for check, text in zip(summary["checks"], summary["warnings"], strict=True):
            if check["undermines"] or check["name"] not in _SHOWN_ELSEWHERE:
                threats.setdefault(text, []).append(name)
    return [
        text if len(names) == len(summaries) else f"for {', '.join(names)}: {text}"
        for text, names in threats.items()
    ]


def holds_profile(folder: Path) -> bool:
    is_file = (folder / PROFILE).is_file()
    return is_file and "not_measured" in json_object((folder / PROFILE).read_bytes())


def read_profile(folder: Path) -> Profile:
    summary = read_json(folder / PROFILE)
    if not (isinstance(summary.get("threats"), dict) and summary["threats"]):
        raise InputError(f"{folder / PROFILE} is damaged: it has no `threats`")
    audits = {name: read_audit(folder / Path(name).name) for name in summary["threats"]}
    # One of them may have been resumed by itself since.
    fresh = summarize_profile(audits, summary["not_measured"])
    return Profile(audits, fresh, folder)
