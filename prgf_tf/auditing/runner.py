"""Carries an audit out, stage by stage, through the same engine as a single attack."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from prgf_tf.auditing.descent import Record, Stage, descend
from prgf_tf.auditing.evidence import Judge
from prgf_tf.auditing.figures import summarize
from prgf_tf.auditing.folder import AuditFolder
from prgf_tf.auditing.options import BLACK_BOX, TRACKS, WHITE_BOX, AuditOptions
from prgf_tf.auditing.outcome import Audit, AuditedImage
from prgf_tf.checks.audit import black_box_only, example_rejected, masked_gradient
from prgf_tf.checks.finding import Finding, summary_keys
from prgf_tf.checks.machine import xla_failed
from prgf_tf.checks.outcome import check_outcome
from prgf_tf.engine.job import Job
from prgf_tf.engine.runner import Executor, LocalExecutor, Meter, run_job, versions
from prgf_tf.engine.white_box import why_no_gradient
from prgf_tf.methods import METHODS
from prgf_tf.results.folder import locked
from prgf_tf.results.result import Result
from prgf_tf.results.saved_run import FORMAT_VERSION
from prgf_tf.settings import resolve

Progress = Callable[[str, int], AbstractContextManager[Callable[[Any], None]]]
_SETTINGS_KEPT = ("model", "model_version", "surrogates", "input_dir", "labels", "image_shape")


@dataclass(frozen=True)
class AuditPlan:
    job: Job  # checked once, for all stages
    options: AuditOptions
    ladder: list[float]
    why_black_box_only: str | None

    @classmethod
    def of(cls, job: Job, options: AuditOptions) -> "AuditPlan":
        reason: str | None = "they were switched off"
        if options.white_box:
            reason = why_no_gradient(job.target, job.plan.shape, options.norm)
        return cls(job, options, options.ladder(job.plan), reason)

    @property
    def tracks(self) -> tuple[str, ...]:
        return (BLACK_BOX,) if self.why_black_box_only else TRACKS

    def rungs(self, track: str) -> list[list[Stage]]:
        attacks, norm = self.options.budgets(track), self.options.norm
        return [[Stage(track, attack, norm, e) for attack in attacks] for e in self.ladder]

    def job_for(self, stage: Stage, images: list[str]) -> Job:
        budget = self.options.budgets(stage.track)[stage.attack]
        settings = self.options.stage(stage.attack, stage.epsilon, budget)
        return replace(
            self.job,
            plan=resolve(settings, self.job.plan.shape, self.job.plan.traits),
            surrogates=self.job.surrogates if settings.info.may_use_surrogate else [],
            only=frozenset(images),
        )

    def identity(self) -> dict[str, Any]:
        return {
            "method": "audit",
            **asdict(self.options),
            "epsilons": self.ladder,
            "white_box": WHITE_BOX in self.tracks,
            "quantize": self.job.plan.quantize,
            "prgf_plus_revision": METHODS["prgf_plus"].revision,
        }

    def settings(self) -> dict[str, Any]:
        kept = {key: value for key, value in self.job.settings().items() if key in _SETTINGS_KEPT}
        attacks = {track: self.options.budgets(track) for track in self.tracks}
        return kept | self.job.provenance() | self.identity() | {"attacks": attacks}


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

        def attack(stage: Stage, images: list[str]) -> list[Result]:
            with progress(str(stage), len(images)) as advance:

                def on_result(result: Result) -> None:
                    save_totals()
                    advance(result)

                run = run_job(
                    plan.job_for(stage, images),
                    output_dir=output_dir / stage.folder if output_dir else None,
                    executor=executor,
                    counted_from=job.target.evaluations,
                    command=command,
                    on_result=on_result,
                )
            found = (Finding(**record) for record in run.summary["checks"])
            late.update((each.name, each) for each in found if each.name == "model_changed")
            wanted = set(images)
            return [result for result in run.results if result.image in wanted]

        records = _attack_all(plan, attack)
        judge = Judge(job, output_dir)
        results = [
            judge.verdict(
                sample, {t: of[sample.name] for t, of in records.items() if sample.name in of}
            )
            for sample in job.samples()
        ]
        findings = _findings(plan, results, records[BLACK_BOX]) + example_rejected(judge.rejected)
        findings += xla_failed(job.target)
        save_totals()
        summary = {
            "format_version": FORMAT_VERSION,
            **summarize(results, plan.ladder, plan.tracks),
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


def _attack_all(
    plan: AuditPlan, attack: Callable[[Stage, list[str]], list[Result]]
) -> dict[str, dict[str, Record]]:
    """The black-box attacks come first, so that nothing of the others can reach them."""
    records = {BLACK_BOX: descend(plan.rungs(BLACK_BOX), plan.job.images, attack)}
    if WHITE_BOX in plan.tracks:
        correct = [
            name for name, record in records[BLACK_BOX].items() if record.results[0].attacked
        ]
        records[WHITE_BOX] = descend(plan.rungs(WHITE_BOX), correct, attack)
    return records


def _findings(
    plan: AuditPlan, results: list[AuditedImage], black_box: dict[str, Record]
) -> list[Finding]:
    correct = [result for result in results if result.status == "correct"]
    findings = plan.job.findings + black_box_only(plan.why_black_box_only)
    if WHITE_BOX in plan.tracks:
        missed = [
            result.image
            for result in correct
            if not result.error and result.smallest_epsilon() < result.smallest_epsilon(WHITE_BOX)
        ]
        findings += masked_gradient(missed, len(correct))
    doubts = [_doubt(result, black_box[result.image]) for result in correct]
    return findings + check_outcome(doubts, findings)


def _doubt(result: AuditedImage, black_box: Record) -> str | None:
    """Why an image's last failures prove nothing, unless a white-box example has overruled them."""
    if result.smallest_epsilon() < result.smallest_epsilon(BLACK_BOX):
        return None
    statuses = [each.status for each in black_box.results]
    since_success = black_box.results[
        len(statuses) - [*statuses[::-1], "success"].index("success") :
    ]
    warnings = [each.warning for each in since_success]
    return warnings[0] if warnings and all(warnings) else None
