"""Advances one audit, or the audits of a profile in turns.

An audit is a generator that yields after each batch. Between the batches, this loop has the
finished images judged, shows the progress, writes the files and checks the clock.
"""

import contextlib
import math
import time
from collections.abc import Sequence

from prgf_tf.core.clock import Clock, OutOfTime
from prgf_tf.core.errors import PrgfError
from prgf_tf.engine.executor import Executor
from prgf_tf.results.audit.records import WHITE_BOX
from prgf_tf.workflows.auditing.audit_run import AuditRun
from prgf_tf.workflows.auditing.cost import measure_seconds_per_pass, with_batches_for_time_limit
from prgf_tf.workflows.auditing.profile import ProfileWriter
from prgf_tf.workflows.auditing.progress import AuditProgress

# The progress is shown at most this often.
_SECONDS_BETWEEN_UPDATES = 0.25
# The files are written at most this often.
_SECONDS_BETWEEN_WRITES = 1.0
# Each of the two is put off further where it would take more than this share of the time.
_MAX_SHARE_OF_TIME = 0.02

# A turn adds this share to the images that its audit covers, so turns get longer as it goes on.
_GROWTH_PER_TURN = 0.5
# A turn has at least so many images if it may take gradients, since those of one fill no batch.
_MIN_WHITE_BOX_IMAGES_PER_TURN = 2


