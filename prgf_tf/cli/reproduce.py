"""Implements `prgf reproduce`, which reruns a table or a figure of the PRGF paper.

A *cell* of a table is one method against one target. `reproduce_plan.py` chooses the cells. This
module runs them, sets the results beside the paper's, and tests the paper's claims on them.
"""

import contextlib
import math
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.cli.flags import Flags
from prgf_tf.cli.main import EXIT_FAILED
from prgf_tf.cli.reproduce_plan import (
    Experiment,
    ReproduceOptions,
    advising_stand_ins,
    choose_experiment,
    describe_cells,
    describe_missing,
    narrow_to_time_limit,
    show_forecast,
)
from prgf_tf.cli.running import (
    EXPERIMENT_INPUT_FIELDS,
    add_experiment_flags,
    build_run_options,
    open_experiment_runner,
)
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.clock import Clock, name_duration
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.core.shapes import Shape
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, has_room_for_subspace
from prgf_tf.workflows.paper import cells
from prgf_tf.workflows.paper.cells import Cell, short_name

if TYPE_CHECKING:
    from prgf_tf.engine.job import Job
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner
    from prgf_tf.workflows.paper.outcomes import OutcomesLocation
    from prgf_tf.workflows.paper.tables import FinishedCells

_COMMON_FLAGS = (
    "model",
    "input_dir",
    "number_images",
    "surrogates",
    "table",
    "figure",
    "rows",
    "targets",
    "max_queries",
    "outcomes",
    "dry_run",
    "time_limit",
    "output_dir",
)
_INCEPTION_SHAPE: Shape = (299, 299, 3)  # the figure of the losses is drawn for this by default
_NO_ROW_LEFT = "no row is left to run; lower --dataprior_size"


def main(arguments: list[str]) -> int:
    """Runs the command, and returns its exit status."""
    flags = _define_flags()
    flags.parse(arguments)
    options = flags.build(ReproduceOptions)
    running = build_run_options(flags)
    assert running.folder  # the flag has a default
    clock = Clock(options.time_limit)
    figure = options.figure_name
    if not options.table and not figure:
        if not options.outcomes:
            raise InputError(
                "choose --table=1 to 5, --figure=loss, cosine, norm or queries, or --outcomes"
            )
        _rebuild_from_outcomes(Path(options.outcomes), running.folder)
        return 0

    experiment = choose_experiment(flags, options)
    if options.time_limit and figure not in (None, "queries"):
        raise InputError(f"--time_limit is for a table, and cannot shorten --figure={figure}")
    if options.dry_run or options.time_limit:
        start_tensorflow(running.local_device)  # the estimates measure this machine's speed
    if options.time_limit:
        experiment = narrow_to_time_limit(experiment, clock.limit)
        say(f"The {name_duration(clock.limit)} go to {describe_cells(experiment.cells)}.")
    if options.dry_run:
        show_forecast(experiment, clock)
        return 0

    _refuse_what_would_fail_later(experiment, running.folder)
    with open_experiment_runner(experiment.inputs, running) as runner:
        finished = _run_table(runner, experiment, clock) if options.runs_table else []
        if figure:
            _draw_figure(runner, figure, experiment, finished)
    has_errors = any(run.summary["errors"] for _, run in finished)
    return EXIT_FAILED if has_errors else 0


def _define_flags() -> Flags:
    flags = Flags(
        "reproduce",
        "Reruns the paper's experiments, sets our numbers beside its own, and tests its claims.\n"
        f"Its 1,000 ImageNet images are {cells.IMAGES_HOME}.",
        _COMMON_FLAGS,
    )
    flags.add(
        Inputs,
        only=EXPERIMENT_INPUT_FIELDS,
        defaults={"images": None},
        help_texts={
            "model": "Another target, shown beside the paper's resnet-50 or --targets.",
            "surrogates": "Other surrogates; Table 2 takes up to three.",
            "images": "The images. By default `images`, or CIFAR-10 in the working folder.",
            "number_images": "How many images. By default 1,000 of ImageNet or 10,000 of CIFAR-10.",
        },
    )
    flags.add(ReproduceOptions)
    flags.add(Settings, only=("max_queries", "dataprior_size", "seed"))
    add_experiment_flags(flags, "outputs/reproduce")
    return flags


