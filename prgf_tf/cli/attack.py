"""`prgf attack`."""

import time
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.classifiers.network import LoadOptions
from prgf_tf.cli.attack_flags import attack_flags
from prgf_tf.cli.flag_sets import FlagSet, card_overrides
from prgf_tf.cli.startup import open_executor, start_tensorflow, uses_ray
from prgf_tf.device import DeviceOptions
from prgf_tf.errors import InputError, RunError
from prgf_tf.results.gate import reasons_to_block
from prgf_tf.settings import Settings

if TYPE_CHECKING:
    from prgf_tf.engine.job import Job
    from prgf_tf.results.saved_run import Run

GATE_CLOSED = 3


def main(arguments: list[str]) -> int:
    flag = attack_flags()
    flag.parse(arguments)
    settings, options = flag.build(Settings), flag.build(LoadOptions)
    _check(flag)
    is_demo = not (flag.given("model") or flag.given("input_dir") or Path(flag.input_dir).exists())

    from prgf_tf.cli import attack_output

    job = _plan(flag, settings, options, is_demo)
    attack_output.show_plan(job)
    run = _run(flag, job)
    attack_output.show_outcome(job, run, is_demo)
    return _exit_status(run, flag.fail_above)


def _check(flag: FlagSet) -> None:
    flag.build(DeviceOptions)
    if flag.fail_above is not None and not 0 <= flag.fail_above <= 1:
        raise InputError(f"--fail_above={flag.fail_above:g}: expected a rate from 0 to 1")
    if (flag.show_true or flag.show_loss) and uses_ray(flag):
        raise InputError("--show_true and --show_loss print from one process; leave out --workers")
    if flag.labels and not Path(flag.labels).is_file():
        raise InputError(f"--labels: {flag.labels} is not a file")
    for name in ("model", "input_dir", "output_dir"):
        if getattr(flag, name) == "":
            raise InputError(f"--{name} is empty")


def _plan(flag: FlagSet, settings: Settings, options: LoadOptions, is_demo: bool) -> "Job":
    from prgf_tf.cli.terminal import download_bars, say
    from prgf_tf.data import demo
    from prgf_tf.data.sources import find_images, label_images

    input_dir, model, count = Path(flag.input_dir).expanduser(), flag.model, flag.number_images
    if is_demo:
        dataset, model = demo.demo_images(), demo.DEMO_MODEL
        count = count if flag.given("number_images") else demo.DEMO_IMAGES
        if not flag.given("max_queries"):
            settings = replace(settings, max_queries=demo.DEMO_QUERIES)
        say("This is the demo. For the paper's models, add --model=inception-v3 --input_dir=FOLDER")
    else:
        dataset = find_images(input_dir)

    start_tensorflow()
    from prgf_tf.classifiers.load import load_model
    from prgf_tf.engine.job import classes_of, input_shape, load_surrogates, plan_job

    with download_bars():
        target = load_model(model, options=options, **card_overrides(flag))
        input_shape(target, dataset)
        labels = Path(flag.labels) if flag.labels else None
        chosen = label_images(dataset, input_dir, labels, count, classes_of(target))
        surrogates = load_surrogates(target, flag.surrogates or [], settings, options)
    if len(chosen.entries) < len(dataset.entries) and not is_demo:
        say(f"Taking the first {count} of {len(dataset.entries)} images (--number_images).")
    return plan_job(target, surrogates, chosen, settings, flag.checks)


def _run(flag: FlagSet, job: "Job") -> "Run":
    from prgf_tf.cli.attack_output import step_printer
    from prgf_tf.cli.terminal import progress_bar, warn
    from prgf_tf.engine.runner import run_job

    folder = Path(flag.output_dir).expanduser() if flag.output_dir else _new_folder(job)
    observer = step_printer(job, flag.show_true, flag.show_loss)
    try:
        with (
            open_executor(flag, observer) as executor,
            progress_bar("Attacking", len(job.dataset.entries)) as advance,
        ):
            return run_job(
                job,
                output_dir=folder,
                overwrite=flag.overwrite,
                executor=executor,
                command=flag.command_line,
                on_result=advance,
            )
    except (RunError, KeyboardInterrupt):
        warn(f"finished results are kept; the same command with --output_dir={folder} goes on")
        raise


def _new_folder(job: "Job") -> Path:
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{job.plan.settings.method}"
    folder, attempt = Path("outputs", stem), 1
    while True:
        try:
            folder.mkdir(parents=True)
            return folder
        except FileExistsError:
            attempt += 1
            folder = folder.with_name(f"{stem}-{attempt}")


def _exit_status(run: "Run", fail_above: float | None) -> int:
    from prgf_tf.cli.terminal import say

    status = 1 if run.summary["errors"] else 0
    if fail_above is None:
        return status
    reasons = reasons_to_block(run.summary, fail_above)
    say(f"Gate not passed: {'; '.join(reasons)}." if reasons else "Gate passed.")
    if (run.summary["success_rate"] or 0) > fail_above:
        return GATE_CLOSED
    return status or (GATE_CLOSED if reasons else 0)
