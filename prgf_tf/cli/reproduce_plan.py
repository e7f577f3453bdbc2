"""What `prgf reproduce` is to run, what it lacks, and how long it will take."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.classifiers.loading.catalogue import locate
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import inputs_from
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.clock import Clock, name_duration
from prgf_tf.core.command_line import command_with
from prgf_tf.core.errors import InputError, PrgfError
from prgf_tf.core.options import ATTACK, INPUTS, OUTPUT, RUNNING, THREAT, Options, option
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings
from prgf_tf.results.statistics import FEWEST_FOR_MEAN
from prgf_tf.workflows.paper import cells, time_estimate
from prgf_tf.workflows.paper.cells import Cell, short_name
from prgf_tf.workflows.paper.stand_ins import (
    advise_stand_ins,
    keeps_flag_in_advice,
    paper_target_for,
)

FIGURES = {"1": "loss", "2": "cosine", "3": "norm", "4": "queries"}
_AN_HOUR = 3600


@dataclass(frozen=True, kw_only=True)
class ReproduceOptions(Options):
    """Which of the paper's experiments are run."""

    table: str | None = option(None, ATTACK, "The table to run.", choices=tuple("12345"))
    figure: str | None = option(
        None,
        ATTACK,
        "The figure to draw: the estimators' loss, their cosines, the error of the norm, or "
        "queries by success rate. The last takes its runs from --table, or from Table 3.",
        choices=(*FIGURES, *FIGURES.values()),
    )
    rows: Sequence[str] = option((), ATTACK, "Only these rows, by number or by method.")
    targets: Sequence[str] = option((), ATTACK, "Only these of the paper's targets.")
    threat: str | None = option(
        None, THREAT, "The table's threat, as a check: each table has one.", choices=("l2", "linf")
    )
    cifar10_dir: str = option(
        "cifar10_models", INPUTS, "Where `prgf train_cifar10` put its models."
    )
    outcomes: str | None = option(
        None,
        OUTPUT,
        "A folder with a small file for each cell, which keeps what became of each image. Those "
        "images are not attacked again. Without --table, it gives all of its tables and verdicts.",
    )
    dry_run: bool = option(
        False, RUNNING, "Lists the cells, what is missing, and the time that they would take."
    )
    time_limit: str | None = option(
        None,
        RUNNING,
        "Gives what such a time as 1h allows, with all rows on the same images. Without --rows "
        "and --targets, it takes the rows of the main findings, on the targets that fit.",
    )


@dataclass(frozen=True)
class Experiment:
    """The chosen cells of a table, and what they run on."""

    options: ReproduceOptions
    table: int
    cells: list[Cell]
    inputs: Inputs
    command: str


def choose_experiment(flags: Flags, options: ReproduceOptions, table: int) -> Experiment:
    from prgf_tf.data.cifar10 import find_test_batch

    inputs = inputs_from(flags)
    everything = cells.paper_cells(table, flags.build(Settings), Path(options.cifar10_dir))
    targets = list(options.targets)
    if inputs.model and len(targets) > 1:
        raise InputError("--model stands in for one target, so --targets can name only one")
    if inputs.model and not targets:
        targets = [paper_target_for(inputs.model, [cell.paper_target for cell in everything])]
    if options.threat not in (None, threat := everything[0].settings.norm):
        raise InputError(f"--threat={options.threat}: Table {table} is in {threat}")
    chosen = []
    for cell in cells.select(cells.with_added_rows(everything), list(options.rows), targets):
        if adapted := cells.substitute(cell, inputs.model, inputs.named_surrogates):
            chosen.append(adapted)
        else:
            warn(f"row {cell.row} ({cell.title}) is left out: it needs more --surrogates")
    if not chosen:
        raise InputError("no row is left to run; give --surrogates")
    if chosen[0].dataset == "imagenet":
        images, count = Path("images"), 1000
    else:
        images, count = find_test_batch(Path()) or Path("cifar-10-python.tar.gz"), 10_000
    images = Path(inputs.images) if flags.given("input_dir") else images
    inputs = replace(inputs, images=images, number_images=inputs.number_images or count)
    return Experiment(options, table, chosen, inputs, flags.command_line)