def _rebuild_from_outcomes(outcomes: Path, output_dir: Path) -> None:
    """Writes and prints all tables and verdicts from kept outcomes, without running any attack."""
    from prgf_tf.workflows.paper import verdicts

    studies = verdicts.read_studies(outcomes, warn)
    judged = verdicts.collect_verdicts(studies)
    written = verdicts.write_verdicts(output_dir, studies, judged)
    if headline := verdicts.headline(studies):
        show_table(verdicts.HEADLINE_HEADERS, headline)
    show_table(verdicts.HEADERS, verdicts.rows(judged))
    for line in verdicts.tally(judged):
        say(line)
    say(f"Written: {', '.join(map(str, written))}")


def _refuse_what_would_fail_later(experiment: Experiment, output_dir: Path) -> None:
    """Refuses missing inputs, and files of the user's that the results would overwrite."""
    options = experiment.options
    needs_inputs = options.runs_table or options.figure_name != "loss"  # that figure is theory
    if needs_inputs:
        missing = describe_missing(experiment, with_downloads=False)
        if missing:
            raise InputError("; ".join(missing))

    from prgf_tf.workflows.paper.outputs import require_writable

    names = []
    if options.runs_table:
        for kind in ("table", "findings"):
            names += [f"{kind}{experiment.table}.{suffix}" for suffix in ("md", "csv", "tex")]
    if options.figure_name:
        names += [f"figure_{options.figure_name}.{suffix}" for suffix in ("png", "csv")]
    require_writable(output_dir, names)


def _run_table(runner: "ExperimentRunner", experiment: Experiment, clock: Clock) -> "FinishedCells":
    """Runs the cells, prints the table, and returns each cell with its run.

    The files are written again whenever more is finished, so a stopped command leaves a table too.
    """
    from prgf_tf.workflows.paper import findings, tables

    table = experiment.table
    table_stem = runner.output_dir / f"table{table}"
    findings_stem = runner.output_dir / f"findings{table}"
    has_other_models = bool(experiment.inputs.model or experiment.inputs.surrogates)
    if experiment.options.time_limit:
        progress = _run_cells_in_rounds(runner, experiment, clock)
    else:
        progress = _run_cells_one_by_one(runner, experiment)

    finished: FinishedCells = []
    with contextlib.closing(progress):
        for finished in progress:
            tables.write_table(table_stem, table, finished, has_other_models)
            judged = findings.write_findings(findings_stem, table, finished, has_other_models)
    if not finished:
        raise RunError("--time_limit has allowed no image in every row, so there is no table yet")

    for line in tables.caption(table, finished, has_other_models):
        say(line)
    show_table(tables.HEADERS, tables.rows(finished))
    for line in findings.tally(judged):
        say(line)
    warnings = [message for _, run in finished for message in run.summary["warnings"]]
    for message in dict.fromkeys(warnings):
        warn(message)
    say(f"Written: {table_stem}.md, .csv and .tex")
    say(f"Each finding, with its interval: {findings_stem}.md, .csv and .tex")
    return finished


def _run_cells_one_by_one(
    runner: "ExperimentRunner", experiment: Experiment
) -> Generator["FinishedCells", None, None]:
    """Runs each cell on all of its images, and yields all that is finished after each."""
    finished = []
    for cell in experiment.cells:
        with advising_stand_ins(experiment, cell):
            if not _can_run(runner, cell):
                continue
            title = f"{cell.title} on {short_name(cell.target)}"
            kept_at = _outcomes_place(experiment, cell)
            run = runner.run(title, cell.target, cell.surrogates, cell.settings, kept_at)
        finished.append((cell, run))
        yield list(finished)
    if not finished:
        raise InputError(_NO_ROW_LEFT)


def _run_cells_in_rounds(
    runner: "ExperimentRunner", experiment: Experiment, clock: Clock
) -> Generator["FinishedCells", None, None]:
    """Runs all cells on a few more images in each round, and yields their runs after each.

    So all cells have the same images when the time is up. Their folders stay open until then.
    """
    from prgf_tf.workflows.paper.experiment_runner import run_in_rounds

    runnable = []
    attacks = []
    with contextlib.ExitStack() as stack:
        for cell in experiment.cells:
            with advising_stand_ins(experiment, cell):
                if not _can_run(runner, cell):
                    continue
                kept_at = _outcomes_place(experiment, cell)
                opening = runner.open(cell.target, cell.surrogates, cell.settings, kept_at)
                attacks.append(stack.enter_context(opening))
            runnable.append(cell)
        if not runnable:
            raise InputError(_NO_ROW_LEFT)

        for runs in run_in_rounds(attacks, clock, runner.observer):
            yield list(zip(runnable, runs, strict=True))
        if not all(attack.has_finished(attack.images) for attack in attacks):
            say("The time is up. The same command goes on with more images.")


