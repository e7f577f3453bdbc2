"""One start of an audit: the control, and then one track after the other.

`AuditRun.steps` is a generator, as the attacks are. `loop.py` advances it, and minds the clock, the
files and the progress.
"""

import math
from collections.abc import Generator
from datetime import date

from prgf_tf.core.clock import Clock
from prgf_tf.core.errors import RunError
from prgf_tf.core.finding import Finding
from prgf_tf.data.sampling import stratified_order
from prgf_tf.engine.checks.surrogates import check_fit
from prgf_tf.engine.executor import Executor
from prgf_tf.engine.metering import Meter, Totals
from prgf_tf.engine.options import RunOptions
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.engine.summary import build_summary, watch_for_change
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.figures import figures_by_class
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX
from prgf_tf.workflows.auditing.control.gradient_tests import GradientTests
from prgf_tf.workflows.auditing.control.verdict import CONTROLS, Control
from prgf_tf.workflows.auditing.cost import Workload
from prgf_tf.workflows.auditing.folder import AuditFolder, carried_over
from prgf_tf.workflows.auditing.judging import Judge
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.auditing.track import Track
from prgf_tf.workflows.hardenable import hardening_keys

_FIT = "fit"  # its record is kept beside those of the controls


class AuditRun:
    """An audit of one threat. Making it refuses a folder of another audit, and writes nothing."""

    def __init__(
        self, plan: AuditPlan, executor: Executor, output: OutputFolder | None, running: RunOptions
    ) -> None:
        self.plan, self._executor, self._output, self._running = plan, executor, output, running
        self._command = running.command
        self._folder = AuditFolder(output, plan) if output else None
        self._order = stratified_order(plan.setup.dataset.entries, plan.options.seed)
        self.judge = Judge(plan, self._order, self._folder)
        self.meter = Meter(
            plan.setup.counter, executor, output.record.totals if output else Totals()
        )
        self._controls = output.record.controls if output else {}
        self._control: Control | None = None
        self._black_box_control: Control | None = None  # where the white-box attack leads
        self._control_workload = Workload.of_control(plan)
        self._black_box = None
        if BLACK_BOX in plan.tracks:
            self._black_box = Track(BLACK_BOX, plan, self._order, output)
        self.tracks: list[Track] = []  # once the control has run, with the leading one first
        self.has_ended = False
        self._late_findings = watch_for_change(plan.setup, executor)
        self.latest: Audit | None = None  # the figures as they were last written
        if self._folder and self._folder.earlier:
            self.latest = carried_over(self._folder.earlier, plan, is_interrupted=True)

    @property
    def has_folder(self) -> bool:
        return self._folder is not None

    def begin(self) -> None:
        if self._folder:
            self._folder.begin()

    @property
    def track_at_work(self) -> Track | None:
        """The first track that has images left, or else the last. It is None before the control."""
        unfinished = (track for track in self.tracks if track.workload.unfinished or track.has_work)
        return next(unfinished, self.tracks[-1] if self.tracks else None)

    def workloads(self) -> dict[str, Workload]:
        """Returns what is known and guessed of the cost of the control and of each track."""
        known = {track.name: track.workload for track in [*self.tracks, self._black_box] if track}
        loads = {name: known.get(name) or Workload.of(self.plan, name) for name in self.plan.tracks}
        return {"control": self._control_workload} | loads

    def steps(self, clock: Clock, images: float = math.inf) -> Generator[None, None, None]:
        """Yields after each batch. The control and a fit raise `OutOfTime` when the time is up.

        It pauses once so many more `images` are covered, with nothing under way. Call it again to
        go on, until the audit `has_ended`.
        """
        yield
        if not self.tracks:
            self._choose_tracks(clock)
        for track in self.tracks:
            if track.name == BLACK_BOX:
                yield
                self._prepare_black_box(track, clock)
            if track.has_work:
                yield
                yield from track.run(self._executor, clock, track.covered + images)
                if math.isfinite(images) and any(each.has_work for each in self.tracks):
                    return
        self.has_ended = True

    def write(self, late: list[Finding] | None = None) -> Audit:
        """Sums the audit up as it stands, and writes it. Until its end, `late` is None."""
        plan, results, fit = self.plan, self.judge.results, self._controls.get(_FIT)
        figures, findings = self.judge.sum_up(results)
        figures |= {
            "interrupted": late is None,
            "black_box_control": self._black_box_control and self._black_box_control.as_record(),
            "fit": fit,
            "gate": plan.gate.as_record(),
            "date": date.today().isoformat(),
            "threat_flag": plan.options.threat_address or plan.threat.name,
            "equivalent_command": self._running.equivalent_command,
            "call": self._running.call,
        }
        command = self._command or self._running.equivalent_command
        is_audit = command is not None and command.startswith("prgf audit ")
        figures |= hardening_keys(plan.setup, command if is_audit else None)
        findings += check_fit(fit) + (late or [])
        totals = self.save_totals()
        summary = build_summary(
            plan.setup, figures, totals, findings, plan.settings(), self._command
        )
        audit = Audit(results, summary, self._output.path if self._output else None)
        summary["by_class"] = figures_by_class(audit)
        self.latest = self._folder.publish(audit) if self._folder else audit
        return self.latest

    def conclude(self) -> Audit:
        """Writes the last figures of this start, and the summaries of the stages."""
        late = self._late_findings()
        for track in self.tracks:
            track.sum_up(self._command, late)
        return self.write(late)

    def save_totals(self) -> Totals:
        totals = self.meter.update()
        if self._output:
            self._output.record.totals = totals
            self._output.save_record()
        return totals

    def _choose_tracks(self, clock: Clock) -> None:
        """Runs the control, which decides the white-box strategy and which track leads."""
        before = self.meter.update()
        self._control = control = self._first_control(clock)
        after, load = self.meter.update(), self._control_workload
        load.spent = after.total_queries - before.total_queries
        load.seconds = after.seconds - before.seconds
        load.unfinished = 0
        tracks = [self._black_box] if self._black_box else []
        if control and control.strategy and WHITE_BOX in self.plan.tracks:
            white_box = Track(WHITE_BOX, self.plan, self._order, self._output, control.strategy)
            # After a failed control, the figure must rest on the black-box attacks.
            tracks = [white_box, *tracks] if control.passed else [*tracks, white_box]
        if control and not tracks:
            raise RunError(f"no attack can run, as {control.failures[0]}")
        self.tracks = tracks
        self.judge.begin(control, tracks)

    def _first_control(self, clock: Clock) -> Control | None:
        plan = self.plan
        if WHITE_BOX in plan.tracks:
            control, reason = self._control_of(WHITE_BOX, clock), plan.setup.target.lacks_gradient
            is_expected = not reason or plan.twin or plan.setup.target.network.translate
            if control.passed or is_expected or BLACK_BOX not in plan.tracks:
                return control
            plan.why_black_box_only = f"the target has no gradient ({reason})"
        return self._control_of_black_box(clock)

    def _prepare_black_box(self, track: Track, clock: Clock) -> None:
        self.plan.load_backbone()
        if track.workload.unfinished:
            self._fit(clock)
        if self._control and self._control.track == WHITE_BOX:
            self._black_box_control = self._control_of_black_box(clock)

    def _control_of_black_box(self, clock: Clock) -> Control | None:
        """Returns None for a grid, which has no search that could fail, and without the checks."""
        if self.plan.threat.is_everyday or not self.plan.setup.is_checked:
            return None
        return self._control_of(BLACK_BOX, clock)

    def _control_of(self, track: str, clock: Clock) -> Control:
        """Runs a control once. A stopped audit keeps it, as a random model's might not repeat."""
        plan = self.plan
        if (key := track + plan.options.variant) not in self._controls:
            if track == BLACK_BOX:
                plan.load_backbone()
                self._fit(clock)
            tests = GradientTests(plan.for_gradient_tests, self._executor.device, clock)
            self._controls[key] = CONTROLS[track](tests, plan).as_record()
            self.save_totals()
        return Control.from_record(self._controls[key])

    def _fit(self, clock: Clock) -> None:
        """Fits the surrogates' heads, which only the black-box attacks need."""
        self.plan.setup.fitting.finish(clock)
        self._controls[_FIT] = self.plan.setup.fit_record()