class AuditLoop:
    """Runs audits until each has ended, or the time is up.

    Under a time limit, several audits take turns of a few images, so that each has a figure when
    the time ends. Otherwise each runs to its end in a single turn.
    """

    def __init__(
        self,
        audits: Sequence[AuditRun],
        executor: Executor,
        clock: Clock,
        progress: AuditProgress | None = None,
        profile: ProfileWriter | None = None,
    ) -> None:
        self._audits = audits
        self._executor = executor
        self._clock = clock
        self._progress = progress
        self._profile = profile
        self._given_device = executor.device  # A time limit may shrink the executor's batches.
        self._progress_throttle = _Throttle(_SECONDS_BETWEEN_UPDATES)
        self._writing_throttle = _Throttle(_SECONDS_BETWEEN_WRITES)
        self._unconcluded = list(audits)
        self._verdicts_written: dict[AuditRun, int] = {}  # each `verdict_count` at the last write

    def run(self) -> None:
        """Runs the audits, and leaves each one's figures in its `latest`.

        After Ctrl-C or one of our errors, the figures so far are written before that is raised.
        """
        audit = self._audits[0]
        try:
            with contextlib.suppress(OutOfTime):
                while self._unconcluded:
                    audit = min(self._unconcluded, key=self._turn_order)
                    self._take_turn(audit)
                    if audit.has_ended:
                        self._conclude(audit)
            # Any audits that are left have run out of time.
            for audit in list(self._unconcluded):
                audit.meter.restart()
                self._conclude(audit)
        except (KeyboardInterrupt, PrgfError):
            with contextlib.suppress(PrgfError):
                self._write_interrupted(audit)
            raise
        finally:
            self._executor.device = self._given_device

    @property
    def _takes_turns(self) -> bool:
        return len(self._audits) > 1 and math.isfinite(self._clock.limit)

    def _turn_order(self, audit: AuditRun) -> tuple[float, ...]:
        """Returns a sort key that is least for the audit whose next images are worth most.

        Each threat first gets a figure, the cheapest first. The variance of a figure then falls as
        1/n with the number n of its images, so a second of work gains most where n² times the cost
        of an image is least. An audit comes after all others if the time does not suffice for one
        of its images, or if only its second evaluation is left.

        Where the audits take no turns, the everyday changes simply come before the attacks.
        """
        plan = audit.plan
        if not self._takes_turns:
            return (0 if plan.threat.is_everyday else 1,)

        evaluation = audit.current_evaluation
        if evaluation:
            workload = evaluation.workload
            covered = evaluation.covered
            is_second_evaluation = evaluation is not audit.evaluations[0]
        else:
            workload = audit.workloads()[plan.evaluations[0]]
            covered = audit.latest.summary["images"] if audit.latest else 0
            is_second_evaluation = False
        seconds_per_image = workload.seconds_per_image(measure_seconds_per_pass(plan))
        lacks_time = seconds_per_image > self._clock.left
        return lacks_time, is_second_evaluation, covered**2 * seconds_per_image, seconds_per_image

    def _images_in_turn(self, audit: AuditRun) -> float:
        """Returns how many more images the audit may cover before the next one gets its turn."""
        if not self._takes_turns:
            return math.inf
        evaluation = audit.current_evaluation
        covered = evaluation.covered if evaluation else 0
        fewest = _MIN_WHITE_BOX_IMAGES_PER_TURN if WHITE_BOX in audit.plan.evaluations else 1
        return max(fewest, int(_GROWTH_PER_TURN * covered))

    def _take_turn(self, audit: AuditRun) -> None:
        images = self._images_in_turn(audit)
        if math.isfinite(self._clock.limit):
            seconds_per_pass = measure_seconds_per_pass(audit.plan)
            self._executor.device = with_batches_for_time_limit(
                self._given_device, audit.plan, seconds_per_pass, self._clock.limit
            )
        audit.meter.restart()  # The other audits' turns are not this one's cost.
        try:
            with contextlib.closing(audit.steps(self._clock, images)) as steps:
                for _ in steps:
                    self._between_batches(audit)
            if not audit.has_ended:
                self._between_batches(audit)
        finally:
            audit.meter.update()

    def _between_batches(self, audit: AuditRun) -> None:
        """Judges, shows and writes what is due, and raises `OutOfTime` if the time is up."""
        while self._clock.left > 0 and audit.judge.judge_next():
            pass
        if self._progress and self._progress_throttle.is_due():
            self._progress.show(audit)
            self._progress_throttle.note_done()
        if audit.has_folder and self._writing_throttle.is_due():
            self._write_changes(audit)
            self._writing_throttle.note_done()
        self._clock.check()

    def _write_changes(self, audit: AuditRun) -> None:
        """Writes the audit's figures if it has new verdicts, and otherwise only its totals."""
        verdict_count = audit.judge.verdict_count
        if audit in self._verdicts_written and verdict_count <= self._verdicts_written[audit]:
            audit.save_totals()
            return
        self._verdicts_written[audit] = verdict_count
        audit.write()
        self._write_profile()

    def _conclude(self, audit: AuditRun) -> None:
        """Judges the audit's last images, and writes its last figures."""
        # This may use the seconds that the clock keeps back for the end.
        while self._clock.elapsed <= self._clock.limit and audit.judge.judge_next():
            pass
        is_last = self._unconcluded == [audit]
        if self._progress and is_last:
            self._progress.show(audit)
        audit.conclude()
        self._unconcluded.remove(audit)

    def _write_interrupted(self, current: AuditRun) -> None:
        """Writes the figures of the current audit, and of each other that has begun its attacks."""
        for audit in self._unconcluded:
            if audit is current or audit.evaluations:
                audit.meter.restart()
                audit.write()
        self._write_profile()

    def _write_profile(self) -> None:
        if self._profile and any(audit.latest for audit in self._audits):
            self._profile.write(self._audits)


class _Throttle:
    """Spaces out a recurring task, so that it takes only a small share of the time.

    Showing and writing the figures take longer with each image. At a fixed rate, their cost would
    grow as the square of the number of images.
    """

    def __init__(self, min_seconds: float) -> None:
        self._min_seconds = min_seconds
        self._began_at = 0.0
        self._due_at = 0.0

    def is_due(self) -> bool:
        """Returns whether to do the task now. If so, do it and then call `note_done`."""
        self._began_at = time.monotonic()
        return self._began_at >= self._due_at

    def note_done(self) -> None:
        duration = time.monotonic() - self._began_at
        self._due_at = self._began_at + max(self._min_seconds, duration / _MAX_SHARE_OF_TIME)
