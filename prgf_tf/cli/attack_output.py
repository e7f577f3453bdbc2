"""What `prgf attack` prints."""

from typing import TYPE_CHECKING

from prgf_tf.cli.job_setup import describe_models, show_images_and_findings
from prgf_tf.cli.terminal import say, show, show_table, warn
from prgf_tf.core.goal import Label
from prgf_tf.reports.description import figures_table
from prgf_tf.reports.fits import describe_fit
from prgf_tf.reports.saved_run import REPORT, Run

if TYPE_CHECKING:
    from prgf_tf.engine.answers import Observer, StepReport
    from prgf_tf.runs.job import Job

_MOST_ROWS = 20


def show_plan(job: "Job") -> None:
    plan, settings = job.plan, job.plan.settings
    say(f"{plan.attack.title} against {describe_models(job)}")
    is_search = plan.attack.keeps_best  # it has no probes, and mostly chooses its own steps
    lengths = "" if is_search else f"step {plan.step_size:.4g}, sigma {plan.sigma:.4g}, "
    seen = "labels only" if plan.attack.sees == "labels" else f"{lengths}loss {plan.loss}"
    say(
        f"Preset {plan.preset}: {plan.threat.name}, epsilon {plan.epsilon:.4g}, "
        f"{seen}, at most {settings.max_queries} queries an image"
    )
    show_images_and_findings(job)


def show_outcome(job: "Job", run: Run, is_demo: bool) -> None:
    summary, names = run.summary, job.class_names

    def name(label: Label | None) -> object:
        if isinstance(label, tuple):
            return ", ".join(str(name(tag)) for tag in label) or "no tag"
        return "" if label is None else names[label] if names else label

    if len(run.results) <= _MOST_ROWS:
        show_table(
            ["image", "status", "queries", "label", "prediction", "l2", "linf"],
            [
                (
                    r.image,
                    r.status,
                    r.queries,
                    name(r.label),
                    name(r.prediction),
                    f"{r.l2:.3g}",
                    f"{r.linf:.3g}",
                )
                for r in run.results
            ],
        )
    show([figures_table(run)])
    for sentence in describe_fit(summary.get("fit")):
        say(sentence)
    for result in [r for r in run.results if r.status == "error"][:_MOST_ROWS]:
        warn(f"{result.image} has status error: {result.message}")
    for message in summary["warnings"]:
        if message not in map(str, job.findings):
            warn(message)
    if summary["failures"] and not is_demo:
        say(
            f"{summary['failures']} withstood this attack alone; `prgf audit` is the stronger test."
        )
    say(f"Report: {run.folder}/{REPORT}")
    if is_demo and job.plan.attack.name != "prgf_plus":
        say(
            "For far fewer queries, try: python scripts/attack.py "
            f"--norm={job.plan.threat.name} --method=prgf_plus"
        )


def step_printer(job: "Job", show_true: bool, show_loss: bool) -> "Observer | None":
    from prgf_tf.runs import diagnostics

    def observe(report: "StepReport") -> None:
        parts = [f"{report.image} step {report.step}: queries {report.queries}"]
        parts.append(f"loss {report.after.loss:.6g}")
        estimate = report.estimate
        if estimate and show_true:
            truth = diagnostics.true_gradient(job.target, report)
            parts.append(
                f"cosine with the true gradient {diagnostics.cosine(estimate.direction, truth):.4f}"
            )
            if estimate.prior is not None:
                parts.append(f"true alpha {diagnostics.cosine(estimate.prior, truth):.4f}")
            if estimate.alpha is not None:
                parts.append(f"estimated alpha {estimate.alpha:.4f}")
        if estimate and show_loss:
            losses = diagnostics.losses_along(job.target, report, estimate.direction)
            pairs = zip(diagnostics.STEP_FRACTIONS, losses, strict=True)
            parts += [f"loss at {fraction:g} steps {loss:.6g}" for fraction, loss in pairs]
        say(", ".join(parts))

    return observe if show_true or show_loss else None
