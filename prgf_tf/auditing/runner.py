"""Carries an audit out, stage by stage, through the same engine as a single attack."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from prgf_tf.auditing.control.trials import Trials
from prgf_tf.auditing.control.verdict import Control, black_box_control, white_box_control
from prgf_tf.auditing.descent import Record, Stage, descend
from prgf_tf.auditing.evidence import Judge
from prgf_tf.auditing.figures import summarize
from prgf_tf.auditing.findings import audit_findings, judge_control
from prgf_tf.auditing.folder import AuditFolder
from prgf_tf.auditing.options import BLACK_BOX, WHITE_BOX
from prgf_tf.auditing.outcome import Audit
from prgf_tf.auditing.plan import AuditPlan
from prgf_tf.checks.audit import example_rejected
from prgf_tf.checks.finding import Finding, summary_keys
from prgf_tf.checks.machine import xla_failed
from prgf_tf.engine.job import Job
from prgf_tf.engine.runner import Executor, LocalExecutor, Meter, run_job, versions
from prgf_tf.results.folder import locked
from prgf_tf.results.result import Result
from prgf_tf.results.saved_run import FORMAT_VERSION

Progress = Callable[[str, int], AbstractContextManager[Callable[[Any], None]]]
Attack = Callable[[Stage, Job], list[Result]]


def run_audit(
    plan: AuditPlan,
    *,
    output_dir: Path | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    counted_from: int = 0,
    command: str | None = None,
    progress: Progress = lambda title, total: contextlib.nullcontext(lambda result: None),
) -> Audit:
    """`counted_from` is the target's count of evaluations from before the audit was planned."""
    job, executor = plan.job, executor or LocalExecutor()
    meter = Meter(job.target, executor, counted_from)
    with locked(output_dir) if output_dir else contextlib.nullcontext():
        folder = None
        if output_dir:
            folder = AuditFolder(output_dir, job.dataset, plan.identity(), overwrite)
            meter.earlier = folder.earlier_totals
        late: dict[str, Finding] = {}

        def save_totals() -> None:
            if folder:
                folder.save_totals(meter.totals())

        def attack(stage: Stage, stage_job: Job) -> list[Result]:
            with progress(str(stage), len(stage_job.images)) as advance:

                def on_result(result: Result) -> None:
                    save_totals()
                    advance(result)

                run = run_job(
                    stage_job,
                    output_dir=output_dir / stage.folder if output_dir else None,
                    executor=executor,
                    counted_from=job.target.evaluations,
                    command=command,
                    on_result=on_result,
                )
            found = (Finding(**record) for record in run.summary["checks"])
            late.update((each.name, each) for each in found if each.name == "model_changed")
            wanted = set(stage_job.images)
            return [result for result in run.results if result.image in wanted]

        # The black-box attacks come first, so that nothing of the other can reach them.
        records = {BLACK_BOX: _black_box_track(plan, attack)}
        with progress("the control", 1) as advance:
            plan, control = _controlled(plan, Trials(plan, executor.device), folder)
            advance(None)
        save_totals()
        if control and control.way:
            records[WHITE_BOX] = _white_box_track(plan, control, records[BLACK_BOX], attack)
        judge = Judge(job, plan.ladder, output_dir)
        results = [
            judge.verdict(
                sample, {t: of[sample.name] for t, of in records.items() if sample.name in of}
            )
            for sample in job.samples()
        ]
        control = control and judge_control(plan, control, results, records)
        findings = audit_findings(plan, control, results, records)
        findings += example_rejected(judge.rejected) + xla_failed(job.target)
        save_totals()
        trusted = plan.tracks if control and control.passed else (BLACK_BOX,)
        summary = {
            "format_version": FORMAT_VERSION,
            **summarize(results, plan.ladder, trusted),
            "control": control and control.as_record(),
            **meter.totals(),
            **summary_keys([*findings, *late.values()]),
            "settings": plan.settings(),
            "command": command,
            "versions": versions(),
            "class_names": job.target.card.class_names,
        }
        audit = Audit(results, summary, output_dir)
        if folder:
            folder.finish(audit, job.plan.shape, job.target.framing)
    return audit


def _controlled(
    plan: AuditPlan, trials: Trials, folder: AuditFolder | None
) -> tuple[AuditPlan, Control | None]:
    """A stopped audit keeps its way to the gradient, which a random model might not give again."""
    if WHITE_BOX in plan.tracks:
        earlier = folder and folder.control
        control = Control.from_record(earlier) if earlier else white_box_control(trials)
        if folder:
            folder.control = control.as_record()
        if control.passed or plan.twin or not (reason := plan.job.target.lacks_gradient):
            return plan, control
        plan = replace(plan, why_black_box_only=f"the target has no gradient ({reason})")
    return plan, black_box_control(trials) if plan.job.is_checked else None


def _black_box_track(plan: AuditPlan, attack: Attack) -> dict[str, Record]:
    return descend(
        plan.rungs(),
        plan.job.images,
        lambda stage, names: attack(stage, plan.job_for(stage, names)),
    )


def _white_box_track(
    plan: AuditPlan, control: Control, black_box: dict[str, Record], attack: Attack
) -> dict[str, Record]:
    assert control.way
    is_random, stage = plan.job.plan.traits.answers_at_random, plan.white_box_stage
    firsts = (record.results[0] for record in black_box.values())
    names = [r.image for r in firsts if r.attacked or (is_random and r.status == "misclassified")]
    job = plan.white_box_job(stage.attack, control.way, plan.ladder)
    records = {name: Record() for name in names}
    for result in attack(stage, replace(job, only=frozenset(names))) if names else []:
        records[result.image].add(stage, result, plan.ladder)
    return records
