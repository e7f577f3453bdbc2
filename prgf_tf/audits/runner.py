"""Carries an audit out: the control, then one track after the other, with a figure at any time."""

import contextlib
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from prgf_tf.audits.clock import Clock, OutOfTime
from prgf_tf.audits.control.trials import Trials
from prgf_tf.audits.control.verdict import CONTROLS, Control
from prgf_tf.audits.cost import Workload, time_query, within_limit
from prgf_tf.audits.folder import AuditFolder, resumable
from prgf_tf.audits.options import BLACK_BOX, WHITE_BOX
from prgf_tf.audits.outcome import Audit, AuditedImage
from prgf_tf.audits.plan import AuditPlan
from prgf_tf.audits.state import AuditState
from prgf_tf.audits.track import Track
from prgf_tf.checks.finding import Finding
from prgf_tf.core.errors import RunError
from prgf_tf.data.order import fair_order
from prgf_tf.engine.local import LocalExecutor
from prgf_tf.engine.work import Executor
from prgf_tf.runs.driver import Meter, watch_for_change
from prgf_tf.runs.folder import locked

_WATCHING_PAUSE, _WRITING_PAUSE = 0.25, 1.0  # seconds
_FIT = "fit"  # its record is kept beside the controls
_SHARE_FOR_WRITING = 0.02  # of the time


class Progress(NamedTuple):
    track: str | None  # that is at work; None during the control
    workloads: dict[str, Workload]  # of the control and of each track
    results: list[AuditedImage]


def run_audit(
    plan: AuditPlan,
    *,
    output_dir: Path | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    command: str | None = None,
    clock: Clock | None = None,
    seconds_per_query: float | None = None,
    watch: Callable[[Progress], None] = lambda progress: None,
    enough: float = math.inf,
) -> Audit:
    """`seconds_per_query` is for a caller who has measured it.

    It ends early once the leading track has covered `enough` images.
    """
    executor, clock = executor or LocalExecutor(), clock or Clock()
    if math.isfinite(clock.limit):
        seconds_per_query = (
            time_query(plan, None) if seconds_per_query is None else seconds_per_query
        )
        executor.device = within_limit(executor.device, plan, seconds_per_query, clock.limit)
    meter = Meter(plan.setup.target, executor, plan.setup.counted_from)
    with locked(output_dir):
        folder = None
        if output_dir:
            folder = AuditFolder(output_dir, plan, overwrite)
            meter.earlier = folder.earlier_totals
        return AuditRunner(plan, executor, meter, folder, command, clock, watch).run(enough)


def refuse_other_audit(plan: AuditPlan, folder: Path) -> None:
    """Raises what `run_audit` would raise for a folder of another audit, and changes nothing."""
    if resumable(folder, plan) and BLACK_BOX in plan.tracks:
        Track(BLACK_BOX, plan, fair_order(plan.setup.dataset.entries, plan.options.seed), folder)


def _next_time(began: float, pause: float) -> float:
    """Work that grows with the images comes more seldom, or the whole would grow as the square."""
    return began + max(pause, (time.monotonic() - began) / _SHARE_FOR_WRITING)


