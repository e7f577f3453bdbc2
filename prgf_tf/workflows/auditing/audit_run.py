"""Runs the audit of one threat: first the control, and then one evaluation after the other.

The control shows that the attacks work on this model, and decides whether the white-box or the
black-box evaluation leads. `AuditRun.steps` is a generator, as the attacks are, and `loop.py`
advances it while it minds the clock, the files and the progress.
"""

import math
from collections.abc import Generator
from datetime import date
from typing import Any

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
from prgf_tf.workflows.auditing.control.verdict import (
    ControlResult,
    run_black_box_control,
    run_white_box_control,
)
from prgf_tf.workflows.auditing.cost import Workload
from prgf_tf.workflows.auditing.evaluation import EvaluationRun
from prgf_tf.workflows.auditing.folder import AuditFolder, carry_over
from prgf_tf.workflows.auditing.judging import Judge
from prgf_tf.workflows.auditing.plan import AuditPlan
from prgf_tf.workflows.hardenable import hardening_keys

# The record of the surrogates' fit is kept under this key, beside the records of the controls.
_FIT_KEY = "fit"


class AuditRun:
    """This is one start of the audit of one threat. An audit that is resumed has several starts.

    Call `begin`, advance `steps` until the audit `has_ended` or the time is up, and then call
    `conclude`. In between, `write` saves the figures so far.

    Attributes:
        plan: What the audit runs on.
        evaluations: The evaluations, with the leading one first. It is empty until the control has
            run.
        judge: It turns the evaluations' results into verdicts and figures.
        meter: It counts the audit's queries and seconds, with those of earlier starts.
        has_ended: Whether no work is left.
        latest: The figures as they were last written, by this start or an earlier one.
    """

    def __init__(
        self, plan: AuditPlan, executor: Executor, output: OutputFolder | None, running: RunOptions
    ) -> None:
        """Refuses an output folder that holds another audit. Nothing is written yet."""
        self.plan = plan
        self._executor = executor
        self._output = output
        self._running = running
        self._folder = AuditFolder(output, plan) if output else None
        self._order = stratified_order(plan.setup.dataset.entries, plan.options.seed)
        self.judge = Judge(plan, self._order, self._folder)
        earlier_totals = output.record.totals if output else Totals()
        self.meter = Meter(plan.setup.counter, executor, earlier_totals)

        # What is put into this dictionary is saved with the folder's record.
        self._control_records = output.record.controls if output else {}
        self._control: ControlResult | None = None
        # The black-box control is kept here where the white-box one has come first.
        self._black_box_control: ControlResult | None = None
        self._control_workload = Workload.guess_for_control(plan)

        # The white-box evaluation can be made only once the control has chosen its gradient.
        self._black_box = None
        if BLACK_BOX in plan.evaluations:
            self._black_box = EvaluationRun(BLACK_BOX, plan, self._order, output)
        self.evaluations: list[EvaluationRun] = []
        self.has_ended = False

        self._collect_late_findings = watch_for_change(plan.setup, executor)
        self.latest: Audit | None = None
        if self._folder and self._folder.earlier:
            self.latest = carry_over(self._folder.earlier, plan, is_interrupted=True)

    @property
    def has_folder(self) -> bool:
        return self._folder is not None

    @property
    def current_evaluation(self) -> EvaluationRun | None:
        """The first evaluation with images left, or else the last. It is None until they begin."""
        for evaluation in self.evaluations:
            if evaluation.workload.unfinished_images or evaluation.has_work:
                return evaluation
        return self.evaluations[-1] if self.evaluations else None

    def workloads(self) -> dict[str, Workload]:
        """Returns the known or guessed cost of the "control" and of each evaluation, by name."""
        known = {evaluation.name: evaluation.workload for evaluation in self.evaluations}
        if self._black_box:
            known[BLACK_BOX] = self._black_box.workload
        workloads = {"control": self._control_workload}
        for name in self.plan.evaluations:
            workloads[name] = known[name] if name in known else Workload.guess_for(self.plan, name)
        return workloads

    def begin(self) -> None:
        """Prepares the output folder. This is the first call that changes a file."""
        if self._folder:
            self._folder.begin()

    def steps(self, clock: Clock, more_images: float = math.inf) -> Generator[None, None, None]:
        """Does the audit's work, and yields after each batch and before each long step.

        The control and the fit of a surrogate do not yield. They raise `OutOfTime` when the `clock`
        has run out.

        The generator ends early once an evaluation has covered `more_images` further images, with
        nothing under way. Call this again to go on, until the audit `has_ended`.
        """
        yield
        if not self.evaluations:
            self._choose_evaluations(clock)
        for evaluation in self.evaluations:
            if evaluation.name == BLACK_BOX:
                yield
                self._prepare_black_box(evaluation, clock)
            if evaluation.has_work:
                yield
                yield from evaluation.run(self._executor, clock, evaluation.covered + more_images)
                if math.isfinite(more_images) and any(each.has_work for each in self.evaluations):
                    return
        self.has_ended = True

    # Writing the figures.

    def conclude(self) -> Audit:
        """Writes the last figures of this start, and the summaries of the stages."""
        late_findings = self._collect_late_findings()
        for evaluation in self.evaluations:
            evaluation.write_stage_summaries(self._running.command, late_findings)
        return self.write(late_findings)

    def write(self, late_findings: list[Finding] | None = None) -> Audit:
        """Sums up the audit so far, writes it if there is a folder, and returns the new `latest`.

        `late_findings` are those that only the end of a start can show. Without that list, the
        audit is marked as interrupted, which is what it is if nothing more gets written.
        """
        plan = self.plan
        results = self.judge.results
        figures, findings = self.judge.sum_up(results)
        figures |= self._run_details(is_interrupted=late_findings is None)
        findings += check_fit(self._control_records.get(_FIT_KEY))
        findings += late_findings or []
        totals = self.save_totals()
        command = self._running.command
        summary = build_summary(plan.setup, figures, totals, findings, plan.settings(), command)
        audit = Audit(results, summary, self._output.path if self._output else None)
        summary["by_class"] = figures_by_class(audit)
        self.latest = self._folder.publish(audit) if self._folder else audit
        return self.latest

    def _run_details(self, is_interrupted: bool) -> dict[str, Any]:
        """Returns the keys of the summary that tell how the audit was run, and what can follow."""
        plan, running = self.plan, self._running
        black_box_control = self._black_box_control
        command = running.command or running.equivalent_command
        is_audit_command = command is not None and command.startswith("prgf audit ")
        return {
            "interrupted": is_interrupted,
            "black_box_control": black_box_control.as_record() if black_box_control else None,
            "fit": self._control_records.get(_FIT_KEY),
            "gate": plan.gate.as_record(),
            "date": date.today().isoformat(),
            "threat_flag": plan.options.threat_address or plan.threat.name,
            "equivalent_command": running.equivalent_command,
            "call": running.call,
            **hardening_keys(plan.setup, command if is_audit_command else None),
        }

    def save_totals(self) -> Totals:
        """Returns the queries and seconds so far, and saves them with the folder's record."""
        totals = self.meter.update()
        if self._output:
            self._output.record.totals = totals
            self._output.save_record()
        return totals

    # Running the controls.

    def _choose_evaluations(self, clock: Clock) -> None:
        """Runs the first control, which decides the gradient's strategy and what leads."""
        before = self.meter.update()
        control = self._control = self._run_first_control(clock)
        after = self.meter.update()
        self._control_workload.spent_queries = after.total_queries - before.total_queries
        self._control_workload.seconds = after.seconds - before.seconds
        self._control_workload.unfinished_images = 0

        evaluations = [self._black_box] if self._black_box else []
        if control and control.strategy and WHITE_BOX in self.plan.evaluations:
            white_box = EvaluationRun(
                WHITE_BOX, self.plan, self._order, self._output, control.strategy
            )
            if control.passed:
                evaluations.insert(0, white_box)
            else:  # The figure must then rest on the black-box attacks, so those lead.
                evaluations.append(white_box)
        if control and not evaluations:
            raise RunError(f"no attack can run, as {control.failures[0]}")
        self.evaluations = evaluations
        self.judge.begin(control, evaluations)

    def _run_first_control(self, clock: Clock) -> ControlResult | None:
        """Returns the white-box control, or the black-box one if the audit has no gradient.

        A gradient is tried even on some targets whose form promises none. If it fails the control
        there, the audit goes on as a black-box audit, and the failure is not held against it.
        """
        plan = self.plan
        if WHITE_BOX in plan.evaluations:
            control = self._load_or_run_control(WHITE_BOX, clock)
            target = plan.setup.target
            reason = target.lacks_gradient
            is_gradient_expected = not reason or plan.twin or target.network.translate
            if control.passed or is_gradient_expected or BLACK_BOX not in plan.evaluations:
                return control
            plan.why_black_box_only = f"the target has no gradient ({reason})"
        return self._run_black_box_control(clock)

    def _prepare_black_box(self, evaluation: EvaluationRun, clock: Clock) -> None:
        """Gets the surrogates ready, and runs the black-box control unless it was the first."""
        self.plan.load_backbone()
        if evaluation.workload.unfinished_images:
            self._fit_surrogates(clock)
        if self._control and self._control.track == WHITE_BOX:
            self._black_box_control = self._run_black_box_control(clock)

    def _run_black_box_control(self, clock: Clock) -> ControlResult | None:
        """Returns the black-box control, or None where there is none.

        A grid has no search that could fail, and `--nochecks` skips this control.
        """
        if self.plan.threat.is_everyday or not self.plan.setup.is_checked:
            return None
        return self._load_or_run_control(BLACK_BOX, clock)

    def _load_or_run_control(self, evaluation: str, clock: Clock) -> ControlResult:
        """Returns an evaluation's control, which is run only if the folder does not have it yet.

        A resumed audit keeps its control, since that of a random model might not repeat.
        """
        plan = self.plan
        key = evaluation + plan.options.added_epsilons_suffix
        if key not in self._control_records:
            run_control = run_white_box_control
            if evaluation == BLACK_BOX:
                run_control = run_black_box_control
                plan.load_backbone()
                self._fit_surrogates(clock)
            tests = GradientTests(plan.for_gradient_tests, self._executor.device, clock)
            self._control_records[key] = run_control(tests, plan).as_record()
            self.save_totals()
        return ControlResult.from_record(self._control_records[key])

    def _fit_surrogates(self, clock: Clock) -> None:
        """Fits the surrogates' heads to the target. Only the black-box attacks need them."""
        self.plan.setup.fitting.finish(clock)
        self._control_records[_FIT_KEY] = self.plan.setup.fit_record()
