"""`prgf reproduce`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.classifiers.loading.catalogue import locate
from prgf_tf.cli.experiments import INPUT_FIELDS, add_running, open_laboratory
from prgf_tf.cli.flags import Flags
from prgf_tf.cli.running import inputs_from, running_from
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import ATTACK, INPUTS, OUTPUT, RUNNING, THREAT, Options, option
from prgf_tf.engine.options import Inputs
from prgf_tf.engine.settings import Settings, has_room_for_subspace
from prgf_tf.workflows.paper import cells
from prgf_tf.workflows.paper.cells import Cell, short_name

if TYPE_CHECKING:
    from prgf_tf.workflows.paper.laboratory import Laboratory
    from prgf_tf.workflows.paper.tables import Finished

_FIGURES = {"1": "loss", "2": "cosine", "3": "norm", "4": "queries"}


_COMMON = (
    *("model", "input_dir", "number_images", "surrogates", "table", "figure", "rows", "targets"),
    *("max_queries", "outcomes", "dry_run", "output_dir"),
)


@dataclass(frozen=True, kw_only=True)
class ReproduceOptions(Options):
    """Which of the paper's experiments are run."""

    table: str | None = option(None, ATTACK, "The table to run.", choices=tuple("12345"))
    figure: str | None = option(
        None,
        ATTACK,
        "The figure to draw: the estimators' loss, their cosines, the error of the norm, or "
        "queries by success rate. The last takes its runs from --table, or from Table 3.",
        choices=(*_FIGURES, *_FIGURES.values()),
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


@dataclass(frozen=True)
class _Experiment:
    """The chosen cells of a table, and what they run on."""

    options: ReproduceOptions
    table: int
    cells: list[Cell]
    inputs: Inputs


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
    figure = _FIGURES.get(options.figure or "", options.figure)
    if not (options.table or figure):
        if not options.outcomes:
            raise InputError(
                "choose --table=1 to 5, --figure=loss, cosine, norm or queries, or --outcomes"
            )
        return _rebuild(Path(options.outcomes), running.folder)
    experiment = _choose(flags, options, int(options.table or (3 if figure == "queries" else 1)))
    if options.dry_run:
        start_tensorflow(running.local_device)
        _forecast(experiment)
        return 0
    runs_table = options.table or figure == "queries"
    if (runs_table or figure != "loss") and (missing := _missing(experiment, downloads=False)):
        raise InputError("; ".join(missing))
    from prgf_tf.workflows.paper.outputs import check_room

    stems = [f"{kind}{experiment.table}" for kind in ("table", "findings") if runs_table]
    names = [f"{stem}.{end}" for stem in stems for end in ("md", "csv", "tex")]
    names += [f"figure_{figure}.{end}" for end in ("png", "csv") if figure]
    check_room(running.folder, names)
    with open_laboratory(experiment.inputs, running) as laboratory:
        finished = _run_table(laboratory, experiment) if runs_table else []
        if figure:
            _draw(laboratory, figure, experiment, finished)
    return int(any(run.summary["errors"] for _, run in finished))


def _rebuild(outcomes: Path, output_dir: Path) -> int:
    from prgf_tf.workflows.paper import verdicts

    studies = verdicts.read_studies(outcomes, warn)
    judged = verdicts.judge(studies)
    written = verdicts.write(output_dir, studies, judged)
    show_table(verdicts.HEADERS, verdicts.rows(judged))
    for line in verdicts.tally(judged):
        say(line)
    say(f"Written: {', '.join(map(str, written))}")
    return 0


def _choose(flags: Flags, options: ReproduceOptions, table: int) -> _Experiment:
    from prgf_tf.data.cifar10 import find_test_batch

    inputs = inputs_from(flags)
    targets = list(options.targets) or (["resnet-50"] if inputs.model else [])
    if inputs.model and len(targets) > 1:
        raise InputError("--model stands in for one target, so --targets can name only one")
    everything = cells.paper_cells(table, flags.build(Settings), Path(options.cifar10_dir))
    if options.threat not in (None, threat := everything[0].settings.norm):
        raise InputError(f"--threat={options.threat}: Table {table} is in {threat}")
    chosen = []
    for cell in cells.select(cells.with_further_rows(everything), list(options.rows), targets):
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
    return _Experiment(options, table, chosen, inputs)


def _missing(experiment: _Experiment, downloads: bool) -> list[str]:
    missing = []
    if not experiment.inputs.images.exists():
        is_imagenet = experiment.cells[0].dataset == "imagenet"
        home = cells.IMAGES_HOME if is_imagenet else "at www.cs.toronto.edu/~kriz/cifar.html"
        missing.append(
            f"{experiment.inputs.images} is missing (--input_dir): the paper's are {home}"
        )
    for model in dict.fromkeys(m for c in experiment.cells for m in (c.target, *c.surrogates)):
        source, is_here = locate(model, experiment.inputs.options.checkpoint_dir)
        if not is_here and Path(model).parent == Path(experiment.options.cifar10_dir):
            missing.append(f"{model} is missing: prgf train_cifar10 --network={short_name(model)}")
        elif not is_here and downloads:
            fate = f"will be downloaded from {source}" if "://" in source else "cannot be found"
            missing.append(f"{model} is missing, and {fate}")
    return missing


def _forecast(experiment: _Experiment) -> None:
    from prgf_tf.data.sources import find_images
    from prgf_tf.workflows.paper.estimate import expected_queries, seconds_a_query

    images = experiment.inputs.number_images or 0
    if experiment.inputs.images.exists():
        images = min(images, len(find_images(experiment.inputs.images).entries))
    rows, total = [], 0.0
    for cell in experiment.cells:
        source, is_here = locate(cell.target, experiment.inputs.options.checkpoint_dir)
        queries = expected_queries(cell, images)
        is_timed = is_here and bool(experiment.inputs.model) and "://" not in source
        seconds = queries * seconds_a_query(cell.dataset, cell.target, is_timed)
        total += seconds
        surrogates = " + ".join(map(short_name, cell.surrogates))
        rows.append(
            (
                cell.row,
                short_name(cell.target),
                surrogates,
                cell.title,
                f"{queries:,}",
                _duration(seconds),
            )
        )
    show_table(["row", "target", "surrogates", "method", "queries", "time"], rows)
    for line in _missing(experiment, downloads=True) or ["Nothing is missing."]:
        say(line)
    say(
        f"Estimated time: {_duration(total)} for {len(rows)} cells of {images} images in one "
        "process, from the start, if the attacks cost what they did in the paper."
    )


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds >= 5400 else f"{seconds / 60:.1f} min"


def _run_table(laboratory: "Laboratory", experiment: _Experiment) -> "Finished":
    from prgf_tf.engine.inputs import input_shape
    from prgf_tf.workflows.paper import findings, tables
    from prgf_tf.workflows.paper.outcomes import Place

    finished, stem = [], laboratory.output_dir / f"table{experiment.table}"
    findings_stem = stem.with_name(f"findings{experiment.table}")
    other_models = bool(experiment.inputs.model or experiment.inputs.surrogates)
    for cell in experiment.cells:
        shape = input_shape(laboratory.model(cell.target), laboratory.images())
        if cell.settings.dataprior and not has_room_for_subspace(
            shape, cell.settings.dataprior_size
        ):
            warn(
                f"row {cell.row} ({cell.title}) is left out: the images are too small for "
                "--dataprior_size"
            )
            continue
        title = f"{cell.title} on {short_name(cell.target)}"
        kept_at = (
            Place(Path(experiment.options.outcomes), experiment.table, cell)
            if experiment.options.outcomes
            else None
        )
        run = laboratory.run(title, cell.target, cell.surrogates, cell.settings, kept_at)
        finished.append((cell, run))
        tables.write_table(stem, experiment.table, finished, other_models)
        judged = findings.write_findings(findings_stem, experiment.table, finished, other_models)
    if not finished:
        raise InputError("no row is left to run; lower --dataprior_size")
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
    laboratory: "Laboratory",
    name: str,
    experiment: _Experiment,
    finished: "Finished",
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
        figures.estimator_losses(path, shape[0] * shape[1] * shape[2], base.samples_per_draw)
    elif name == "cosine":
        jobs = {
            symbol: laboratory.plan(cell.target, cell.surrogates, replace(base, method=method))
            for symbol, method in (("λ", "prgf_bs"), ("μ", "prgf_ga"))
        }
        studies = {symbol: estimator_study.study_cosines(job) for symbol, job in jobs.items()}
        figures.cosines(path, f"PRGF-BS (top) and PRGF-GA (bottom) on {models}", studies)
    elif name == "norm":
        job = laboratory.plan(cell.target, cell.surrogates, replace(base, method="prgf_bs"))
        figures.norm_error(path, f"PRGF-BS on {models}", estimator_study.study_norm_error(job))
    else:
        curves = {
            short_name(target): figures.results_by_cell(
                [f for f in finished if f[0].target == target]
            )
            for target in dict.fromkeys(each.target for each, _ in finished)
        }
        figures.queries_by_success_rate(path, f"Queries by success rate, {base.norm}", curves)
    say(f"Written: {path}")