def _can_run(runner: "ExperimentRunner", cell: Cell) -> bool:
    """Returns False, with a warning, where the images are too small for the cell's data prior."""
    from prgf_tf.engine.inputs import input_shape

    shape = input_shape(runner.model(cell.target), runner.images())
    if cell.settings.dataprior and not has_room_for_subspace(shape, cell.settings.dataprior_size):
        warn(
            f"row {cell.row} ({cell.title}) is left out: the images are too small for "
            "--dataprior_size"
        )
        return False
    return True


def _outcomes_place(experiment: Experiment, cell: Cell) -> "OutcomesLocation | None":
    """Returns where the cell's outcomes are kept, or None without `--outcomes`."""
    from prgf_tf.workflows.paper.outcomes import OutcomesLocation

    folder = experiment.options.outcomes
    return OutcomesLocation(Path(folder), experiment.table, cell) if folder else None


def _draw_figure(
    runner: "ExperimentRunner", name: str, experiment: Experiment, finished: "FinishedCells"
) -> None:
    """Draws a figure, with the models and settings of the first cell that has surrogates."""
    path = runner.output_dir / f"figure_{name}.png"
    cell = next((each for each in experiment.cells if each.surrogates), experiment.cells[0])
    if name in ("cosine", "norm") and not cell.surrogates:
        raise InputError(f"--figure={name} needs --surrogates")
    if name == "loss":
        _draw_estimator_losses(runner, path, cell, experiment.inputs.model)
    elif name == "cosine":
        _draw_cosines(runner, path, cell)
    elif name == "norm":
        _draw_norm_error(runner, path, cell)
    else:
        _draw_queries(path, cell, finished)
    say(f"Written: {path}")


def _draw_estimator_losses(
    runner: "ExperimentRunner", path: Path, cell: Cell, model: str | None
) -> None:
    """Draws the estimators' losses in theory, for which only the number of dimensions matters."""
    from prgf_tf.workflows.paper import figures

    shape = runner.model(model).shape_for(_INCEPTION_SHAPE) if model else _INCEPTION_SHAPE
    figures.draw_estimator_losses(path, math.prod(shape), cell.settings.samples_per_draw)


def _draw_cosines(runner: "ExperimentRunner", path: Path, cell: Cell) -> None:
    """Draws the estimates' cosines with the true gradient, for PRGF-BS's λ and PRGF-GA's μ."""
    from prgf_tf.workflows.paper import estimator_study, figures

    jobs = {"λ": _plan_study(runner, cell, "prgf_bs"), "μ": _plan_study(runner, cell, "prgf_ga")}
    studies = {symbol: estimator_study.study_cosines(job) for symbol, job in jobs.items()}
    title = f"PRGF-BS (top) and PRGF-GA (bottom) on {_describe_models(cell)}"
    figures.draw_cosines(path, title, studies)


def _draw_norm_error(runner: "ExperimentRunner", path: Path, cell: Cell) -> None:
    """Draws the error with which PRGF-BS estimates the gradient's norm."""
    from prgf_tf.workflows.paper import estimator_study, figures

    study = estimator_study.study_norm_error(_plan_study(runner, cell, "prgf_bs"))
    figures.draw_norm_error(path, f"PRGF-BS on {_describe_models(cell)}", study)


def _draw_queries(path: Path, cell: Cell, finished: "FinishedCells") -> None:
    """Draws the queries that each method needs for a success rate, with a panel for each target."""
    from prgf_tf.workflows.paper import figures

    curves = {}
    for target in dict.fromkeys(each.target for each, _ in finished):
        on_target = [(each, run) for each, run in finished if each.target == target]
        curves[short_name(target)] = figures.results_by_cell(on_target)
    figures.draw_queries_by_success_rate(
        path, f"Queries by success rate, {cell.settings.norm}", curves
    )


def _plan_study(runner: "ExperimentRunner", cell: Cell, method: str) -> "Job":
    """Returns the job of another method on the cell's models, without the data prior."""
    settings = replace(cell.settings, method=method, dataprior=False)
    return runner.plan(cell.target, cell.surrogates, settings)


def _describe_models(cell: Cell) -> str:
    return f"{short_name(cell.target)}, guided by {', '.join(map(short_name, cell.surrogates))}"
