"""Advances one audit, or those of a profile in turns. It minds the clock, files and progress."""

import contextlib
import math
import time
from collections.abc import Sequence

from prgf_tf.core.clock import Clock, OutOfTime
from prgf_tf.core.errors import PrgfError
from prgf_tf.engine.executor import Executor
from prgf_tf.results.audit.records import WHITE_BOX
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.cost import time_query, within_limit
from prgf_tf.workflows.auditing.profile import ProfileWriter
from prgf_tf.workflows.auditing.progress import AuditProgress

_SHOWING_PAUSE, _WRITING_PAUSE = 0.25, 1.0  # seconds
_SHARE_OF_TIME = 0.02  # the most that either may take
_GROWTH = 0.5  # a turn adds this share to the images that its audit covers


class _Pace:
    """Spaces out work that grows with the images, or the whole would grow as their square."""

    def __init__(self, pause: float) -> None:
        self._pause, self._next, self._began = pause, 0.0, 0.0

    def is_due(self) -> bool:
        self._began = time.monotonic()
        return self._began >= self._next

    def note_done(self) -> None:
        took = time.monotonic() - self._began
        self._next = self._began + max(self._pause, took / _SHARE_OF_TIME)


class AuditLoop:
    """Runs the audits until each has ended, or the time is up."""

    def __init__(
        self,
        audits: Sequence[AuditRun],
        executor: Executor,
        clock: Clock,
        progress: AuditProgress | None = None,
        profile: ProfileWriter | None = None,
    ) -> None:
        self._audits, self._executor, self._clock = audits, executor, clock
        self._progress, self._profile, self._device = progress, profile, executor.device
        self._showing, self._writing = _Pace(_SHOWING_PAUSE), _Pace(_WRITING_PAUSE)
        self._unconcluded = list(audits)
        self._written: dict[AuditRun, int] = {}  # how many verdicts each has last written

    def run(self) -> None:
        """Leaves each audit's figures in its `latest`, also where it is interrupted."""
        audit = self._audits[0]
        try:
            with contextlib.suppress(OutOfTime):
                while self._unconcluded:
                    audit = min(self._unconcluded, key=self._urgency)
                    self._take_turn(audit)
                    if audit.has_ended:
                        self._conclude(audit)
            for audit in list(self._unconcluded):
                audit.meter.restart()
                self._conclude(audit)
        except (KeyboardInterrupt, PrgfError):
            with contextlib.suppress(PrgfError):
                self._write_interrupted(audit)
            raise
        finally:
            self._executor.device = self._device

    @property
    def _takes_turns(self) -> bool:
        return len(self._audits) > 1 and math.isfinite(self._clock.limit)

    def _urgency(self, audit: AuditRun) -> tuple[float, ...]:
        """Returns a key by which the audit comes first whose next images are worth most.

        Each threat first gets a figure, the cheapest first. An interval's variance then falls as
        one over the images, so a second gains most where their square times their cost is least.
        An audit comes later if it has no time for an image, or only its second track is left.
        """
        if not self._takes_turns:
            return (0 if audit.plan.threat.is_everyday else 1,)
        track = audit.track_at_work
        load = track.workload if track else audit.workloads()[audit.plan.tracks[0]]
        cost = load.seconds_an_image(time_query(audit.plan))
        is_second_track = track is not None and track is not audit.tracks[0]
        covered = track.covered if track else 0
        if not track and audit.latest:
            covered = audit.latest.summary["images"]
        return cost > self._clock.left, is_second_track, covered**2 * cost, cost

    def _take_turn(self, audit: AuditRun) -> None:
        plan, images = audit.plan, math.inf
        if self._takes_turns:
            track = audit.track_at_work
            fewest = 2 if WHITE_BOX in plan.tracks else 1  # one image's gradients fill no batch
            images = max(fewest, int(_GROWTH * track.covered) if track else 0)
        if math.isfinite(limit := self._clock.limit):
            self._executor.device = within_limit(self._device, plan, time_query(plan), limit)
        audit.meter.restart()
        try:
            with contextlib.closing(audit.steps(self._clock, images)) as steps:
                for _ in steps:
                    self._between_batches(audit)
            if not audit.has_ended:
                self._between_batches(audit)
        finally:
            audit.meter.update()

    def _between_batches(self, audit: AuditRun) -> None:
        while self._clock.left > 0 and audit.judge.judge_next():
            pass
        if self._progress and self._showing.is_due():
            self._progress.show(audit)
            self._showing.note_done()
        if audit.has_folder and self._writing.is_due():
            if self._written.get(audit, -1) < audit.judge.judged:
                self._written[audit] = audit.judge.judged
                audit.write()
                self._write_profile()
            else:
                audit.save_totals()
            self._writing.note_done()
        self._clock.check()

    def _conclude(self, audit: AuditRun) -> None:
        while self._clock.elapsed <= self._clock.limit and audit.judge.judge_next():
            pass
        if self._progress and self._unconcluded == [audit]:
            self._progress.show(audit)
        audit.conclude()
        self._unconcluded.remove(audit)

    def _write_interrupted(self, at_work: AuditRun) -> None:
        for audit in self._unconcluded:
            if audit is at_work or audit.tracks:
                audit.meter.restart()
                audit.write()
        self._write_profile()

    def _write_profile(self) -> None:
        if self._profile and any(audit.latest for audit in self._audits):
            self._profile.write(self._audits)
