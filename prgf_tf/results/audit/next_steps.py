"""What the reader of a report should do next, each step with a command that runs."""

import math
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from prgf_tf.core.command_line import command_with, value_in
from prgf_tf.core.threats import THREATS
from prgf_tf.results.audit.gates import BLACK_BOX_ACCURACY, CLEAN, ROBUST
from prgf_tf.results.audit.records import AuditResults
from prgf_tf.results.audit.strengths import halving_rung
from prgf_tf.results.audit.verdict import rests_on_queries
from prgf_tf.results.audit.weakest import full_title, weakest_audit
from prgf_tf.results.blocks import Block, Command
from prgf_tf.results.saved_files import is_of_earlier_format
from prgf_tf.results.verdict import Verdict

_OF_ONE_START = "output_dir", "overwrite", "nochecks", "checks"  # flags that are not repeated
_POSITIONAL = "model", "images"
_SHARED_WITH_HARDEN = *_POSITIONAL, "labels", "first_label", "options"


def next_steps(
    audits: Sequence[AuditResults], verdict: Verdict | None, is_finished: bool
) -> list[Block]:
    """Returns the steps for one audit, or for those of a profile."""
    run, weakest = _Run(audits), weakest_audit(audits)
    if run.results and (audits[0].summary["command"] or "").startswith("prgf harden "):
        sides = (str(run.own_folder.with_name(side)) for side in ("before", "after"))
        return [
            "This audit is a part of a hardening. See what the training has changed:",
            Command(shlex.join(["prgf", "compare", *sides])),
        ]
    conditions = [
        (threat, each)
        for threat, group in (verdict.conditions.items() if verdict else ())
        for each in group
    ]
    failed = [(threat, each) for threat, each in conditions if each.failure]
    too_low = [(threat, each.requirement) for threat, each in failed if each.is_too_low]
    is_sound = all(
        each.summary["reliable"] and not each.summary["errors"] and each.summary["checked"]
        for each in audits
    )
    if any(each.summary.get("outdated") for each in audits):
        return ["Measure again with today's release:", run.audit()]
    if not is_finished and not too_low and run.folder:
        return ["Finish the test. This goes on from where it stopped:", run.audit(run.folder)]
    if weakest is None or not is_sound or (failed and not too_low):
        return [
            "Mend what this page names as not met or in doubt, and then measure again:",
            run.audit(),
        ]
    if too_low:
        threat, requirement = too_low[0]
        assert requirement
        audit = next(each for each in audits if each.threat.name == threat)
        if requirement.epsilon is None or requirement.exceeds_clean_accuracy:
            return [
                "The model is not accurate enough even on unchanged images. Improve that first, "
                "and then measure again:",
                run.audit(),
            ]
        return _hardening(audit, requirement.epsilon) or [
            f"Train the model on images with this change: {full_title(audit)}. Then measure again:",
            run.audit(),
        ]
    if verdict:
        return _comparing(run)
    epsilon = halving_rung(weakest, "robust_accuracy")["epsilon"]
    return [*_gating(run, weakest), *_hardening(weakest, epsilon)]


class _Run:
    """Writes the run's command with other flags, or its Python call where it had no command."""

    def __init__(self, audits: Sequence[AuditResults]) -> None:
        self._audits, summary = audits, audits[0].summary
        command = summary["command"] or summary["equivalent_command"]
        self.command = command if command and command.startswith("prgf audit ") else None
        folder = audits[0].folder
        if folder and (len(audits) > 1 or value_in(self.command or "", "threats")):
            folder = folder.parent
        self.own_folder = folder or Path()
        self.results = value_in(self.command or "", "output_dir") or (
            str(folder) if folder else None
        )
        self.folder = None if is_of_earlier_format(dict(summary)) else self.results  # it resumes

    def audit(self, folder: str | None = None, **added: Any) -> Command:
        if folder:
            added["output_dir"] = folder
        resumes = folder is not None and folder == self.folder
        dropped = _OF_ONE_START[:2] if resumes else _OF_ONE_START
        if self.command:
            return Command(command_with(self.command, "audit", lambda f: f not in dropped, **added))
        kept = {name: text for name, text in self._call().items() if name not in dropped}
        return _call("audit", kept | {name: repr(value) for name, value in added.items()})

    def _call(self) -> dict[str, str]:
        """Returns the arguments of the Python call. An earlier release did not record them."""
        if call := self._audits[0].summary["call"]:
            return call
        names = [each.threat.name for each in self._audits]
        threats = ", ".join(repr(name) if name in THREATS else name for name in names)
        chosen = {"threats": f"[{threats}]"} if len(names) > 1 else {"threat": threats}
        return {name: name for name in (*_POSITIONAL, "labels")} | chosen


def _call(function: str, arguments: dict[str, str]) -> Command:
    """Returns the call of one of our functions, from the source text of each argument."""
    parts = (text if name in _POSITIONAL else f"{name}={text}" for name, text in arguments.items())
    return Command(f"prgf_tf.{function}({', '.join(parts)})")


def _hardening(audit: AuditResults, epsilon: float) -> list[Block]:
    """Returns the step that trains against the audit's threat, if this model can be trained."""
    if not audit.summary["can_harden"]:
        return []
    threat, size = audit.threat.name, audit.threat.name_epsilon(epsilon)
    shared = {
        n: text for n, text in (audit.summary["call"] or {}).items() if n in _SHARED_WITH_HARDEN
    }
    chosen = {"threat": repr(threat) if threat in THREATS else threat, "epsilon": repr(size)}
    command = _call("harden", shared | chosen)
    if given := audit.summary["harden_command"]:
        spelling = audit.summary["threat_flag"]
        command = Command(command_with(given, "harden", bool, threat=spelling, epsilon=size))
    return [
        f"Train a copy of the model to resist this: {full_title(audit)}. That goes much further "
        "with your training images in place of these:",
        command,
    ]


def _gating(run: _Run, weakest: AuditResults) -> list[Block]:
    """Returns the step that requires of later releases what this one reaches."""
    summary, threat = weakest.summary, weakest.threat
    half = (summary["clean_accuracy"] or 0) / 2
    held = [rung for rung in summary["curve"] if rung["robust_accuracy"] > half]
    rung = held[-1] if held else summary["curve"][0]
    flag = BLACK_BOX_ACCURACY if rests_on_queries(weakest.settings) else ROBUST
    least = _rounded_down(rung["robust_accuracy"])
    gate: dict[str, Any] = {flag: f"{threat.name}:{threat.name_epsilon(rung['epsilon'])}:{least}"}
    advice = "Decide what a release must reach. This requires what the model reaches now:"
    if summary["label_source"] == "none":
        return [advice, run.audit(labels="predictions", **gate)]
    if summary["label_source"] == "user":
        gate[CLEAN] = _rounded_down(summary["clean_accuracy"] or 0)
    return [advice, run.audit(run.folder, **gate)]


def _rounded_down(share: float) -> float:
    return math.floor(100 * share + 1e-9) / 100


def _comparing(run: _Run) -> list[Block]:
    if not run.results:
        return ["Test the next release in the same way:", run.audit()]
    following = f"{Path(run.results)}-next"
    compare = f"prgf_tf.compare({run.results!r}, {following!r}).get('reasons_to_block')"
    if run.command:
        compare = shlex.join(["prgf", "compare", run.results, following, "--fail_if_worse"])
    return [
        "Keep this folder. Test the next release in the same way, and check that it is no worse:",
        run.audit(following),
        Command(compare),
    ]
