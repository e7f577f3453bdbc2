"""An audit as it stands: a verdict on each image that its leading track covers, and the figures."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from prgf_tf.audits.classes import by_class, classes_of
from prgf_tf.audits.control.verdict import Control
from prgf_tf.audits.figures import summarize
from prgf_tf.audits.findings import audit_findings, judge_control
from prgf_tf.audits.folder import AuditFolder
from prgf_tf.audits.options import BLACK_BOX
from prgf_tf.audits.outcome import Audit, AuditedImage
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.track import Track
from prgf_tf.audits.verifier import Verifier
from prgf_tf.checks.audit import example_rejected, unfinished
from prgf_tf.checks.finding import Finding, summary_keys
from prgf_tf.checks.surrogates import check_fit
from prgf_tf.data.dataset import Entry
from prgf_tf.reports.saved_run import FORMAT_VERSION
from prgf_tf.runs.recording import versions


class AuditState:
    def __init__(self, plan: AuditPlan, order: Sequence[Entry], folder: AuditFolder | None) -> None:
        self._order, self._folder = order, folder.path if folder else None
        self._verifier = Verifier(plan, folder)
        self._verdicts: dict[str, AuditedImage] = {}
        entries = *plan.setup.dataset.entries, *plan.setup.dataset.left_out
        labelled = classes_of(entry.label for entry in entries) - {None}
        self._classes = len(labelled | plan.setup.dataset.input_classes)
        self.black_box_control: Control | None = None  # where the white-box attack leads
        self.begin(plan, None, [])

    def begin(self, plan: AuditPlan, control: Control | None, tracks: Sequence[Track]) -> None:
        """The first of the `tracks` leads."""
        self.plan, self._control, self._tracks = plan, control, tracks
        self._verifier.strategy = control.strategy if control else None
        self._judged = {track.name: 0 for track in tracks}

    @property
    def judged(self) -> int:
        """It rises whenever the figures change."""
        return sum(self._judged.values())

    @property
    def results(self) -> list[AuditedImage]:
        return [self._verdicts[name] for name in self.plan.setup.images if name in self._verdicts]

    def judge(self, must_stop: Callable[[], bool]) -> None:
        """Catches up with the tracks."""
        for track in self._tracks:
            reach = min(track.covered, self._tracks[0].covered)
            while (place := self._judged[track.name]) < reach and not must_stop():
                entry, done = self._order[place], [t for t in self._tracks if place < t.covered]
                sample = self.plan.setup.sample(entry)
                verdict = self._verifier.verdict(
                    sample, {t.name: t.records[entry.name] for t in done}
                )
                left = tuple(t.name for t in self._tracks if t not in done)
                self._verdicts[entry.name] = replace(
                    verdict, place=place, tracks_left=left, digest=sample.digest
                )
                self._judged |= {t.name: place + 1 for t in done if self._judged[t.name] == place}

    def audit(
        self,
        totals: dict[str, Any],
        fit: dict[str, Any] | None,
        command: str | None,
        late: list[Finding] | None,
    ) -> Audit:
        """`late` has the findings of the run's end, and is None until the run has ended."""
        plan, results, asked = self.plan, self.results, len(self._order)
        records = {track.name: track.records for track in self._tracks}
        control = self._control and judge_control(plan, self._control, results, records)
        counts = {t: sum(t not in result.tracks_left for result in results) for t in records}
        findings = audit_findings(plan, control, results, records) + unfinished(counts, asked)
        findings += example_rejected(self._verifier.rejected) + check_fit(fit)
        trusted = [t for t in plan.tracks if t == BLACK_BOX or (control and control.passed)]
        budget = None if plan.threat.is_random else sum(plan.budgets(BLACK_BOX).values())
        figures = summarize(
            results, plan.ladder, list(records), trusted, plan.threat.finds_smallest, budget
        )
        summary = {
            "format_version": FORMAT_VERSION,
            "finished": min(counts.values(), default=0) == asked,
            "interrupted": late is None,
            "images_asked_for": asked,
            "images_in_input": plan.setup.dataset.size,
            "classes_in_input": self._classes,
            **figures,
            "control": control and control.as_record(),
            "black_box_control": self.black_box_control and self.black_box_control.as_record(),
            "fit": fit,
            **totals,
            **plan.setup.evidence(),
            **summary_keys(findings + (late or [])),
            "gate": plan.gate.as_record(),
            "settings": plan.settings(),
            "command": command,
            "versions": versions(),
            "class_names": plan.setup.class_names,
        }
        audit = Audit(results, summary, self._folder)
        summary["by_class"] = by_class(audit)
        return audit
