"""`prgf reproduce`."""

import contextlib
from collections.abc import Generator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.cli.experiments import INPUT_FIELDS, add_running, open_laboratory
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.reproduce_plan import (
    FIGURES,
    Experiment,
    ReproduceOptions,
    advising_stand_ins,
    choose_experiment,
    describe_missing,
    forecast,
    name_cells,
    part_within,
)
from prgf_tf.cli.running import running_from
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.clock import Clock, name_duration
from prgf_tf.core.errors import InputError, RunError
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, has_room_for_subspace
from prgf_tf.workflows.paper import cells
from prgf_tf.workflows.paper.cells import Cell, short_name

if TYPE_CHECKING:
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner
    from prgf_tf.workflows.paper.tables import FinishedCells

_COMMON = (
    *("model", "input_dir", "number_images", "surrogates", "table", "figure", "rows", "targets"),
    *("max_queries", "outcomes", "dry_run", "time_limit", "output_dir"),
)


def reproduce_flags() -> Flags:
    flags = Flags(
        "reproduce",
        "Reruns the paper's experiments, sets our numbers beside its own, and tests its claims.\n"
        f"Its 1,000 ImageNet images are {cells.IMAGES_HOME}.",
        _COMMON,
    )
    flags.add(
        Inputs,
        only=INPUT_FIELDS,
        defaults={"images": None},
        help_texts={
            "model": "Another target, shown beside the paper's resnet-50 or --targets.",
            "surrogates": "Other surrogates; Table 2 takes up to three.",
            "images": "The images: `images`, or CIFAR-10 in the working folder.",
            "number_images": "1,000 for ImageNet and 10,000 for CIFAR-10.",
        },
    )
    flags.add(ReproduceOptions)
    flags.add(Settings, only=("max_queries", "dataprior_size", "seed"))
    add_running(flags, "outputs/reproduce")
    return flags


def main(arguments: list[str]) -> int:
    flags = reproduce_flags()
    flags.parse(arguments)
    options, running = flags.build(ReproduceOptions), running_from(flags)
    assert running.folder
    clock = Clock(options.time_limit)
    figure = FIGURES.get(options.figure or "", options.figure)
    if not (options.table or figure):
        if not options.outcomes:
            raise InputError(
                "choose --table=1 to 5, --figure=loss, cosine, norm or queries, or --outcomes"
            )
        return _rebuild(Path(options.outcomes), running.folder)
    experiment = choose_experiment(
        flags, options, int(options.table or (3 if figure == "queries" else 1))
    )
    runs_table = options.table or figure == "queries"
    if options.time_limit and figure not in (None, "queries"):
        raise InputError(f"--time_limit is for a table, and cannot shorten --figure={figure}")
    if options.dry_run or options.time_limit:
        start_tensorflow(running.local_device)
    if options.time_limit:
        experiment = part_within(experiment, clock.limit)
        say(f"The {name_duration(clock.limit)} go to {name_cells(experiment.cells)}.")
    if options.dry_run:
        forecast(experiment, clock)
        return 0
    if (runs_table or figure != "loss") and (
        missing := describe_missing(experiment, downloads=False)
    ):
        raise InputError("; ".join(missing))
    from prgf_tf.workflows.paper.outputs import require_writable

    stems = [f"{kind}{experiment.table}" for kind in ("table", "findings") if runs_table]
    names = [f"{stem}.{end}" for stem in stems for end in ("md", "csv", "tex")]
    names += [f"figure_{figure}.{end}" for end in ("png", "csv") if figure]
    require_writable(running.folder, names)
    with open_laboratory(experiment.inputs, running) as laboratory:
        finished = _run_table(laboratory, experiment, clock) if runs_table else []
        if figure:
            _draw(laboratory, figure, experiment, finished)
    return int(any(run.summary["errors"] for _, run in finished))


def _rebuild(outcomes: Path, output_dir: Path) -> int:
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
    return 0


def _can_run(laboratory: "ExperimentRunner", cell: Cell) -> bool:
    from prgf_tf.engine.inputs import input_shape

    shape = input_shape(laboratory.model(cell.target), laboratory.images())
    if cell.settings.dataprior and not has_room_for_subspace(shape, cell.settings.dataprior_size):
        warn(
            f"row {cell.row} ({cell.title}) is left out: the images are too small for "
            "--dataprior_size"
        )
        return False
    return True


