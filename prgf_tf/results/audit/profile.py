"""What a profile found, and reading it from a folder."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.audit import Audit, read_audit
from prgf_tf.results.audit.figures import describe_median
from prgf_tf.results.audit.gates import Gate
from prgf_tf.results.audit.job_summary import ci_files, tests_without_gate
from prgf_tf.results.audit.verdict import figure_name, gate_for, judge, rests_on_queries
from prgf_tf.results.blocks import Lines, Table
from prgf_tf.results.saved_files import FORMAT_VERSION, PROFILE, json_object, read_json
from prgf_tf.results.statistics import describe
from prgf_tf.results.summaries import AuditSummary, ProfileSummary
from prgf_tf.results.text import as_text
from prgf_tf.results.verdict import Condition, Verdict

NOT_BEGUN = "its audit has not begun"  # a reason in `not_measured`
_OF_EACH_AUDIT = (
    *("images", "finished", "reliable", "errors", "clean_accuracy", "median_smallest_epsilon"),
    *("median_smallest_epsilon_interval", "curve", "total_queries", "seconds"),
)
_OF_ONE_THREAT = {"norm", "epsilons", "attacks", "white_box", "black_box", "own_code"}
_SHOWN_ELSEWHERE = "unfinished", "grid_only"  # notes that the table and each section make


@dataclass(frozen=True, repr=False)
class Profile:
    """The `audits` by their threats' names, and the `summary`, which is what `profile.json` holds.

    It prints as a table.
    """

    audits: dict[str, Audit]
    summary: ProfileSummary
    folder: Path | None = None

    @property
    def title(self) -> str:
        return f"Robustness profile of {self.summary['settings']['model']}"

    def table(self) -> Table:
        names = {threat: figure_name(each.settings) for threat, each in self.audits.items()}
        is_mixed = len(set(names.values())) > 1
        rows = []
        for threat, audit in self.audits.items():
            summary, largest = audit.summary, audit.summary["curve"][-1]
            epsilon = saved_threat(summary["settings"]).name_epsilon(largest["epsilon"])
            accuracy = describe(largest, "robust_accuracy")
            if is_mixed and rests_on_queries(summary["settings"]):
                accuracy += ", black-box"
            median = describe_median(summary, is_brief=True)
            rows.append(
                [threat, summary["images"], median, epsilon, accuracy, _reliability(summary)]
            )
        figure = "accuracy" if is_mixed else next(iter(names.values()))
        headers = "half fall at", "largest ε", f"{figure} there", "reliable"
        return Table(["threat", "images", *headers], rows)

    def lines(self) -> Lines:
        missing = self.summary["not_measured"].items()
        return [self.table(), *(f"Not measured: {name}, as {why}." for name, why in missing)]

    def __repr__(self) -> str:
        warnings = [f"Warning: {message}" for message in self.summary["warnings"]]
        verdict = [str(self.verdict)] if self.verdict else []
        return as_text([self.title, *self.lines(), *warnings, *verdict])

    def reasons_to_block(
        self,
        min_robust_accuracy: Any = None,
        min_class_accuracy: Any = None,
        *,
        min_black_box_accuracy: Any = None,
        min_clean_accuracy: Any = None,
    ) -> list[str]:
        """Returns what the method of an `Audit` does, for all threats.

        A key may begin with a threat, as in `{"patch:5": 0.4}`.
        """
        gate = gate_for(
            self.audits,
            min_robust_accuracy=min_robust_accuracy,
            min_class_accuracy=min_class_accuracy,
            min_black_box_accuracy=min_black_box_accuracy,
            min_clean_accuracy=min_clean_accuracy,
        )
        gate = gate or Gate.recorded_in(self.summary)
        return judge(gate, self.audits, self.summary["not_measured"]).reasons_to_block

    @property
    def verdict(self) -> Verdict | None:
        """That of the gate that the profile was run with, if it had one."""
        gate = Gate.recorded_in(self.summary)
        return judge(gate, self.audits, self.summary["not_measured"]) if gate else None


def summarize_profile(
    audits: dict[str, Audit], not_measured: dict[str, str], gate: Gate
) -> ProfileSummary:
    summaries: dict[str, Any] = {name: audit.summary for name, audit in audits.items()}
    first = next(iter(summaries.values()))
    have_all_begun = NOT_BEGUN not in not_measured.values()
    return {
        "format_version": FORMAT_VERSION,
        "finished": have_all_begun and all(s["finished"] for s in summaries.values()),
        "reliable": all(s["reliable"] for s in summaries.values()),
        "threats": {name: {k: s[k] for k in _OF_EACH_AUDIT} for name, s in summaries.items()},
        "not_measured": not_measured,
        "errors": sum(s["errors"] for s in summaries.values()),
        "total_queries": sum(s["total_queries"] for s in summaries.values()),
        "seconds": sum(s["seconds"] for s in summaries.values()),
        "warnings": _warnings(summaries),
        "gate": gate.as_record(),
        "settings": {k: v for k, v in first["settings"].items() if k not in _OF_ONE_THREAT},
        "command": first["command"],
        "versions": first["versions"],
    }


def profile_ci_files(profile: Profile) -> dict[str, str | bytes]:
    tests = tests_without_gate(profile.audits)
    for threat, reason in profile.summary["not_measured"].items():
        tests[threat] = [Condition("it is measured", reason)]
    warnings = profile.summary["warnings"]
    return ci_files(profile.title, profile.lines(), warnings, profile.verdict or tests)


def _reliability(summary: AuditSummary) -> str:
    if not summary["reliable"]:
        return "NO"
    return "not checked" if summary["checked"] is False else "yes"


def _warnings(summaries: dict[str, AuditSummary]) -> list[str]:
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
    fresh = summarize_profile(audits, summary["not_measured"], Gate.recorded_in(summary))
    return Profile(audits, fresh, folder)
