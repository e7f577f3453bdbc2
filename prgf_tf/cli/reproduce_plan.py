"""Plans `prgf reproduce`: which cells it runs, what it lacks, and how long it will take.

A *cell* of one of the paper's tables is one method against one target. A *stand-in* is a public
model that can take the place of one of the paper's which is not on this machine.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from prgf_tf.classifiers.loading.locations import locate
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import build_inputs
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.clock import Clock, name_duration
from prgf_tf.core.command_line import command_with
from prgf_tf.core.errors import InputError, PrgfError
from prgf_tf.core.options import ATTACK, INPUTS, OUTPUT, RUNNING, THREAT, Options, option
from prgf_tf.data.cifar10 import find_test_batch
from prgf_tf.data.sources import find_images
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

_FIGURE_NAMES = {"1": "loss", "2": "cosine", "3": "norm", "4": "queries"}  # by their numbers

# The number of images that the paper attacks in each data set.
_IMAGENET_IMAGES = 1000
_CIFAR10_IMAGES = 10_000

_HOUR = 3600  # seconds; for a longer run, the forecast also says what an hour would give


@dataclass(frozen=True, kw_only=True)
class ReproduceOptions(Options):
    """Which of the paper's experiments are run."""

    table: str | None = option(None, ATTACK, "The table to run.", choices=("1", "2", "3", "4", "5"))
    figure: str | None = option(
        None,
        ATTACK,
        "The figure to draw: the estimators' loss, their cosines, the error of the norm, or "
        "queries by success rate. The last takes its runs from --table, or from Table 3.",
        choices=(*_FIGURE_NAMES, *_FIGURE_NAMES.values()),
    )
    rows: Sequence[str] = option((), ATTACK, "Runs only these rows, by number or by method.")
    targets: Sequence[str] = option((), ATTACK, "Runs only these of the paper's targets.")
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

    @property
    def figure_name(self) -> str | None:
        """The figure's name, also where it was given by its number."""
        if self.figure is None:
            return None
        return _FIGURE_NAMES.get(self.figure, self.figure)

    @property
    def table_number(self) -> int:
        """The table that was asked for, or else the one whose cells the figure is drawn from."""
        if self.table:
            return int(self.table)
        return 3 if self.figure_name == "queries" else 1

    @property
    def runs_table(self) -> bool:
        """Whether the table's attacks are run. The figure of the queries needs them too."""
        return bool(self.table) or self.figure_name == "queries"


@dataclass(frozen=True)
class Experiment:
    """The chosen cells of a table, and what they run on.

    Attributes:
        options: What the user asked for.
        table: The table's number in the paper.
        cells: The cells to run, with any models of the user's in place of the paper's.
        inputs: The inputs, with the path and the number of the images filled in.
        command: The command line, from which the commands that are advised are made.
    """

    options: ReproduceOptions
    table: int
    cells: list[Cell]
    inputs: Inputs
    command: str


def choose_experiment(flags: Flags, options: ReproduceOptions) -> Experiment:
    """Returns the cells that the flags ask for, by default on the paper's images."""
    inputs = build_inputs(flags)
    chosen = _choose_cells(options, inputs, flags.build(Settings))
    if chosen[0].dataset == "imagenet":
        images = Path("images")
        count = _IMAGENET_IMAGES
    else:
        images = find_test_batch(Path()) or Path("cifar-10-python.tar.gz")
        count = _CIFAR10_IMAGES
    if flags.given("input_dir"):
        images = Path(inputs.images)
    inputs = replace(inputs, images=images, number_images=inputs.number_images or count)
    return Experiment(options, options.table_number, chosen, inputs, flags.command_line)


def _choose_cells(options: ReproduceOptions, inputs: Inputs, settings: Settings) -> list[Cell]:
    """Returns the cells of `--rows` and `--targets`, with the user's models put in."""
    table = options.table_number
    paper_cells = cells.paper_cells(table, settings, Path(options.cifar10_dir))
    targets = list(options.targets)
    if inputs.model and len(targets) > 1:
        raise InputError("--model stands in for one target, so --targets can name only one")
    if inputs.model and not targets:
        targets = [paper_target_for(inputs.model, [cell.paper_target for cell in paper_cells])]
    threat = paper_cells[0].settings.norm
    if options.threat not in (None, threat):
        raise InputError(f"--threat={options.threat}: Table {table} is in {threat}")

    chosen = []
    for cell in cells.select(cells.with_added_rows(paper_cells), list(options.rows), targets):
        if adapted := cells.substitute(cell, inputs.model, inputs.named_surrogates):
            chosen.append(adapted)
        else:
            warn(f"row {cell.row} ({cell.title}) is left out: it needs more --surrogates")
    if not chosen:
        raise InputError("no row is left to run; give --surrogates")
    return chosen


