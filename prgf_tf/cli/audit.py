"""`prgf audit`."""

from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.audits.clock import Clock, name_duration
from prgf_tf.audits.options import SAMPLES, AuditOptions
from prgf_tf.audits.profile.options import profile_options
from prgf_tf.cli import flag_sets, job_setup
from prgf_tf.cli.audit_gate import define_gates, gate_from, warn_of_failures
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.startup import open_executor, start_for_own_code
from prgf_tf.core.errors import InputError
from prgf_tf.loading.backbones import BACKBONE

if TYPE_CHECKING:
    from prgf_tf.audits.cost import Cost
    from prgf_tf.audits.outcome import Audit
    from prgf_tf.audits.plan import AuditPlan

_MOST_ERRORS = 20


def main(arguments: list[str]) -> int:
    flag = _flags()
    flag.parse(arguments)
    start_for_own_code(flag, arguments)
    clock, gate = Clock(flag.time_limit), gate_from(flag)
    from prgf_tf.audits.reading import usual_sample

    earlier = Path(flag.output_dir).expanduser() if flag.output_dir and not flag.overwrite else None
    asked = flag.for_fields_of(AuditOptions)
    asked["sample"] = flag.sample or usual_sample(earlier)
    is_profile = flag.threats is not None
    if is_profile and flag.given("norm"):
        asked["threat"] = flag.norm
    options = profile_options(flag.threats, asked) if is_profile else [AuditOptions(**asked)]
    job_setup.check_flags(flag)
    if not flag.model:
        raise InputError("--model is needed: prgf audit --model=model.keras --input_dir=images")

    inputs = job_setup.inputs_from(flag)
    from prgf_tf.audits.cost import time_query
    from prgf_tf.audits.planning import Planner, with_gate
    from prgf_tf.audits.runner import run_audit
    from prgf_tf.cli.audit_progress import audit_bar
    from prgf_tf.cli.terminal import download_bars

    with download_bars():
        planner = Planner(inputs, options[0], flag.twin or None)
    if is_profile:
        from prgf_tf.cli.profile import make_profile

        return make_profile(flag, planner, options, earlier, clock, gate)
    with download_bars():
        plan = planner.plan(options[0], earlier)
    plan = with_gate(plan, gate.assigned_to([(plan.threat, plan.ladder)]))
    seconds_per_query = time_query(plan, flag.max_qps)
    _show_plan(plan, seconds_per_query)
    warn_of_failures([plan], plan.gate)
    with (
        job_setup.output_folder(flag, "audit") as folder,
        open_executor(flag) as executor,
        audit_bar(plan, clock, seconds_per_query) as watch,
    ):
        audit = run_audit(
            plan,
            output_dir=folder,
            overwrite=flag.overwrite,
            executor=executor,
            command=flag.command_line,
            clock=clock,
            seconds_per_query=seconds_per_query,
            watch=watch,
        )
    _show_outcome(plan, audit)
    return job_setup.exit_status(audit.verdict, audit.summary["errors"])


def _flags() -> FlagSet:
    flag = FlagSet(
        "audit",
        "Measures robust accuracy over a ladder of epsilon, as the worst case of several attacks.\n"
        "Exit status: 0 done, 1 the run or an image failed, 2 wrong input, 3 the gate.",
    )
    usual = AuditOptions()
    flag_sets.define_inputs(flag, None)
    flag.choice(
        "sample",
        None,
        list(SAMPLES),
        "Which images of a larger input: `random` (the default), from all of it with the classes "
        "in proportion, or the `first` in sorted order. A folder that was begun keeps its own.",
    )
    flag.text("norm", usual.norm, "Another spelling of --threat.")
    flag_sets.define_threat(flag)
    flag.several(
        "threats",
        "A profile: `all` or several threats, with an audit each and one report. "
        "They share the --time_limit.",
    )
    flag.numbers("epsilons", "The ladder, such as 2/255,8/255. By the threat and the image size.")
    flag.whole("max_queries", usual.max_queries, "The black-box budget for each image and epsilon.")
    flag.switch("white_box", "Also attacks with the target's gradient (--nowhite_box).", True)
    flag.switch("black_box", "Also attacks by the scores alone (--noblack_box).", True)
    flag.text(
        "time_limit",
        None,
        "Ends the audit after such a time as 90s, 10m or 2h, with figures on the images that are "
        "done. The same command with the same --output_dir resumes.",
    )
    flag.text("twin", None, "A smooth model like the target, whose gradient can stand in for it.")
    flag.several("attacks", "More black-box attacks: names, or python:MODULE:NAME for your own.")
    flag_sets.define_goal(flag)
    flag_sets.define_labels_only(flag)
    flag.switch("quantize", "Success counts only for an 8-bit image inside the ball.")
    flag.whole("seed", usual.seed, "The seed of every image's random stream.")
    define_gates(flag)
    flag_sets.define_running(flag)
    return flag


def _show_plan(plan: "AuditPlan", seconds_per_query: float) -> None:
    from prgf_tf.audits.cost import first_forecast
    from prgf_tf.cli.terminal import say

    threat = plan.threat
    say(f"Audit of {job_setup.describe_models(plan.setup)}")
    say(f"Ladder in {threat.name}: {', '.join(map(threat.name_epsilon, plan.ladder))}")
    for track in plan.tracks:
        unit = "queries" if track == "black_box" else "gradients"
        attacks = (f"{name} (up to {most:,} {unit})" for name, most in plan.budgets(track).items())
        say(f"{track.capitalize().replace('_', '-')}: {', then '.join(attacks)}")
    if plan.why_black_box_only:
        say(f"White-box: none, as {plan.why_black_box_only}")
    if plan.add_backbone:
        say(f"When the black-box attacks begin, they load {BACKBONE} as a backbone.")
    job_setup.show_images_and_findings(plan.setup)
    usual, most = first_forecast(plan, seconds_per_query)
    say(f"Cost: about {_describe_cost(usual)}; at most {_describe_cost(most)}")


def _describe_cost(cost: "Cost") -> str:
    gradients = f" and {cost.gradients:,} gradients" if cost.gradients else ""
    return f"{cost.queries:,} queries{gradients} (roughly {name_duration(cost.seconds)})"


def _show_outcome(plan: "AuditPlan", audit: "Audit") -> None:
    from prgf_tf.audits.description import describe_audit
    from prgf_tf.audits.figures import (
        describe_control,
        describe_files,
    )
    from prgf_tf.cli.terminal import say, show, warn
    from prgf_tf.reports.fits import describe_fit
    from prgf_tf.reports.saved_run import REPORT

    summary = audit.summary
    show(describe_audit(audit))
    if summary["control"] and summary["control"]["passed"]:  # a warning tells of a failure
        say(str(describe_control(summary)))
    for sentence in describe_fit(summary.get("fit")) + describe_files(summary):
        say(sentence)
    for result in [result for result in audit.results if result.error][:_MOST_ERRORS]:
        warn(f"{result.image} has an error: {result.error}")
    for message in summary["warnings"]:
        if message not in map(str, plan.setup.findings):
            warn(message)
    if not summary["finished"]:
        say(f"The time is up. To resume, give the same command with --output_dir={audit.folder}")
    say(f"Report: {audit.folder}/{REPORT}")
