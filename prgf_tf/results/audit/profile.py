"""Defines `Profile`, which gathers one model's audits under several threats.

It also makes the summary in `profile.json`, and reads a profile from its folder, where each audit
has a subfolder of its own.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.threats import GROUPS, IMAGENET_C
from prgf_tf.core.threats.imagenet_c import SEVERITIES
from prgf_tf.results.audit.audit import Audit, read_audit
from prgf_tf.results.audit.ci_files import ci_files, tests_without_gate
from prgf_tf.results.audit.description import describe_median, explain_figures
from prgf_tf.results.audit.gates import Gate
from prgf_tf.results.audit.records import ROUTINE_NOTES, is_black_box_only
from prgf_tf.results.audit.verdict import gate_for, judge_audits
from prgf_tf.results.blocks import Table, TextBlocks, optional_paragraphs
from prgf_tf.results.earlier_formats import upgrade_profile
from prgf_tf.results.rendering import as_text
from prgf_tf.results.saved_files import (
    FORMAT_VERSION,
    PROFILE,
    identity_in,
    is_of_earlier_format,
    json_object,
    read_json,
)
from prgf_tf.results.statistics import describe_figure, share_figure
from prgf_tf.results.summaries import AuditSummary, ProfileSummary
from prgf_tf.results.verdict import Condition, Verdict

# This is the reason in `not_measured` for a threat that is still waiting for its turn.
NOT_BEGUN = "its audit has not begun"

# A profile's summary repeats these keys of each audit's, under `threats`.
_REPEATED_KEYS = (
    "images",
    "finished",
    "reliable",
    "errors",
    "clean_accuracy",
    "median_smallest_epsilon",
    "median_smallest_epsilon_interval",
    "curve",
    "total_queries",
    "seconds",
)
# These settings may differ from threat to threat, so a profile's settings leave them out.
_THREAT_SETTINGS = {
    "norm",
    "epsilons",
    "attacks",
    "white_box",
    "black_box",
    "own_code",
    "transformation",
}


@dataclass(frozen=True, repr=False)
class Profile:
    """Holds one model's audits under several threats, as `audit` returns them for `threats`.

    It prints as a table with a row for each threat.

    Attributes:
        audits: The `Audit` of each threat, by the threat's name.
        summary: The dict that `profile.json` holds.
        folder: The output folder, or None if the profile had none.
    """

    audits: dict[str, Audit]
    summary: ProfileSummary
    folder: Path | None = None

    def reasons_to_block(
        self,
        min_robust_accuracy: Any = None,
        min_class_accuracy: Any = None,
        *,
        min_black_box_accuracy: Any = None,
        min_clean_accuracy: Any = None,
    ) -> list[str]:
        """Judges all audits by minimum accuracies, or without any by those that they were run with.

        A minimum is a share, which applies to every threat at its largest ε, or a dict of shares.
        A key is an ε, a threat, or both, as in `{"patch:5": 0.4}`.

        Args:
            min_robust_accuracy: The minimum after all attacks. It needs a white-box attack, unless
                the threat is an everyday change.
            min_class_accuracy: The same, for each class or tag by itself.
            min_black_box_accuracy: The minimum after the black-box attacks alone.
            min_clean_accuracy: The minimum on the unchanged images, as a single share.

        Returns:
            The reasons why the gate is not passed. The list is empty if it is.
        """
        gate = gate_for(
            self.audits,
            min_robust_accuracy=min_robust_accuracy,
            min_class_accuracy=min_class_accuracy,
            min_black_box_accuracy=min_black_box_accuracy,
            min_clean_accuracy=min_clean_accuracy,
        )
        if not gate:
            gate = Gate.recorded_in(self.summary)
        return judge_audits(gate, self.audits, self.summary["not_measured"]).reasons_to_block

    @property
    def verdict(self) -> Verdict | None:
        """Gives the verdict of the gate that the profile was run with, or None if it had none."""
        gate = Gate.recorded_in(self.summary)
        return judge_audits(gate, self.audits, self.summary["not_measured"]) if gate else None

    @property
    def title(self) -> str:
        return f"Robustness profile of {self.summary['settings']['model']}"

    @property
    def has_plain_accuracy(self) -> bool:
        """Tells whether any audit has the accuracy at exactly each ε of an everyday change."""
        return any(audit.has_plain_accuracy for audit in self.audits.values())

    @property
    def is_black_box_only(self) -> bool:
        """Tells whether the main figure of every audit is only a black-box accuracy."""
        return all(is_black_box_only(audit.settings) for audit in self.audits.values())

    @property
    def accuracy_name(self) -> str:
        """Gives the header of a table's column with the main figure of each audit."""
        return "black-box accuracy" if self.is_black_box_only else "robust accuracy"

    def __repr__(self) -> str:
        blocks = [self.title, *self.lines()]
        blocks += [f"Warning: {message}" for message in self.summary["warnings"]]
        verdict = self.verdict
        if verdict:
            blocks.append(str(verdict))
        return as_text(blocks)

    def lines(self) -> TextBlocks:
        """Returns the table of threats, what its figures mean, and what was not measured."""
        blocks: TextBlocks = [self.table(), *optional_paragraphs(self.describe_imagenet_c())]
        if self.has_plain_accuracy:
            blocks.append(explain_figures(list(self.audits.values())))
        for threat, reason in self.summary["not_measured"].items():
            blocks.append(f"Not measured: {threat}, as {reason}.")
        return blocks

    def table(self) -> Table:
        """Returns a row for each threat: its median smallest ε and its figures at the largest ε."""
        headers = ["threat", "images", "half fall at", "largest ε"]
        if self.has_plain_accuracy:
            headers.append("accuracy")
        headers += [f"{self.accuracy_name} there", "measurement"]
        return Table(headers, [self._row(threat, audit) for threat, audit in self.audits.items()])

    def _row(self, threat: str, audit: Audit) -> list[object]:
        largest = audit.summary["curve"][-1]
        row: list[object] = [
            threat,
            audit.summary["images"],
            describe_median(audit.summary, is_brief=True),
            audit.threat.name_epsilon(largest["epsilon"]),
        ]
        if audit.has_plain_accuracy:
            row.append(describe_figure(largest, "accuracy", interval=False))
        elif self.has_plain_accuracy:
            row.append("")
        robust_accuracy = describe_figure(largest, "robust_accuracy")
        if is_black_box_only(audit.settings) and not self.is_black_box_only:
            robust_accuracy += ", black-box"
        return [*row, robust_accuracy, describe_measurement(audit.summary)]

    def describe_imagenet_c(self) -> str | None:
        """Returns a sentence on the mean accuracy, if the profile has all of ImageNet-C."""
        figures = self.summary["imagenet_c"]
        if not figures:
            return None
        return (
            "Over ImageNet-C's 15 corruptions at 5 severities, the mean accuracy is "
            f"{describe_figure(figures, 'mean_accuracy')}, on {figures['images']:,} images."
        )


