"""An audit's output folder. Each of its stages has an ordinary output folder within it."""

import contextlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.audits.descent import rung_folder
from prgf_tf.audits.job_summary import write_audit_summary
from prgf_tf.audits.options import TRACKS, WHITE_BOX
from prgf_tf.audits.outcome import Audit, AuditedImage
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.reading import IMAGES, SUMMARY, read_audit
from prgf_tf.audits.report import most_fragile, render_audits, typical
from prgf_tf.checks.audit import unfinished
from prgf_tf.checks.finding import Finding, summary_keys
from prgf_tf.core.errors import InputError
from prgf_tf.core.gradient_strategy import GradientStrategy
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.saved_run import REPORT, original_name, read_json
from prgf_tf.runs.earlier_run import DifferentRun, EarlierRun
from prgf_tf.runs.files import json_text, writing_to
from prgf_tf.runs.folder import Folder, adopt_report
from prgf_tf.runs.ownership import Ledger
from prgf_tf.runs.resuming import require_same_target

_EXAMPLES = "examples"


class AuditFolder(Folder):
    """Make it, and call `save_totals` and `publish` at will."""

    def __init__(self, path: Path, plan: AuditPlan, overwrite: bool) -> None:
        super().__init__(path, plan.setup.dataset)
        self._plan = plan
        self._identity = _identity_of(plan)
        self.earlier_totals: dict[str, Any] = {"total_queries": 0, "seconds": 0.0}
        self.controls: dict[str, Any] = {}  # by track; they are saved with the totals
        self._published: Audit | None = None
        self._earlier: Audit | None = None  # an earlier start's, until this one has come further
        ours = set(self._ledger.names())
        self._protect_inputs(lambda name: name.partition("/")[0] in TRACKS or name in ours)
        with writing_to(path):
            adopt_report(self._ledger)
            self._ledger.refuse_foreign([RUN_MARKER, SUMMARY, IMAGES, REPORT])
            if overwrite:
                self._clear()
            elif earlier := resumable(path, plan):
                self._resume(earlier)
            self._ledger.reserve(RUN_MARKER)
        self.save_totals(self.earlier_totals)

    def save_totals(self, totals: dict[str, Any]) -> None:
        super().save_totals(totals | {"controls": self.controls})

    def add_example(self, image: str, epsilon: float, pixels: np.ndarray) -> str:
        """Saves NAME.png, and returns NAME."""
        name = f"{_EXAMPLES}/{rung_folder(self._plan.threat, epsilon)}/{self._stems[image]}"
        with writing_to(self.path):
            self._ledger.write(f"{name}.png", encode_png(pixels))
        return name

    def publish(self, audit: Audit) -> Audit:
        """Returns what the folder then holds, which may be an earlier start's figures."""
        with writing_to(self.path):
            if self._earlier and _outweighs(self._earlier, audit):
                audit = carried_over(self._earlier, self._plan, audit.summary["interrupted"])
                if self._published is None or audit.summary != self._published.summary:
                    self._write_figures(audit)
            else:
                self._write_images(audit)
                self._write_figures(audit)
                stale = _originals(self._published) if self._published else set()
                self._ledger.remove(stale - _originals(audit))
                self._earlier = None
        self._published = audit
        return audit

    def _write_images(self, audit: Audit) -> None:
        setup = self._plan.setup
        pictured = {result.image for result in _pictured(audit)}
        for entry in (entry for entry in setup.dataset.entries if entry.name in pictured):
            if (pixels := setup.sample(entry).pixels) is not None:
                self._ledger.write(original_name(entry.name), encode_png(pixels))
        lines = (json.dumps(result.as_record()) + "\n" for result in audit.results)
        self._ledger.write(IMAGES, "".join(lines))

    def _write_figures(self, audit: Audit) -> None:
        adopt_report(self._ledger)
        self._ledger.write(REPORT, render_audits([audit]))
        write_audit_summary(self._ledger, audit)
        self._ledger.write(SUMMARY, json_text(audit.summary))

    def _resume(self, earlier: EarlierRun) -> None:
        self.earlier_totals = earlier.totals
        if _stages(self.path):  # otherwise nothing shows that they were of this model
            self.controls = read_json(self.path / RUN_MARKER).get("controls", {})
        with contextlib.suppress(InputError):
            self._earlier = self._published = read_audit(self.path)

    def _clear(self) -> None:
        self._ledger.remove([SUMMARY])  # it vouches for the rest
        for ledger in [
            *(Ledger(stage) for stage in _stages(self.path)),
            self._ledger,
        ]:
            adopt_report(ledger)
            ledger.remove(sorted(ledger.names(), key=lambda name: name == RUN_MARKER))


