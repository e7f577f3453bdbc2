"""`prgf reproduce`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from prgf_tf.cli.experiment_flags import define_experiment, open_laboratory
from prgf_tf.cli.flag_sets import FlagSet
from prgf_tf.cli.startup import start_tensorflow
from prgf_tf.cli.terminal import say, show_table, warn
from prgf_tf.core.errors import InputError
from prgf_tf.loading.catalogue import locate
from prgf_tf.paper import cells
from prgf_tf.paper.cells import Cell, short_name
from prgf_tf.settings import Settings, has_room_for_subspace

if TYPE_CHECKING:
    from prgf_tf.paper.laboratory import Laboratory
    from prgf_tf.paper.tables import Finished

_FIGURES = {"1": "loss", "2": "cosine", "3": "norm", "4": "queries"}


@dataclass(frozen=True)
class _Experiment:
    table: int
    cells: list[Cell]
    input_dir: Path
    number_images: int


def _flags() -> FlagSet:
    flag = FlagSet(
        "reproduce",
        "Reruns the paper's experiments, sets our numbers beside its own, and tests its claims.\n"
        f"Its 1,000 ImageNet images are {cells.IMAGES_HOME}.",
    )
    flag.choice("table", None, list("12345"), "The table to run.")
    flag.choice(
        "figure",
        None,
        [*_FIGURES, *_FIGURES.values()],
        "The figure to draw: the estimators' loss, their cosines, the error of the norm, or "
        "queries by success rate. The last takes its runs from --table, or from Table 3.",
    )
    flag.text(
        "outcomes",
        None,
        "A folder with a small file for each cell, which keeps what became of each image. Those "
        "images are not attacked again. Without --table, it gives all of its tables and verdicts.",
    )
    flag.several("rows", "Only these rows, by number or by method.")
    flag.several("targets", "Only these of the paper's targets.")
    flag.switch("dry_run", "Lists the cells, what is missing, and the time that they would take.")
    flag.text("model", None, "Another target, shown beside the paper's resnet-50 or --targets.")
    flag.several("surrogates", "Other surrogates; Table 2 takes up to three.")
    flag.text("input_dir", None, "The images: `images`, or CIFAR-10 in the working folder.")
    flag.whole("number_images", None, "1,000 for ImageNet and 10,000 for CIFAR-10.", 1)
    flag.text("cifar10_dir", "cifar10_models", "Where `prgf train_cifar10` put its models.")
    flag.whole("seed", 0, "The seed of the random streams.")
    define_experiment(flag, "outputs/reproduce", Settings().max_queries)
    return flag


def main(arguments: list[str]) -> int:
    flag = _flags()
    flag.parse(arguments)
    figure = _FIGURES.get(flag.figure, flag.figure)
    if not (flag.table or figure):
        if not flag.outcomes:
            raise InputError(
                "choose --table=1 to 5, --figure=loss, cosine, norm or queries, or --outcomes"
            )
        return _rebuild(Path(flag.outcomes), Path(flag.output_dir))
    experiment = _choose(flag, int(flag.table or (3 if figure == "queries" else 1)))
    if flag.dry_run:
        _forecast(flag, experiment)
        return 0
    runs_table = flag.table or figure == "queries"
    if (runs_table or figure != "loss") and (
        missing := _missing(flag, experiment, downloads=False)
    ):
        raise InputError("; ".join(missing))
    from prgf_tf.paper.outputs import check_room

    stems = [f"{kind}{experiment.table}" for kind in ("table", "findings") if runs_table]
    names = [f"{stem}.{end}" for stem in stems for end in ("md", "csv", "tex")]
    names += [f"figure_{figure}.{end}" for end in ("png", "csv") if figure]
    check_room(Path(flag.output_dir), names)
    with open_laboratory(flag, experiment.input_dir, experiment.number_images) as laboratory:
        finished = _run_table(flag, laboratory, experiment) if runs_table else []
        if figure:
            _draw(flag, laboratory, figure, experiment, finished)
    return int(any(run.summary["errors"] for _, run in finished))


def _rebuild(outcomes: Path, output_dir: Path) -> int:
    from prgf_tf.paper import verdicts

    studies = verdicts.read_studies(outcomes, warn)
    judged = verdicts.judge(studies)
    written = verdicts.write(output_dir, studies, judged)
    show_table(verdicts.HEADERS, verdicts.rows(judged))
    for line in verdicts.tally(judged):
        say(line)
    say(f"Written: {', '.join(map(str, written))}")
    return 0


def _choose(flag: FlagSet, table: int) -> _Experiment:
    from prgf_tf.data.cifar10 import find_test_batch

    targets = flag.targets or (["resnet-50"] if flag.model else [])
    if flag.model and len(targets) > 1:
        raise InputError("--model stands in for one target, so --targets can name only one")
    everything = cells.paper_cells(table, flag.build(Settings), Path(flag.cifar10_dir))
    chosen = []
    for cell in cells.select(cells.with_further_rows(everything), flag.rows or [], targets):
        if adapted := cells.substitute(cell, flag.model, flag.surrogates or []):
            chosen.append(adapted)
        else:
            warn(f"row {cell.row} ({cell.title}) is left out: it needs more --surrogates")
    if not chosen:
        raise InputError("no row is left to run; give --surrogates")
    if chosen[0].dataset == "imagenet":
        images, count = Path("images"), 1000
    else:
        images, count = find_test_batch(Path()) or Path("cifar-10-python.tar.gz"), 10_000
    return _Experiment(table, chosen, Path(flag.input_dir or images), flag.number_images or count)


def _missing(flag: FlagSet, experiment: _Experiment, downloads: bool) -> list[str]:
    missing = []
    if not experiment.input_dir.exists():
        is_imagenet = experiment.cells[0].dataset == "imagenet"
        home = cells.IMAGES_HOME if is_imagenet else "at www.cs.toronto.edu/~kriz/cifar.html"
        missing.append(f"{experiment.input_dir} is missing (--input_dir): the paper's are {home}")
    for model in dict.fromkeys(m for c in experiment.cells for m in (c.target, *c.surrogates)):
        source, is_here = locate(model, flag.checkpoint_dir)
        if not is_here and Path(model).parent == Path(flag.cifar10_dir):
            missing.append(f"{model} is missing: prgf train_cifar10 --network={short_name(model)}")
        elif not is_here and downloads:
            fate = f"will be downloaded from {source}" if "://" in source else "cannot be found"
            missing.append(f"{model} is missing, and {fate}")
    return missing


def _forecast(flag: FlagSet, experiment: _Experiment) -> None:
    start_tensorflow(flag)
    from prgf_tf.data.sources import find_images
    from prgf_tf.paper.estimate import expected_queries, seconds_a_query

    images = experiment.number_images
    if experiment.input_dir.exists():
        images = min(images, len(find_images(experiment.input_dir).entries))
    rows, total = [], 0.0
    for cell in experiment.cells:
        source, is_here = locate(cell.target, flag.checkpoint_dir)
        queries = expected_queries(cell, images)
        is_timed = is_here and bool(flag.model) and "://" not in source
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
    for line in _missing(flag, experiment, downloads=True) or ["Nothing is missing."]:
        say(line)
    say(
        f"Estimated time: {_duration(total)} for {len(rows)} cells of {images} images in one "
        "process, from the start, if the attacks cost what they did in the paper."
    )


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} h" if seconds >= 5400 else f"{seconds / 60:.1f} min"


def _run_table(flag: FlagSet, laboratory: "Laboratory", experiment: _Experiment) -> "Finished":
    from prgf_tf.paper import findings, tables
    from prgf_tf.paper.outcomes import Place
    from prgf_tf.runs.inputs import input_shape

    finished, stem = [], laboratory.output_dir / f"table{experiment.table}"
    findings_stem = stem.with_name(f"findings{experiment.table}")
    other_models = bool(flag.model or flag.surrogates)
    for cell in experiment.cells:
        shape = input_shape(laboratory.model(cell.target), laboratory.images())
        if cell.settings.dataprior and not has_room_for_subspace(shape, flag.dataprior_size):
            warn(
                f"row {cell.row} ({cell.title}) is left out: the images are too small for "
                "--dataprior_size"
            )
            continue
        title = f"{cell.title} on {short_name(cell.target)}"
        kept_at = Place(Path(flag.outcomes), experiment.table, cell) if flag.outcomes else None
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
    flag: FlagSet,
    laboratory: "Laboratory",
    name: str,
    experiment: _Experiment,
    finished: "Finished",
) -> None:
    from prgf_tf.paper import estimator_study, figures

    path = laboratory.output_dir / f"figure_{name}.png"
    cell = next((c for c in experiment.cells if c.surrogates), experiment.cells[0])
    models = f"{short_name(cell.target)}, guided by {', '.join(map(short_name, cell.surrogates))}"
    base = replace(cell.settings, dataprior=False)
    if name in ("cosine", "norm") and not cell.surrogates:
        raise InputError(f"--figure={name} needs --surrogates")
    if name == "loss":
        shape = (
            laboratory.model(flag.model).shape_for((299, 299, 3)) if flag.model else (299, 299, 3)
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
