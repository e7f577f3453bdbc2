"""Turns what the tracks have found into a verdict on each image, and those into figures."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from prgf_tf.core.finding import Finding
from prgf_tf.data.dataset import Entry
from prgf_tf.engine.checks.audit import example_rejected, unfinished
from prgf_tf.results.audit.figures import classes_of, summarize_audit
from prgf_tf.results.audit.records import BLACK_BOX, AuditedImage
from prgf_tf.workflows.auditing.control.verdict import Control
from prgf_tf.workflows.auditing.findings import audit_findings, judge_control
from prgf_tf.workflows.auditing.folder import AuditFolder
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.track import Track
from prgf_tf.workflows.auditing.verifier import Verifier


class Judge:
    """Keeps a verdict on each image that the leading track covers."""

    def __init__(self, plan: AuditPlan, order: Sequence[Entry], folder: AuditFolder | None) -> None:
        self._plan, self._order, self._verifier = plan, order, Verifier(plan, folder)
        self._verdicts: dict[str, AuditedImage] = {}
        entries = *plan.setup.dataset.entries, *plan.setup.dataset.left_out
        labelled = classes_of(entry.label for entry in entries) - {None}
        self._classes = len(labelled | plan.setup.dataset.input_classes)
        self.begin(None, [])

    def begin(self, control: Control | None, tracks: Sequence[Track]) -> None:
        """Takes the control's outcome, and the tracks. The first of them leads."""
        self._control, self._tracks = control, tracks
        self._verifier.strategy = control.strategy if control else None
        self._judged = {track.name: 0 for track in tracks}

    @property
    def judged(self) -> int:
        """A count of verdicts, which rises whenever the figures change."""
        return sum(self._judged.values())

    @property
    def results(self) -> list[AuditedImage]:
        return [self._verdicts[name] for name in self._plan.setup.images if name in self._verdicts]

    def judge_next(self) -> bool:
        """Judges one more image that a track has covered. Returns False if none was waiting."""
        for track in self._tracks:
            if (place := self._judged[track.name]) < min(track.covered, self._tracks[0].covered):
                self._judge(place)
                return True
        return False

    def _judge(self, place: int) -> None:
        entry, done = self._order[place], [t for t in self._tracks if place < t.covered]
        sample = self._plan.setup.sample(entry)
        verdict = self._verifier.verdict(sample, {t.name: t.records[entry.name] for t in done})
        left = tuple(t.name for t in self._tracks if t not in done)
        self._verdicts[entry.name] = replace(
            verdict, place=place, tracks_left=left, digest=sample.digest
        )
        self._judged |= {t.name: place + 1 for t in done if self._judged[t.name] == place}

    def sum_up(self, results: list[AuditedImage]) -> tuple[dict[str, Any], list[Finding]]:
        """Returns the figures of the `results` as keys of a summary, and the findings."""
        plan, asked = self._plan, len(self._order)
        records = {track.name: track.records for track in self._tracks}
        control = self._control and judge_control(plan, self._control, results, records)
        counts = {t: sum(t not in result.tracks_left for result in results) for t in records}
        findings = audit_findings(plan, control, results, records) + unfinished(counts, asked)
        trusted = [t for t in plan.tracks if t == BLACK_BOX or (control and control.passed)]
        budget = None if plan.threat.is_everyday else sum(plan.budgets(BLACK_BOX).values())
        figures = {
            "finished": min(counts.values(), default=0) == asked,
            "images_asked_for": asked,
            "images_in_input": plan.setup.dataset.size,
            "classes_in_input": self._classes,
            **summarize_audit(results, plan.threat, plan.ladder, list(records), trusted, budget),
            "control": control and control.as_record(),
        }
        return figures, findings + example_rejected(self._verifier.rejected)