def _absent_models(experiment: Experiment, among: Sequence[Cell]) -> dict[str, str]:
    """Returns the source of each model of these cells that is not on this machine."""
    names = dict.fromkeys(name for cell in among for name in (cell.target, *cell.surrogates))
    found = {name: locate(name, experiment.inputs.options.checkpoint_dir) for name in names}
    return {name: source for name, (source, is_here) in found.items() if not is_here}


def describe_missing(experiment: Experiment, downloads: bool) -> list[str]:
    missing = []
    if not experiment.inputs.images.exists():
        is_imagenet = experiment.cells[0].dataset == "imagenet"
        home = cells.IMAGES_HOME if is_imagenet else "at www.cs.toronto.edu/~kriz/cifar.html"
        missing.append(
            f"{experiment.inputs.images} is missing (--input_dir): the paper's are {home}"
        )
    for model, source in _absent_models(experiment, experiment.cells).items():
        if Path(model).parent == Path(experiment.options.cifar10_dir):
            missing.append(f"{model} is missing: prgf train_cifar10 --network={short_name(model)}")
        elif downloads:
            fate = f"will be downloaded from {source}" if "://" in source else "cannot be found"
            missing.append(f"{model} is missing, and {fate}")
    return missing


def _say_stand_ins(experiment: Experiment) -> None:
    absent, named = _absent_models(experiment, experiment.cells), experiment.inputs.named_surrogates
    for line in advise_stand_ins(experiment.command, experiment.cells, list(absent), named):
        say(line)


def part_within(experiment: Experiment, seconds: float) -> Experiment:
    """Returns the part that a time limit is spent on. Rows and targets that were named all stay."""
    chosen, options = experiment.cells, experiment.options
    if not options.rows:
        chosen = [cell for cell in chosen if cells.carries_main_findings(cell)] or chosen
    if not options.targets:
        chosen = time_estimate.on_targets_that_fit(chosen, seconds, experiment.inputs)
    return replace(experiment, cells=chosen)


def name_cells(chosen: Sequence[Cell]) -> str:
    rows = dict.fromkeys(str(cell.row) for cell in chosen)
    targets = dict.fromkeys(short_name(cell.target) for cell in chosen)
    return f"rows {', '.join(rows)} on {', '.join(targets)}"


def forecast(experiment: Experiment, clock: Clock) -> None:
    from prgf_tf.data.sources import find_images

    inputs = experiment.inputs
    asked_for = inputs.number_images or 0
    if inputs.images.exists():
        asked_for = min(asked_for, len(find_images(inputs.images).entries))

    def images_in(seconds: float, chosen: Sequence[Cell]) -> int:
        return int(min(asked_for, seconds / time_estimate.seconds_per_image(chosen, inputs)))

    images = images_in(clock.limit, experiment.cells)
    rows = [
        (
            cell.row,
            short_name(cell.target),
            " + ".join(map(short_name, cell.surrogates)),
            cell.title,
            f"{images * time_estimate.queries_per_image(cell):,.0f}",
            name_duration(images * time_estimate.seconds_per_image([cell], inputs)),
        )
        for cell in experiment.cells
    ]
    show_table(["row", "target", "surrogates", "method", "queries", "time"], rows)
    for line in describe_missing(experiment, downloads=True) or ["Nothing is missing."]:
        say(line)
    _say_stand_ins(experiment)
    total = images * time_estimate.seconds_per_image(experiment.cells, inputs)
    say(
        f"Estimated time: {name_duration(total)} for {len(rows)} cells of {images} images in one "
        "process, from the start, if the attacks cost what they did in the paper."
    )
    if total > _AN_HOUR and not experiment.options.time_limit:
        chosen = part_within(experiment, _AN_HOUR).cells
        images = images_in(_AN_HOUR, chosen)
        say(f"An hour would give {name_cells(chosen)}, with about {images} images each:")
        say(command_with(experiment.command, "reproduce", keeps_flag_in_advice, time_limit="1h"))
    if images < FEWEST_FOR_MEAN:
        say(f"A verdict needs {FEWEST_FOR_MEAN} images that the target gets right.")


@contextlib.contextmanager
def advising_stand_ins(experiment: Experiment, cell: Cell) -> Iterator[None]:
    """Names the stand-ins where a cell fails, and some of its models are still not here."""
    try:
        yield
    except PrgfError:
        if _absent_models(experiment, [cell]):
            _say_stand_ins(experiment)
        raise