class AuditRunner:
    """One start of an audit."""

    def __init__(
        self,
        plan: AuditPlan,
        executor: Executor,
        meter: Meter,
        folder: AuditFolder | None,
        command: str | None,
        clock: Clock,
        watch: Callable[[Progress], None],
    ) -> None:
        self._plan, self._executor, self._meter, self._folder = plan, executor, meter, folder
        self._command, self._clock, self._watch = command, clock, watch
        self._path = folder.path if folder else None
        self._order = fair_order(plan.setup.dataset.entries, plan.options.seed)
        self._state = AuditState(plan, self._order, folder)
        self._at_work: str | None = None
        self._next_watching = self._next_writing = 0.0
        self._written = -1
        self._controls = folder.controls if folder else {}
        self._proving = Workload.of_control(plan)
        self._own_meter = Meter(plan.setup.target, executor)
        # Also where it is not to run, since its stages show whether the folder is of this model.
        if BLACK_BOX not in plan.tracks:
            plan = replace(plan, options=replace(plan.options, black_box=True))
        self._tracks = {
            track: Track(track, plan, self._order, self._path)
            for track in plan.tracks
            if track == BLACK_BOX
        }

    def run(self, enough: float) -> Audit:
        changes = watch_for_change(self._plan.setup, self._executor)
        try:
            with contextlib.suppress(OutOfTime):
                self._attack(enough)
            self._state.judge(lambda: self._clock.elapsed > self._clock.limit)
            self._next_watching = 0.0
            self._show_progress()
            late = changes()
            for track in self._tracks.values():
                track.sum_up(self._command, late)
        except (KeyboardInterrupt, RunError):
            with contextlib.suppress(RunError):
                self._write()
            raise
        return self._write(late)

    def _attack(self, enough: float) -> None:
        control = self._prove()
        self._proving.unfinished = 0
        if control and control.strategy:
            white_box = Track(WHITE_BOX, self._plan, self._order, self._path, control.strategy)
            self._tracks[WHITE_BOX] = white_box
        tracks = [self._tracks[name] for name in self._plan.tracks if name in self._tracks]
        if control and not control.passed:  # the figure must then rest on the black-box attacks
            if not tracks:
                raise RunError(f"no attack can run, as {control.failures[0]}")
            tracks.reverse()
        self._state.begin(self._plan, control, tracks)
        for track in tracks[: None if math.isinf(enough) else 1]:
            self._at_work = track.name
            if track.name == BLACK_BOX:
                self._add_backbone()
            track.begin()
            if track.name == BLACK_BOX and track.workload.unfinished:
                self._fit()
            if track.name == BLACK_BOX and control and control.track == WHITE_BOX:
                self._state.black_box_control = self._black_box_control()
            if track.workload.unfinished:
                self._heartbeat()
            with contextlib.closing(track.run(self._executor, self._clock, enough)) as batches:
                for _ in batches:
                    self._heartbeat()

    def _prove(self) -> Control | None:
        plan = self._plan
        if WHITE_BOX in plan.tracks:
            control, reason = self._control(WHITE_BOX), plan.setup.target.lacks_gradient
            is_expected = not reason or plan.twin or plan.setup.target.network.translate
            if control.passed or is_expected or BLACK_BOX not in plan.tracks:
                return control
            self._plan = replace(plan, why_black_box_only=f"the target has no gradient ({reason})")
        return self._black_box_control()

    def _black_box_control(self) -> Control | None:
        """A grid needs none. It is tried point by point, so there is no search that could fail."""
        has_search = self._plan.threat.kind != "grid"
        return self._control(BLACK_BOX) if self._plan.setup.is_checked and has_search else None

    def _control(self, track: str) -> Control:
        """A stopped audit keeps it, since a random model might not give the same again."""
        key = track + self._plan.options.variant
        if key not in self._controls:
            if track == BLACK_BOX:
                self._add_backbone()
                self._fit()
            trials = Trials(self._plan.for_gradient_tests, self._executor.device, self._heartbeat)
            self._controls[key] = CONTROLS[track](trials, self._plan).as_record()
            self._save_totals()
        return Control.from_record(self._controls[key])

    def _add_backbone(self) -> None:
        if self._plan.add_backbone:
            self._heartbeat()
            self._plan = self._state.plan = self._plan.with_backbone()
            self._tracks[BLACK_BOX].follow(self._plan)

    def _fit(self) -> None:
        """Not before the black-box attacks need it, and within the time limit."""
        self._plan.setup.fitting.finish(self._heartbeat)
        self._controls[_FIT] = self._plan.setup.fit_record()

    def _heartbeat(self) -> None:
        self._state.judge(lambda: self._clock.left <= 0)
        self._show_progress()
        if self._folder and (now := time.monotonic()) >= self._next_writing:
            if self._written < self._state.judged:
                self._write()
            self._save_totals()
            self._next_writing = _next_time(now, _WRITING_PAUSE)
        self._clock.check()

    def _show_progress(self) -> None:
        if (now := time.monotonic()) >= self._next_watching:
            if self._proving.unfinished:
                totals = self._own_meter.totals()
                self._proving.spent, self._proving.seconds = (
                    totals["total_queries"],
                    totals["seconds"],
                )
            loads = {"control": self._proving} | {
                name: track.workload
                if (track := self._tracks.get(name))
                else Workload.of(self._plan, name)
                for name in self._plan.tracks
            }
            results = self._state.results
            if BLACK_BOX in loads and WHITE_BOX in loads:
                loads[BLACK_BOX].expecting(self._plan, results)
            self._watch(Progress(self._at_work, loads, results))
            self._next_watching = _next_time(now, _WATCHING_PAUSE)

    def _write(self, late: list[Finding] | None = None) -> Audit:
        """`late` has the findings of the run's end, and is None until then."""
        self._written = self._state.judged
        audit = self._state.audit(
            self._meter.totals(), self._controls.get(_FIT), self._command, late
        )
        if not self._folder:
            return audit
        self._save_totals()
        return self._folder.publish(audit)

    def _save_totals(self) -> None:
        if self._folder:
            self._folder.save_totals(self._meter.totals())