def describe_measurement(summary: AuditSummary) -> str:
    """Returns whether an audit itself worked, in words that cannot be read as praise of a model."""
    if not summary["reliable"]:
        return "IN DOUBT"
    if summary.get("outdated"):
        return "outdated"
    return "not checked" if summary["checked"] is False else "checked"


def profile_ci_files(profile: Profile) -> dict[str, str | bytes]:
    """Returns the content of the profile's `summary.md` and `junit.xml`, by file name."""
    warnings = profile.summary["warnings"]
    verdict = profile.verdict
    if verdict:
        return ci_files(profile.title, profile.lines(), warnings, verdict)
    tests = tests_without_gate(profile.audits)
    for threat, reason in profile.summary["not_measured"].items():
        tests[threat] = [Condition("it is measured", failure=reason)]
    return ci_files(profile.title, profile.lines(), warnings, tests)


# The summary


def summarize_profile(
    audits: dict[str, Audit], not_measured: dict[str, str], gate: Gate
) -> ProfileSummary:
    """Returns the content of `profile.json`.

    Args:
        audits: The audit of each threat, by the threat's name. There must be at least one.
        not_measured: The reason for each threat that was asked for and has no audit.
        gate: The gate that the profile is run with.
    """
    summaries = [audit.summary for audit in audits.values()]
    first = summaries[0]
    have_all_begun = NOT_BEGUN not in not_measured.values()
    settings = {
        name: value for name, value in first["settings"].items() if name not in _THREAT_SETTINGS
    }
    return {
        "format_version": FORMAT_VERSION,
        "finished": have_all_begun and all(summary["finished"] for summary in summaries),
        "reliable": all(summary["reliable"] for summary in summaries),
        "threats": {threat: _main_figures(audit.summary) for threat, audit in audits.items()},
        "not_measured": not_measured,
        "imagenet_c": _imagenet_c_figures(audits),
        "errors": sum(summary["errors"] for summary in summaries),
        "total_queries": sum(summary["total_queries"] for summary in summaries),
        "seconds": sum(summary["seconds"] for summary in summaries),
        "warnings": _merge_warnings(audits),
        "gate": gate.as_record(),
        "settings": settings,
        "command": first["command"],
        "versions": first["versions"],
    }


