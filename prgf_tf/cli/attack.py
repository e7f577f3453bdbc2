"""`prgf attack`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.cli import job_setup
from prgf_tf.cli.attack_flags import attack_flags
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.startup import open_executor, start_for_own_code, uses_ray
from prgf_tf.core.errors import InputError
from prgf_tf.reports.gate import reasons_to_block

if TYPE_CHECKING:
    from prgf_tf.reports.saved_run import Run
    from prgf_tf.runs.inputs import Inputs
    from prgf_tf.runs.job import Job
    from prgf_tf.settings import Settings


def main(arguments: list[str]) -> int:
    flag = attack_flags()
    flag.parse(arguments)
    start_for_own_code(flag, arguments)
    from prgf_tf.settings import Settings

    settings = flag.build(Settings)
    _check(flag)
    is_demo = not (flag.given("model") or flag.given("input_dir") or Path(flag.input_dir).exists())

    from prgf_tf.cli import attack_output

    inputs, settings = _demo(flag, settings) if is_demo else (job_setup.inputs_from(flag), settings)
    from prgf_tf.cli.terminal import download_bars
    from prgf_tf.runs.job import job_from

    with download_bars():
        job = job_from(inputs, settings)
    attack_output.show_plan(job)
    run = _run(flag, job)
    attack_output.show_outcome(job, run, is_demo)
    return _exit_status(run, flag.fail_above)


def _check(flag: FlagSet) -> None:
    job_setup.check_flags(flag)
    if flag.fail_above is not None and not 0 <= flag.fail_above <= 1:
        raise InputError(f"--fail_above={flag.fail_above:g}: expected a rate from 0 to 1")
    if (flag.show_true or flag.show_loss) and uses_ray(flag):
        raise InputError("--show_true and --show_loss print from one process; leave out --workers")


def _demo(flag: FlagSet, settings: "Settings") -> tuple["Inputs", "Settings"]:
    from prgf_tf.cli import demo
    from prgf_tf.cli.terminal import say

    inputs = job_setup.inputs_from(flag, demo.demo_images())
    count = flag.number_images if flag.given("number_images") else demo.DEMO_IMAGES
    if not flag.given("max_queries"):
        settings = replace(settings, max_queries=demo.DEMO_QUERIES)
    say("This is the demo. For the paper's models, add --model=inception-v3 --input_dir=FOLDER")
    surrogates = flag.surrogates or [demo.DEMO_SURROGATE]
    return replace(inputs, model=demo.DEMO_MODEL, count=count, surrogates=surrogates), settings


def _run(flag: FlagSet, job: "Job") -> "Run":
    from prgf_tf.cli.attack_output import step_printer
    from prgf_tf.cli.terminal import progress_bar
    from prgf_tf.runs.attacking import run_job

    observer = step_printer(job, flag.show_true, flag.show_loss)
    with (
        job_setup.output_folder(flag, job.plan.attack.name) as folder,
        open_executor(flag, observer) as executor,
        progress_bar("Attacking", len(job.images)) as advance,
    ):
        return run_job(
            job,
            output_dir=folder,
            overwrite=flag.overwrite,
            executor=executor,
            command=flag.command_line,
            on_result=advance,
        )


def _exit_status(run: "Run", fail_above: float | None) -> int:
    from prgf_tf.cli.terminal import say

    status = 1 if run.summary["errors"] else 0
    if fail_above is None:
        return status
    reasons = reasons_to_block(run.summary, fail_above)
    say(f"Gate not passed: {'; '.join(reasons)}." if reasons else "Gate passed.")
    if (run.summary["success_rate"] or 0) > fail_above:
        return job_setup.GATE_CLOSED
    return status or (job_setup.GATE_CLOSED if reasons else 0)
