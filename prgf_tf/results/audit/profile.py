"""What a profile found, and reading it from a folder."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import GROUPS, IMAGENET_C
from prgf_tf.core.threats.imagenet_c import SEVERITIES
from prgf_tf.results.audit.audit import Audit, read_audit
from prgf_tf.results.audit.description import describe_figures
from prgf_tf.results.audit.figures import describe_median
from prgf_tf.results.audit.gates import Gate
from prgf_tf.results.audit.job_summary import ci_files, tests_without_gate
from prgf_tf.results.audit.verdict import figure_name, gate_for, judge, rests_on_queries
from prgf_tf.results.blocks import Lines, Table
from prgf_tf.results.earlier_formats import upgraded_profile
from prgf_tf.results.saved_files import (
    FORMAT_VERSION,
    PROFILE,
    identity_in,
    is_of_earlier_format,
    json_object,
    read_json,
)
from prgf_tf.results.statistics import describe, share
from prgf_tf.results.summaries import AuditSummary, ProfileSummary
from prgf_tf.results.text import as_text
from prgf_tf.results.verdict import Condition, Verdict

NOT_BEGUN = "its audit has not begun"  # a reason in `not_measured`
_OF_EACH_AUDIT = (
    *("images", "finished", "reliable", "errors", "clean_accuracy", "median_smallest_epsilon"),
    *("median_smallest_epsilon_interval", "curve", "total_queries", "seconds"),
)
_OF_ONE_THREAT = {
    "norm",
    "epsilons",
    "attacks",
    "white_box",
    "black_box",
    "own_code",
    "transformation",
}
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
        has_accuracy = any(audit.has_accuracy for audit in self.audits.values())
        rows = []
        for threat, audit in self.audits.items():
            summary, largest = audit.summary, audit.summary["curve"][-1]
            figures = [describe(largest, "robust_accuracy")]
            if is_mixed and rests_on_queries(summary["settings"]):
                figures[0] += ", black-box"
            if has_accuracy:
                figures.insert(
                    0, describe(largest, "accuracy", False) if audit.has_accuracy else ""
                )
            median = describe_median(summary, is_brief=True)
            epsilon = audit.threat.name_epsilon(largest["epsilon"])
            rows.append(
                [
                    threat,
                    summary["images"],
                    median,
                    epsilon,
                    *figures,
                    describe_measurement(summary),
                ]
            )
        headers = [f"{'robust accuracy' if is_mixed else next(iter(names.values()))} there"]
        if has_accuracy:
            headers.insert(0, "accuracy")
        return Table(
            ["threat", "images", "half fall at", "largest ε", *headers, "measurement"], rows
        )

    def describe_imagenet_c(self) -> str | None:
        """Returns a sentence on the mean accuracy, if the profile has all of ImageNet-C."""
        if not (mean := self.summary["imagenet_c"]):
            return None
        return (
            f"Over ImageNet-C's 15 corruptions at 5 severities, the mean accuracy is "
            f"{describe(mean, 'mean_accuracy')}, on {mean['images']:,} images."
        )

    def lines(self) -> Lines:
        audits, missing = list(self.audits.values()), self.summary["not_measured"].items()
        meaning = describe_figures(audits) if any(each.has_accuracy for each in audits) else None
        return [
            self.table(),
            *filter(None, [self.describe_imagenet_c(), meaning]),
            *(f"Not measured: {name}, as {why}." for name, why in missing),
        ]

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
        "imagenet_c": _imagenet_c(audits),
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


def describe_measurement(summary: AuditSummary) -> str:
    """Returns whether the test worked, in words that cannot be read as praise of the model."""
    if not summary["reliable"]:
        return "IN DOUBT"
    if summary.get("outdated"):
        return "outdated"
    return "not checked" if summary["checked"] is False else "checked"


def _imagenet_c(audits: dict[str, Audit]) -> dict[str, Any] | None:
    """Returns the mean accuracy on the images that have every corruption at each severity."""
    corrupted = [audits.get(name) for name in GROUPS[IMAGENET_C]]
    shares: dict[str, list[float]] = defaultdict(list)
    for audit in filter(None, corrupted):
        for result in audit.readable if audit.settings["epsilons"] == list(SEVERITIES) else ():
            shares[result.image] += map(result.accuracy_at, SEVERITIES)
    whole = [each for each in shares.values() if len(each) == len(corrupted) * len(SEVERITIES)]
    if not whole:
        return None
    return {"images": len(whole), **share("mean_accuracy", sum(map(fmean, whole)), len(whole))}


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
    if is_of_earlier_format(summary):
        summary = upgraded_profile(summary)
    read = [read_audit(folder / Path(name).name) for name in summary["threats"]]
    audits = {audit.settings["norm"]: audit for audit in read}
    weights = identity_in(folder).get("model_weights")
    for path in filter(None, (audit.folder for audit in read)):
        if weights and identity_in(path).get("model_weights", weights) != weights:
            raise InputError(
                f"{path} holds an audit of another model than the rest of the profile; run the "
                "profile again with --overwrite"
            )
    # One of them may have been resumed by itself since.
    fresh = summarize_profile(audits, summary["not_measured"], Gate.recorded_in(summary))
    return Profile(audits, fresh, folder)
