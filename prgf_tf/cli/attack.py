"""`prgf attack`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.cli import job_setup
from prgf_tf.cli.attack_flags import attack_flags
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.startup import open_executor, start_for_own_code, uses_ray
from prgf_tf.core.errors import InputError
from prgf_tf.core.values import parse_number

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
    highest_rate = _highest_rate(flag.fail_above)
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
    from prgf_tf.reports.verdict import judge_attack

    verdict = None if highest_rate is None else judge_attack(run, highest_rate)
    return job_setup.exit_status(verdict, run.summary["errors"])


def _highest_rate(given: list[str] | None) -> float | None:
    """Returns the strictest of the values of `--fail_above`."""
    rates = []
    for text in given or ():
        refusal = InputError(f"--fail_above={text}: expected a rate from 0 to 1")
        try:
            rates.append(parse_number(text))
        except ValueError:
            raise refusal from None
        if not 0 <= rates[-1] <= 1:
            raise refusal
    return min(rates, default=None)


def _check(flag: FlagSet) -> None:
    job_setup.check_flags(flag)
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