def narrow_to_time_limit(experiment: Experiment, seconds: float) -> Experiment:
    """Keeps the rows of the main findings, on the targets that fit in the time.

    Rows and targets that the user has named all stay.
    """
    chosen = experiment.cells
    if not experiment.options.rows:
        main_cells = [cell for cell in chosen if cells.carries_main_findings(cell)]
        if main_cells:
            chosen = main_cells
    if not experiment.options.targets:
        chosen = time_estimate.on_targets_that_fit(chosen, seconds, experiment.inputs)
    return replace(experiment, cells=chosen)


def describe_cells(chosen: Sequence[Cell]) -> str:
    """Returns a phrase such as "rows 1, 2 on resnet-50"."""
    rows = dict.fromkeys(str(cell.row) for cell in chosen)
    targets = dict.fromkeys(short_name(cell.target) for cell in chosen)
    return f"rows {', '.join(rows)} on {', '.join(targets)}"


def describe_missing(experiment: Experiment, with_downloads: bool) -> list[str]:
    """Returns a sentence for the images if they are missing, and one for each missing model.

    Without `with_downloads`, the only models listed are those that the user must train first.
    """
    missing = []
    images = experiment.inputs.images
    if not images.exists():
        is_imagenet = experiment.cells[0].dataset == "imagenet"
        home = cells.IMAGES_HOME if is_imagenet else "at www.cs.toronto.edu/~kriz/cifar.html"
        missing.append(f"{images} is missing (--input_dir): the paper's are {home}")
    for model, source in _missing_models(experiment, experiment.cells).items():
        if Path(model).parent == Path(experiment.options.cifar10_dir):
            missing.append(f"{model} is missing: prgf train_cifar10 --network={short_name(model)}")
        elif with_downloads:
            outlook = f"will be downloaded from {source}" if "://" in source else "cannot be found"
            missing.append(f"{model} is missing, and {outlook}")
    return missing


def _missing_models(experiment: Experiment, among: Sequence[Cell]) -> dict[str, str]:
    """Returns the source of each model of these cells that is not on this machine, by its name."""
    names = [name for cell in among for name in (cell.target, *cell.surrogates)]
    sources = {}
    for name in dict.fromkeys(names):
        source, is_on_disk = locate(name, experiment.inputs.options.checkpoint_dir)
        if not is_on_disk:
            sources[name] = source
    return sources


@contextlib.contextmanager
def advising_stand_ins(experiment: Experiment, cell: Cell) -> Iterator[None]:
    """Suggests stand-ins if the cell fails, and some of its models are still missing."""
    try:
        yield
    except PrgfError:
        if _missing_models(experiment, [cell]):
            _suggest_stand_ins(experiment)
        raise


def _suggest_stand_ins(experiment: Experiment) -> None:
    missing = list(_missing_models(experiment, experiment.cells))
    surrogates = experiment.inputs.named_surrogates
    for line in advise_stand_ins(experiment.command, experiment.cells, missing, surrogates):
        say(line)


def show_forecast(experiment: Experiment, clock: Clock) -> None:
    """Prints what `--dry_run` shows: each cell's cost, what is missing, and the time for all."""
    inputs = experiment.inputs
    available = inputs.number_images or 0
    if inputs.images.exists():
        available = min(available, len(find_images(inputs.images).entries))

    def images_within(seconds: float, chosen: Sequence[Cell]) -> int:
        return int(min(available, seconds / time_estimate.seconds_per_image(chosen, inputs)))

    images = images_within(clock.limit, experiment.cells)
    _show_cost_of_cells(experiment, images)
    for line in describe_missing(experiment, with_downloads=True) or ["Nothing is missing."]:
        say(line)
    _suggest_stand_ins(experiment)

    total_seconds = images * time_estimate.seconds_per_image(experiment.cells, inputs)
    say(
        f"Estimated time: {name_duration(total_seconds)} for {len(experiment.cells)} cells of "
        f"{images} images in one process, from the start, if the attacks cost what they did in "
        "the paper."
    )
    if total_seconds > _HOUR and not experiment.options.time_limit:
        chosen = narrow_to_time_limit(experiment, _HOUR).cells
        images = images_within(_HOUR, chosen)
        say(f"An hour would give {describe_cells(chosen)}, with about {images} images each:")
        say(command_with(experiment.command, "reproduce", keeps_flag_in_advice, time_limit="1h"))
    if images < FEWEST_FOR_MEAN:
        say(f"A verdict needs {FEWEST_FOR_MEAN} images that the target gets right.")


def _show_cost_of_cells(experiment: Experiment, images: int) -> None:
    """Prints the queries and the time that each cell is expected to take for so many images."""
    rows = [
        (
            cell.row,
            short_name(cell.target),
            " + ".join(map(short_name, cell.surrogates)),
            cell.title,
            f"{images * time_estimate.queries_per_image(cell):,.0f}",
            name_duration(images * time_estimate.seconds_per_image([cell], experiment.inputs)),
        )
        for cell in experiment.cells
    ]
    show_table(["row", "target", "surrogates", "method", "queries", "time"], rows)