def _progress(
    laboratory: "ExperimentRunner", experiment: Experiment, clock: Clock
) -> Generator["FinishedCells", None, None]:
    """Yields what is finished after each cell, or with a time limit after each round of all."""
    from prgf_tf.workflows.paper.experiment_runner import run_in_rounds
    from prgf_tf.workflows.paper.outcomes import OutcomesLocation

    options, runnable, runs, attacks = experiment.options, [], [], []
    with contextlib.ExitStack() as stack:
        for cell in experiment.cells:
            with advising_stand_ins(experiment, cell):
                if not _can_run(laboratory, cell):
                    continue
                runnable.append(cell)
                kept_at = None
                if options.outcomes:
                    kept_at = OutcomesLocation(Path(options.outcomes), experiment.table, cell)
                attack = cell.target, cell.surrogates, cell.settings, kept_at
                if options.time_limit:
                    attacks.append(stack.enter_context(laboratory.open(*attack)))
                    continue
                runs.append(laboratory.run(f"{cell.title} on {short_name(cell.target)}", *attack))
            yield list(zip(runnable, runs, strict=True))
        if not runnable:
            raise InputError("no row is left to run; lower --dataprior_size")
        if attacks:
            for runs in run_in_rounds(attacks, clock, laboratory.observer):
                yield list(zip(runnable, runs, strict=True))
            if not all(each.has_finished(each.images) for each in attacks):
                say("The time is up. The same command goes on with more images.")


def _run_table(
    laboratory: "ExperimentRunner", experiment: Experiment, clock: Clock
) -> "FinishedCells":
    from prgf_tf.workflows.paper import findings, tables

    stem = laboratory.output_dir / f"table{experiment.table}"
    findings_stem = stem.with_name(f"findings{experiment.table}")
    other_models = bool(experiment.inputs.model or experiment.inputs.surrogates)
    finished: FinishedCells = []
    with contextlib.closing(_progress(laboratory, experiment, clock)) as stages:
        for finished in stages:
            tables.write_table(stem, experiment.table, finished, other_models)
            judged = findings.write_findings(
                findings_stem, experiment.table, finished, other_models
            )
    if not finished:
        raise RunError("--time_limit has allowed no image in every row, so there is no table yet")
    for line in tables.caption(experiment.table, finished, other_models):
        say(line)
    show_table(tables.HEADERS, tables.rows(finished))
    for line in findings.tally(judged):
        say(line)
    for message in dict.fromkeys(w for _, run in finished for w in run.summary["warnings"]):
        warn(message)
    say(f"Written: {stem}.md, .csv and .tex")
    say(f"Each finding, with its interval: {findings_stem}.md, .csv and .tex")
    return finished


def _draw(
    laboratory: "ExperimentRunner",
    name: str,
    experiment: Experiment,
    finished: "FinishedCells",
) -> None:
    from prgf_tf.workflows.paper import estimator_study, figures

    path = laboratory.output_dir / f"figure_{name}.png"
    cell = next((c for c in experiment.cells if c.surrogates), experiment.cells[0])
    models = f"{short_name(cell.target)}, guided by {', '.join(map(short_name, cell.surrogates))}"
    base = replace(cell.settings, dataprior=False)
    if name in ("cosine", "norm") and not cell.surrogates:
        raise InputError(f"--figure={name} needs --surrogates")
    if name == "loss":
        shape = (
            laboratory.model(experiment.inputs.model).shape_for((299, 299, 3))
            if experiment.inputs.model
            else (299, 299, 3)
        )
        figures.draw_estimator_losses(path, shape[0] * shape[1] * shape[2], base.samples_per_draw)
    elif name == "cosine":
        jobs = {
            symbol: laboratory.plan(cell.target, cell.surrogates, replace(base, method=method))
            for symbol, method in (("λ", "prgf_bs"), ("μ", "prgf_ga"))
        }
        studies = {symbol: estimator_study.study_cosines(job) for symbol, job in jobs.items()}
        figures.draw_cosines(path, f"PRGF-BS (top) and PRGF-GA (bottom) on {models}", studies)
    elif name == "norm":
        job = laboratory.plan(cell.target, cell.surrogates, replace(base, method="prgf_bs"))
        figures.draw_norm_error(path, f"PRGF-BS on {models}", estimator_study.study_norm_error(job))
    else:
        curves = {
            short_name(target): figures.results_by_cell(
                [f for f in finished if f[0].target == target]
            )
            for target in dict.fromkeys(each.target for each, _ in finished)
        }
        figures.draw_queries_by_success_rate(path, f"Queries by success rate, {base.norm}", curves)
    say(f"Written: {path}")