def resumable(path: Path, plan: AuditPlan) -> EarlierRun | None:
    """Returns the audit that the folder holds, if any. Raises `DifferentRun` for another one."""
    if not (path / RUN_MARKER).exists():
        return None
    earlier, setup = EarlierRun.read(path), plan.setup
    recorded = earlier.identity
    for key, value in _identity_of(plan).items():
        is_whole_input = key == "sample" and setup.dataset.size == len(setup.images)
        if recorded.get(key) != value and not is_whole_input:
            raise DifferentRun(path, f"{key} was {recorded.get(key)} and is now {value}")
    refuse_other_target(path, plan)
    return earlier


def refuse_other_target(path: Path, plan: AuditPlan) -> None:
    """Raises `DifferentRun` if the folder's audit, of any threat, has another model or images."""
    stages = [EarlierRun.read(stage) for stage in _stages(path)]
    if stages:
        track = plan.tracks[0]
        job = plan.first_job(track, GradientStrategy() if track == WHITE_BOX else None)
        require_same_target(job, max(stages, key=lambda s: s.identity.get("number_images", 0)))


def carried_over(earlier: Audit, plan: AuditPlan, is_interrupted: bool) -> Audit:
    """Returns an earlier start's figures, with a summary that says what `plan` still lacks."""
    summary: dict[str, Any] = earlier.summary | {"gate": plan.gate.as_record()}
    asked_for = len(plan.setup.images)
    unreadable = summary["unreadable"]
    covered = {t: summary[f"{t}_images"] + unreadable for t in plan.tracks}
    has_ladder = set(plan.ladder) <= set(summary["settings"]["epsilons"])
    if min(covered.values()) < asked_for or not has_ladder:
        findings = [Finding(**c) for c in summary["checks"] if c["name"] != "unfinished"]
        summary |= summary_keys(findings + unfinished(covered, asked_for)) | {
            "reliable": summary["reliable"],
            "finished": False,
            "interrupted": is_interrupted or summary["interrupted"],
            "images_asked_for": asked_for,
        }
    return replace(earlier, summary=summary)


def _outweighs(earlier: Audit, audit: Audit) -> bool:
    """Returns whether an earlier start's figures should stay in the folder, in place of these."""

    def progress(each: Audit) -> tuple[int, int]:
        return len(each.results), sum(each.summary[f"{t}_images"] for t in TRACKS)

    if not earlier.results:
        return False
    if audit.summary["interrupted"]:
        return progress(earlier) >= progress(audit)
    is_in_doubt = bool(audit.results) and not audit.summary["reliable"]
    if audit.summary["finished"] or is_in_doubt:
        return False
    return progress(earlier) > progress(audit)


def _identity_of(plan: AuditPlan) -> dict[str, Any]:
    """The values of ε that a gate adds are no part of it, so another gate can use the folder."""
    asked = replace(plan.options, added_epsilons=()).ladder(plan.setup.shape, plan.quantize)
    return dict(json.loads(json.dumps(plan.identity() | {"epsilons": asked})))


def _stages(path: Path) -> list[Path]:
    return sorted(m.parent for track in TRACKS for m in path.glob(f"{track}/*/*/{RUN_MARKER}"))


def _originals(audit: Audit) -> set[str]:
    return {original_name(result.image) for result in _pictured(audit)}


def _pictured(audit: Audit) -> list[AuditedImage]:
    """In its own report, or in that of a profile."""
    return most_fragile(audit) + typical(audit)
