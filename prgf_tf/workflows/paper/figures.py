"""Draws the figures. Each is a PNG, with its curves' numbers in a CSV beside it."""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from prgf_tf.attacks.priors import theory
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import wilson_interval
from prgf_tf.workflows.paper.cells import Cell
from prgf_tf.workflows.paper.formats import comma_separated
from prgf_tf.workflows.paper.outputs import write_output
from prgf_tf.workflows.paper.tables import Finished

if TYPE_CHECKING:  # it imports TensorFlow
    from prgf_tf.workflows.paper.estimator_study import CosineStudy

_MOST_COLUMNS = 2
# Enough for the 24 rows of Table 2.
_STYLES = cycler(linestyle=["-", "--", ":"]) * cycler(color=list(TABLEAU_COLORS))
_LEGEND_LINE = 0.17  # inches
_FEWEST_IMAGES = 5  # a step that fewer images reach is too noisy to draw


def estimator_losses(path: Path, dim: int, q: int) -> None:
    beta = theory.expected_beta(q, dim)
    alphas = np.linspace(0, min(1, 2.5 * beta), 200)
    curves = {
        "RGF": [theory.biased_sampling_loss(1 / dim, a, q, dim) for a in alphas],
        "transfer gradient": 1 - alphas**2,
        "PRGF-BS": [
            theory.biased_sampling_loss(theory.optimal_lambda(a, q, dim), a, q, dim) for a in alphas
        ],
        "PRGF-GA": [theory.averaging_loss(theory.optimal_mu(a, beta), a, beta) for a in alphas],
    }
    figure, (axes,) = _figure(f"The estimators' loss in closed form, D = {dim:,}, q = {q}", 1, 1)
    for name, losses in curves.items():
        axes.plot(alphas, losses, label=name)
    axes.set(xlabel="α", ylabel="loss / ‖∇f‖²")
    axes.ticklabel_format(useOffset=False)
    _save(figure, path)


def cosines(path: Path, title: str, studies: Mapping[str, "CosineStudy"]) -> None:
    figure, panels = _figure(title, len(studies), 3)
    for row, (symbol, study) in enumerate(studies.items()):
        by_value, course, by_step = panels[3 * row : 3 * row + 3]
        by_value.plot(study.tried, np.mean(study.fixed, axis=0), ".-", label=f"fixed {symbol}")
        for values, style, variant in (
            (study.optimal, "--", ""),
            (study.with_exact_slopes, ":", ", exact slopes"),
            (study.with_true_alpha, "-.", ", exact slopes and true α"),
        ):
            by_value.plot([0, 1], [np.mean(values)] * 2, style, label=f"optimal {symbol}{variant}")
        by_value.set(xlabel=symbol, ylabel="mean cosine with the true gradient", ylim=(0, None))
        course.plot(*_mean_by_step(study, study.coefficient), label=f"optimal {symbol}")
        alphas = [min(1.0, alpha) for alpha in study.estimated_alpha]
        course.plot(*_mean_by_step(study, alphas), label="estimated α, at most 1")
        course.set(xlabel="step", ylabel="mean", ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))
        by_step.plot(*_mean_by_step(study, study.transfer), label="transfer gradient")
        by_step.plot(*_mean_by_step(study, study.optimal), label=f"estimate with optimal {symbol}")
        by_step.set(xlabel="step", ylabel="mean cosine with the true gradient")
    _save(figure, path)


def _mean_by_step(study: "CosineStudy", values: list[float]) -> tuple[np.ndarray, np.ndarray]:
    counts = np.bincount(study.steps)
    steps = np.flatnonzero(counts >= min(_FEWEST_IMAGES, counts.max()))
    return steps, np.bincount(study.steps, values)[steps] / counts[steps]


def norm_error(path: Path, title: str, errors: Mapping[int, float]) -> None:
    figure, (axes,) = _figure(title, 1, 1)
    axes.plot(list(errors), list(errors.values()), "o-", label="estimate of ‖∇f‖")
    axes.set(xlabel="probes S", ylabel="relative RMS error", xscale="log", ylim=(0, None))
    _save(figure, path)


Curves = Mapping[str, Mapping[str, Sequence[Result]]]  # results by panel and curve


def results_by_cell(finished: Finished) -> dict[str, Sequence[Result]]:
    """A cell with fewer images than the others says so, since its curve is not comparable."""
    most = max(run.summary["attacked"] for _, run in finished)

    def name(cell: Cell, images: int) -> str:
        return cell.title_with_surrogates + (
            f", {images} of {most} images" if images < most else ""
        )

    return {name(cell, run.summary["attacked"]): run.results for cell, run in finished}


def queries_by_success_rate(path: Path, title: str, curves: Curves) -> None:
    """The mean queries of the cheapest successes that make up each success rate."""
    columns = min(len(curves), _MOST_COLUMNS)
    rows = math.ceil(len(curves) / columns)
    figure, panels = _figure(title, rows, columns)
    legends = rows * max(map(len, curves.values())) * _LEGEND_LINE
    figure.set_figheight(figure.get_figheight() + legends)
    for spare in panels[len(curves) :]:
        spare.remove()
    for axes, (panel, methods) in zip(panels, curves.items(), strict=False):
        axes.set_prop_cycle(_STYLES)
        for name, results in methods.items():
            queries, rates = _successes(results)
            means = queries.cumsum() / np.arange(1, len(queries) + 1)
            axes.plot(rates, means, label=_literal(name))
        axes.set(title=_literal(panel), xlabel="success rate, %", ylabel="mean queries")
    _save(figure, path, loc="upper left", bbox_to_anchor=(-0.1, -0.18))  # the names are long


def success_by_queries(path: Path, title: str, curves: Curves, budget: int) -> None:
    """Each curve has the band of its 95% interval."""
    figure, panels = _figure(title, 1, len(curves))
    for axes, (panel, methods) in zip(panels, curves.items(), strict=True):
        for name, results in methods.items():
            queries, rates = _successes(results)
            heights = [0, *rates, rates[-1] if len(rates) else 0]
            steps = [1, *queries, budget]
            (line,) = axes.step(steps, heights, where="post", label=_literal(name), linewidth=2)
            # Seeds repeat the same images, so the interval is as wide as for one of them.
            images = len({result.image for result in results if result.attacked})
            low, high = 100 * np.transpose(
                [wilson_interval(images * h / 100, images) or [0, 1] for h in heights]
            )
            axes.fill_between(
                steps, low, high, step="post", color=line.get_color(), alpha=0.15, lw=0
            )
        axes.set(title=_literal(panel), xlabel="queries", ylabel="success rate, %", xscale="log")
    _save(figure, path)


def _successes(results: Sequence[Result]) -> tuple[np.ndarray, np.ndarray]:
    queries = np.sort([result.queries for result in results if result.status == "success"])
    attacked = max(1, sum(result.attacked for result in results))
    return queries, 100 * np.arange(1, len(queries) + 1) / attacked


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def _figure(title: str, rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(2.5 + 4 * columns, 0.6 + 3.4 * rows), layout="constrained")
    figure.suptitle(_literal(title), fontsize=11, wrap=True)
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _save(figure: Figure, path: Path, **legend: Any) -> None:
    points = []
    for panel, axes in enumerate(figure.axes, 1):
        axes.legend(frameon=False, fontsize=9, **legend)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        points += [
            {"panel": panel, "curve": line.get_label(), "x": x, "y": y}
            for line in axes.get_lines()
            for x, y in np.asarray(line.get_xydata()).tolist()
        ]
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    write_output(path, image.getvalue())
    write_output(path.with_suffix(".csv"), comma_separated(points))
