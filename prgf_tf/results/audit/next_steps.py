"""Advises the reader of an audit's report on what to do next, with a command that runs.

The advice is to finish the audit, mend it, harden the model, set a gate, or compare the next
release. Each command is the user's own with other flags, or a Python call where there was none.
"""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.core.command_line import command_with, value_in
from prgf_tf.core.threats import THREATS
from prgf_tf.results.audit.description import threat_title
from prgf_tf.results.audit.gates import (
    MIN_BLACK_BOX_ACCURACY,
    MIN_CLEAN_ACCURACY,
    MIN_ROBUST_ACCURACY,
)
from prgf_tf.results.audit.records import AuditResults, is_black_box_only
from prgf_tf.results.audit.strengths import halving_point
from prgf_tf.results.audit.weakest import weakest_audit
from prgf_tf.results.blocks import Block, Command
from prgf_tf.results.saved_files import is_of_earlier_format
from prgf_tf.results.verdict import Condition, Verdict

# A suggested command never repeats the flags on the folder, and those on the checks only to resume.
_FOLDER_FLAGS = ("output_dir", "overwrite")
_CHECK_FLAGS = ("nochecks", "checks")

# These are arguments of `prgf_tf.audit`.
_POSITIONAL_ARGUMENTS = ("model", "images")
_SHARED_WITH_HARDEN = (*_POSITIONAL_ARGUMENTS, "labels", "first_label", "options")

# This keeps a whole percentage, such as 0.29, from being rounded down to the one below it.
_ROUNDING_TOLERANCE = 1e-9


def next_steps(
    audits: Sequence[AuditResults], verdict: Verdict | None, is_finished: bool
) -> list[Block]:
    """Returns the advice for one audit, or for those of a profile, as sentences and commands.

    The first case that applies decides. `verdict` is None where there was no gate.
    """
    original = _OriginalRun(audits)
    weakest = weakest_audit(audits)
    failed = _failed_conditions(verdict)
    too_low = [(threat, condition) for threat, condition in failed if condition.is_too_low]
    lacks_evidence = bool(failed) and not too_low

    is_in_hardening = (audits[0].summary["command"] or "").startswith("prgf harden ")
    if is_in_hardening and original.output_dir:
        return _compare_before_and_after(original.folder)
    if any(audit.summary.get("outdated") for audit in audits):
        return ["Measure again with today's release:", original.repeat()]
    if not is_finished and not too_low and original.resumable_dir:
        return [
            "Finish the test. This goes on from where it stopped:",
            original.repeat(original.resumable_dir),
        ]
    if weakest is None or lacks_evidence or not all(_is_sound(audit) for audit in audits):
        return [
            "Mend what this page names as not met or in doubt, and then measure again:",
            original.repeat(),
        ]
    if too_low:
        threat, condition = too_low[0]
        failing_audit = next(audit for audit in audits if audit.threat.name == threat)
        return _improve_the_model(original, failing_audit, condition)
    if verdict:
        return _compare_the_next_release(original)
    epsilon = halving_point(weakest, "robust_accuracy")["epsilon"]
    return [*_set_a_gate(original, weakest), *_harden(weakest, epsilon)]


def _failed_conditions(verdict: Verdict | None) -> list[tuple[str, Condition]]:
    """Returns each condition that is not met, after the name of its threat."""
    failed = []
    if verdict:
        for threat, conditions in verdict.conditions.items():
            failed += [(threat, condition) for condition in conditions if condition.failure]
    return failed


def _is_sound(audit: AuditResults) -> bool:
    summary = audit.summary
    return bool(summary["checked"] and summary["reliable"] and not summary["errors"])


class _OriginalRun:
    """Knows how an audit or a profile was started, and writes that again with changes.

    Attributes:
        command: Its `prgf audit` command, or None where only a Python call can repeat it.
        folder: The folder that holds it now. For a profile that is the one above the audits'.
        output_dir: That folder as the user's command named it, or None if there is no folder.
        resumable_dir: The same, but None for a folder of an earlier format, which never resumes.
    """

    def __init__(self, audits: Sequence[AuditResults]) -> None:
        self._audits = audits
        summary = audits[0].summary
        command = summary["command"] or summary["equivalent_command"]
        self.command = command if command and command.startswith("prgf audit ") else None

        folder = audits[0].folder
        is_profile = len(audits) > 1 or self._value_of("threats")
        if folder and is_profile:
            folder = folder.parent
        self.folder = folder if folder else Path()

        self.output_dir = self._value_of("output_dir")
        if not self.output_dir:
            self.output_dir = str(folder) if folder else None
        self.resumable_dir = None if is_of_earlier_format(dict(summary)) else self.output_dir

    def repeat(self, output_dir: str | None = None, **added: Any) -> Command:
        """Returns the same audit with the `added` flags, into `output_dir` or else a new folder."""
        if output_dir:
            added["output_dir"] = output_dir
        resumes = output_dir is not None and output_dir == self.resumable_dir
        dropped = _FOLDER_FLAGS if resumes else _FOLDER_FLAGS + _CHECK_FLAGS
        if self.command:
            text = command_with(self.command, "audit", lambda flag: flag not in dropped, **added)
            return Command(text)
        arguments = {name: text for name, text in self._arguments().items() if name not in dropped}
        arguments |= {name: repr(value) for name, value in added.items()}
        return _python_call("audit", arguments)

    def _value_of(self, flag: str) -> str | None:
        return value_in(self.command, flag) if self.command else None

    def _arguments(self) -> dict[str, str]:
        """Returns the source text of each argument of the Python call."""
        recorded = self._audits[0].summary["call"]
        if recorded:
            return recorded
        # An earlier release did not record them, so variables of the same names stand in.
        arguments = {name: name for name in (*_POSITIONAL_ARGUMENTS, "labels")}
        threats = [_threat_as_source(audit.threat.name) for audit in self._audits]
        if len(threats) > 1:
            arguments["threats"] = f"[{', '.join(threats)}]"
        else:
            arguments["threat"] = threats[0]
        return arguments