def _main_figures(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {key: summary[key] for key in _REPEATED_KEYS}


def _imagenet_c_figures(audits: dict[str, Audit]) -> dict[str, Any] | None:
    """Returns the mean accuracy on the images that have every corruption at every severity."""
    corruptions = GROUPS[IMAGENET_C]
    shares_by_image: dict[str, list[float]] = defaultdict(list)
    for corruption in corruptions:
        audit = audits.get(corruption)
        if audit is None or audit.settings["epsilons"] != list(SEVERITIES):
            return None
        for result in audit.readable:
            shares_by_image[result.image] += map(result.accuracy_at, SEVERITIES)

    # Under a time limit, some corruptions may have reached fewer images than others.
    full_count = len(corruptions) * len(SEVERITIES)
    means = [fmean(shares) for shares in shares_by_image.values() if len(shares) == full_count]
    if not means:
        return None
    return {"images": len(means), **share_figure("mean_accuracy", sum(means), len(means))}


def _merge_warnings(audits: dict[str, Audit]) -> list[str]:
    """Returns each warning of the audits once, after its threats unless all of them have it."""
    threats_by_warning: dict[str, list[str]] = defaultdict(list)
    for threat, audit in audits.items():
        for check, warning in zip(audit.summary["checks"], audit.summary["warnings"], strict=True):
            if check["undermines"] or check["name"] not in ROUTINE_NOTES:
                threats_by_warning[warning].append(threat)
    return [
        warning if len(threats) == len(audits) else f"for {', '.join(threats)}: {warning}"
        for warning, threats in threats_by_warning.items()
    ]


# Reading a folder


def holds_profile(folder: Path) -> bool:
    """Returns whether the folder has a `profile.json` of ours, and not just one of that name."""
    path = folder / PROFILE
    return path.is_file() and "not_measured" in json_object(path.read_bytes())


def read_profile(folder: Path) -> Profile:
    """Returns the profile that the folder holds, with the keys of today's format."""
    saved = read_json(folder / PROFILE)
    if not (isinstance(saved.get("threats"), dict) and saved["threats"]):
        raise InputError(f"{folder / PROFILE} is damaged: it has no `threats`")
    if is_of_earlier_format(saved):
        saved = upgrade_profile(saved)

    # Only a name's last part is used, so that a name with slashes cannot point somewhere else.
    audit_folders = [folder / Path(threat).name for threat in saved["threats"]]
    audits = {audit.settings["norm"]: audit for audit in map(read_audit, audit_folders)}
    _refuse_other_models(folder, audit_folders)
    # An audit may since have been resumed by itself, so the summary is made again.
    summary = summarize_profile(audits, saved["not_measured"], Gate.recorded_in(saved))
    return Profile(audits, summary, folder)


def _refuse_other_models(folder: Path, audit_folders: list[Path]) -> None:
    """Raises an `InputError` if an audit's folder records other weights than the profile's."""
    weights = identity_in(folder).get("model_weights")
    if not weights:
        return
    for path in audit_folders:
        if identity_in(path).get("model_weights", weights) != weights:
            raise InputError(
                f"{path} holds an audit of another model than the rest of the profile; run the "
                "profile again with --overwrite"
            )
