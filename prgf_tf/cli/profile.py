"""`prgf audit --threats`."""

from collections.abc import Sequence
from pathlib import Path

from prgf_tf.audits.clock import Clock
from prgf_tf.audits.description import describe_scope
from prgf_tf.audits.gates import Gate
from prgf_tf.audits.options import AuditOptions
from prgf_tf.audits.planning import Planner
from prgf_tf.audits.profile.runner import plan_profile, run_profile
from prgf_tf.cli import job_setup
from prgf_tf.cli.audit_gate import warn_of_failures
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.startup import open_executor
from prgf_tf.cli.terminal import download_bars, say, show, status_bar, warn
from prgf_tf.progress import profile_states
from prgf_tf.reports.saved_run import REPORT


def make_profile(
    flag: FlagSet,
    planner: Planner,
    options: Sequence[AuditOptions],
    earlier: Path | None,
    clock: Clock,
    gate: Gate,
) -> int:
    with download_bars():
        plans = plan_profile(planner, options, earlier, gate)
    setup = next(iter(plans.audits.values())).setup
    say(f"Profile of {job_setup.describe_models(setup)}")
    say(f"Threats: {', '.join(plans.audits)}")
    job_setup.show_images_and_findings(setup)
    warn_of_failures(plans.audits.values(), plans.gate)
    if not flag.time_limit:
        say("Each audit runs to its end. --time_limit=10m would share that time among them.")
    with (
        job_setup.output_folder(flag, "profile") as folder,
        open_executor(flag) as executor,
        status_bar() as show_state,
    ):
        profile = run_profile(
            plans,
            executor=executor,
            clock=clock,
            output_dir=folder,
            overwrite=flag.overwrite,
            command=flag.command_line,
            max_qps=flag.max_qps,
            watch=profile_states(plans, clock, show_state),
        )
    audits = list(profile.audits.values())
    show([*filter(None, [describe_scope(audits[0])]), *profile.lines()])
    if grids := [name for name, plan in plans.audits.items() if plan.threat.describe_grid()]:
        say(f"These are fixed grids of changes, and not adaptive attacks: {', '.join(grids)}.")
    for message in profile.summary["warnings"]:
        if message not in map(str, setup.findings):
            warn(message)
    if not profile.summary["finished"]:
        say(f"The time is up. For more images, give the same command with --output_dir={folder}")
    say(f"Report: {folder}/{REPORT}")
    return job_setup.exit_status(profile.verdict, profile.summary["errors"])