def _compare_before_and_after(folder: Path) -> list[Block]:
    """Returns the step for an audit that is one of the two within a hardening's folder."""
    folders = [str(folder.with_name("before")), str(folder.with_name("after"))]
    return [
        "This audit is a part of a hardening. See what the training has changed:",
        Command(shlex.join(["prgf", "compare", *folders])),
    ]


def _improve_the_model(
    original: _OriginalRun, audit: AuditResults, failed: Condition
) -> list[Block]:
    """Returns the step for a model that has fallen short of a minimum accuracy."""
    requirement = failed.requirement
    assert requirement
    if requirement.epsilon is None or requirement.exceeds_clean_accuracy:
        return [
            "The model is not accurate enough even on unchanged images. Improve that first, and "
            "then measure again:",
            original.repeat(),
        ]
    if audit.summary["can_harden"]:
        return _harden(audit, requirement.epsilon)
    return [
        f"Train the model on images with this change: {threat_title(audit)}. Then measure again:",
        original.repeat(),
    ]


def _harden(audit: AuditResults, epsilon: float) -> list[Block]:
    """Returns the step that trains against the audit's threat, if this model can be trained."""
    summary = audit.summary
    if not summary["can_harden"]:
        return []
    epsilon_name = audit.threat.name_epsilon(epsilon)
    if summary["harden_command"]:
        added = {"threat": summary["threat_flag"], "epsilon": epsilon_name}
        # As a filter, `bool` keeps every flag that has a name.
        command = Command(command_with(summary["harden_command"], "harden", bool, **added))
    else:
        recorded = summary["call"] or {}
        arguments = {name: text for name, text in recorded.items() if name in _SHARED_WITH_HARDEN}
        arguments["threat"] = _threat_as_source(audit.threat.name)
        arguments["epsilon"] = repr(epsilon_name)
        command = _python_call("harden", arguments)
    return [
        f"Train a copy of the model to resist this: {threat_title(audit)}. That goes much further "
        "with your training images in place of these:",
        command,
    ]


def _set_a_gate(original: _OriginalRun, weakest: AuditResults) -> list[Block]:
    """Returns the step that requires of later releases what this one reaches.

    The gate is at the largest ε that leaves over half of the clean accuracy, or else the smallest.
    """
    summary = weakest.summary
    clean_accuracy = summary["clean_accuracy"] or 0
    above_half = [each for each in summary["curve"] if each["robust_accuracy"] > clean_accuracy / 2]
    point = above_half[-1] if above_half else summary["curve"][0]

    flag = MIN_BLACK_BOX_ACCURACY if is_black_box_only(weakest.settings) else MIN_ROBUST_ACCURACY
    epsilon_name = weakest.threat.name_epsilon(point["epsilon"])
    least = _floor_to_percent(point["robust_accuracy"])
    gate: dict[str, Any] = {flag: f"{weakest.threat.name}:{epsilon_name}:{least}"}

    advice = "Decide what a release must reach. This requires what the model reaches now:"
    if summary["label_source"] == "none":
        # Without labels, a gate passes only where the model's own predictions are asked for.
        return [advice, original.repeat(labels="predictions", **gate)]
    if summary["label_source"] == "user":
        gate[MIN_CLEAN_ACCURACY] = _floor_to_percent(clean_accuracy)
    return [advice, original.repeat(original.resumable_dir, **gate)]


def _compare_the_next_release(original: _OriginalRun) -> list[Block]:
    """Returns the step for a release that has passed its gate."""
    this_dir = original.output_dir
    if not this_dir:
        return ["Test the next release in the same way:", original.repeat()]
    next_dir = f"{Path(this_dir)}-next"
    if original.command:
        comparison = shlex.join(["prgf", "compare", this_dir, next_dir, "--fail_if_worse"])
    else:
        comparison = f"prgf_tf.compare({this_dir!r}, {next_dir!r}).get('reasons_to_block')"
    return [
        "Keep this folder. Test the next release in the same way, and check that it is no worse:",
        original.repeat(next_dir),
        Command(comparison),
    ]


def _python_call(function: str, arguments: dict[str, str]) -> Command:
    """Returns the call of one of our public functions, from the source text of each argument."""
    parts = [
        text if name in _POSITIONAL_ARGUMENTS else f"{name}={text}"
        for name, text in arguments.items()
    ]
    return Command(f"prgf_tf.{function}({', '.join(parts)})")


def _threat_as_source(name: str) -> str:
    """Returns a built-in threat as a quoted string, and the user's own as a variable's name."""
    return repr(name) if name in THREATS else name


def _floor_to_percent(share: float) -> float:
    """Rounds a share down to two decimals, so that the measured figure passes it as a minimum."""
    return math.floor(100 * share + _ROUNDING_TOLERANCE) / 100
