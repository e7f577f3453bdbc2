"""Draws the figures of `prgf reproduce` and `prgf rank`.

Each `draw_` function writes a PNG to its `path`, and the points of its curves to a CSV beside it.
"""

import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from prgf_tf.attacks.priors import theory
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import wilson_interval
from prgf_tf.workflows.paper.outputs import as_csv, write_output
from prgf_tf.workflows.paper.tables import FinishedCells

if TYPE_CHECKING:  # it imports TensorFlow
    from prgf_tf.workflows.paper.estimator_study import CosineStudy

# This maps a panel's title to its curves, and a curve's label to the results that it is drawn from.
ResultsByPanel = Mapping[str, Mapping[str, Sequence[Result]]]

# These sizes are in inches. A figure has a margin, and a fixed size for each panel.
_MARGIN_WIDTH = 2.5
_MARGIN_HEIGHT = 0.6
_PANEL_WIDTH = 4
_PANEL_HEIGHT = 3.4
_LEGEND_LINE_HEIGHT = 0.17
# The figure of queries has at most this many panels side by side.
_MAX_COLUMNS = 2
# These are enough different styles for the 24 rows of Table 2.
_LINE_STYLES = cycler(linestyle=["-", "--", ":"]) * cycler(color=list(TABLEAU_COLORS))

# The losses are drawn at this many values of α, up to this multiple of RGF's own expected cosine.
_ALPHA_POINTS = 200
_MAX_ALPHA_IN_BETAS = 2.5
# The mean at a step that fewer images reach is too noisy to draw.
_MIN_IMAGES_PER_STEP = 5


def draw_estimator_losses(path: Path, dim: int, probe_count: int) -> None:
    """Draws each estimator's loss in closed form against α, as in the paper's figure 1.

    α is the cosine between the surrogate's gradient and the true one. `dim` and `probe_count` are
    the paper's D and q.
    """
    beta = theory.expected_beta(probe_count, dim)
    alphas = np.linspace(0, min(1, _MAX_ALPHA_IN_BETAS * beta), _ALPHA_POINTS)
    rgf, prgf_bs, prgf_ga = [], [], []
    for alpha in alphas:
        best_lambda = theory.optimal_lambda(alpha, probe_count, dim)
        rgf.append(theory.biased_sampling_loss(1 / dim, alpha, probe_count, dim))
        prgf_bs.append(theory.biased_sampling_loss(best_lambda, alpha, probe_count, dim))
        prgf_ga.append(theory.averaging_loss(theory.optimal_mu(alpha, beta), alpha, beta))

    title = f"The estimators' loss in closed form, D = {dim:,}, q = {probe_count}"
    figure, (axes,) = _new_figure(title, rows=1, columns=1)
    axes.plot(alphas, rgf, label="RGF")
    axes.plot(alphas, 1 - alphas**2, label="transfer gradient")
    axes.plot(alphas, prgf_bs, label="PRGF-BS")
    axes.plot(alphas, prgf_ga, label="PRGF-GA")
    axes.set(xlabel="α", ylabel="loss / ‖∇f‖²")
    axes.ticklabel_format(useOffset=False)
    _save(figure, path)


def draw_cosines(path: Path, title: str, studies: Mapping[str, "CosineStudy"]) -> None:
    """Draws a row of three panels for each study, as in the paper's figure 2.

    `studies` is keyed by the symbol of the method's coefficient, "λ" or "μ".
    """
    figure, panels = _new_figure(title, rows=len(studies), columns=3)
    for row, (symbol, study) in enumerate(studies.items()):
        left, middle, right = panels[3 * row : 3 * row + 3]
        _plot_cosine_by_coefficient(left, symbol, study)
        _plot_coefficient_by_step(middle, symbol, study)
        _plot_cosine_by_step(right, symbol, study)
    _save(figure, path)


def _plot_cosine_by_coefficient(axes: Axes, symbol: str, study: "CosineStudy") -> None:
    """Plots the fixed coefficients as a curve, and the optimal ones as horizontal lines."""
    mean_cosines = np.mean(study.with_fixed, axis=0)
    axes.plot(study.fixed_coefficients, mean_cosines, ".-", label=f"fixed {symbol}")
    for cosines, style, label in (
        (study.attack_cosine, "--", f"optimal {symbol}"),
        (study.with_exact_slopes, ":", f"optimal {symbol}, exact slopes"),
        (study.with_true_alpha, "-.", f"optimal {symbol}, exact slopes and true α"),
    ):
        mean = np.mean(cosines)
        axes.plot([0, 1], [mean, mean], style, label=label)
    axes.set(xlabel=symbol, ylabel="mean cosine with the true gradient", ylim=(0, None))


def _plot_coefficient_by_step(axes: Axes, symbol: str, study: "CosineStudy") -> None:
    alphas = [min(1.0, alpha) for alpha in study.estimated_alpha]
    axes.plot(*_mean_by_step(study, study.coefficient), label=f"optimal {symbol}")
    axes.plot(*_mean_by_step(study, alphas), label="estimated α, at most 1")
    axes.set(xlabel="step", ylabel="mean", ylim=(0, 1.25), yticks=np.linspace(0, 1, 6))


def _plot_cosine_by_step(axes: Axes, symbol: str, study: "CosineStudy") -> None:
    axes.plot(*_mean_by_step(study, study.true_alpha), label="transfer gradient")
    axes.plot(*_mean_by_step(study, study.attack_cosine), label=f"estimate with optimal {symbol}")
    axes.set(xlabel="step", ylabel="mean cosine with the true gradient")


def _mean_by_step(study: "CosineStudy", values: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the steps that enough images reach, and the mean of the values at each."""
    images_by_step = np.bincount(study.steps)
    sums_by_step = np.bincount(study.steps, weights=values)
    steps = np.flatnonzero(images_by_step >= min(_MIN_IMAGES_PER_STEP, images_by_step.max()))
    return steps, sums_by_step[steps] / images_by_step[steps]


def draw_norm_error(path: Path, title: str, errors: Mapping[int, float]) -> None:
    """Draws the error of the estimate of ‖∇f‖ by the number of probes, the paper's figure 3."""
    figure, (axes,) = _new_figure(title, rows=1, columns=1)
    axes.plot(list(errors), list(errors.values()), "o-", label="estimate of ‖∇f‖")
    axes.set(xlabel="probes S", ylabel="relative RMS error", xscale="log", ylim=(0, None))
    _save(figure, path)


def results_by_cell(finished: FinishedCells) -> dict[str, Sequence[Result]]:
    """Returns each cell's results under the label of its curve.

    The label of a cell with fewer images than the others says so, as its curve is not comparable.
    """
    most_images = max(run.summary["attacked"] for _, run in finished)
    curves: dict[str, Sequence[Result]] = {}
    for cell, run in finished:
        label = cell.title_with_surrogates
        images = run.summary["attacked"]
        if images < most_images:
            label += f", {images} of {most_images} images"
        curves[label] = run.results
    return curves


def draw_queries_by_success_rate(path: Path, title: str, results_by_panel: ResultsByPanel) -> None:
    """Draws the mean queries of the cheapest successes that make up each success rate.

    This is the paper's figure 4.
    """
    panel_count = len(results_by_panel)
    columns = min(panel_count, _MAX_COLUMNS)
    rows = math.ceil(panel_count / columns)
    figure, panels = _new_figure(title, rows, columns)
    for unused in panels[panel_count:]:
        unused.remove()
    # The labels are long, so each legend goes below its panel, and needs room there.
    most_curves = max(len(curves) for curves in results_by_panel.values())
    figure.set_figheight(figure.get_figheight() + rows * most_curves * _LEGEND_LINE_HEIGHT)

    for axes, (panel_title, curves) in zip(panels, results_by_panel.items(), strict=False):
        axes.set_prop_cycle(_LINE_STYLES)
        for label, results in curves.items():
            queries, percentages = _cumulative_successes(results)
            mean_queries = queries.cumsum() / np.arange(1, len(queries) + 1)
            axes.plot(percentages, mean_queries, label=_escape(label))
        axes.set(title=_escape(panel_title), xlabel="success rate, %", ylabel="mean queries")
    _save(figure, path, loc="upper left", bbox_to_anchor=(-0.1, -0.18))


def draw_success_by_queries(
    path: Path, title: str, results_by_panel: ResultsByPanel, budget: int
) -> None:
    """Draws the success rate against the queries up to `budget`, with its 95% interval."""
    figure, panels = _new_figure(title, rows=1, columns=len(results_by_panel))
    for axes, (panel_title, curves) in zip(panels, results_by_panel.items(), strict=True):
        for label, results in curves.items():
            _plot_success_curve(axes, label, results, budget)
        axes.set(
            title=_escape(panel_title), xlabel="queries", ylabel="success rate, %", xscale="log"
        )
    _save(figure, path)


def _plot_success_curve(axes: Axes, label: str, results: Sequence[Result], budget: int) -> None:
    """Plots a staircase that rises at each success, within the band of its interval."""
    queries, percentages = _cumulative_successes(results)
    final_percentage = percentages[-1] if len(percentages) else 0
    corners = [1, *queries, budget]
    heights = [0, *percentages, final_percentage]
    (line,) = axes.step(corners, heights, where="post", label=_escape(label), linewidth=2)

    # Seeds repeat the same images, so the interval is as wide as for one of them.
    images = len({result.image for result in results if result.attacked})
    intervals = []
    for height in heights:
        interval = wilson_interval(images * height / 100, images)
        intervals.append([0.0, 1.0] if interval is None else interval)
    low, high = 100 * np.transpose(intervals)
    axes.fill_between(corners, low, high, step="post", color=line.get_color(), alpha=0.15, lw=0)


def _cumulative_successes(results: Sequence[Result]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the successes' queries in rising order, and the success rate in % reached at each."""
    queries = np.sort([result.queries for result in results if result.status == "success"])
    attacked = max(1, sum(result.attacked for result in results))
    return queries, 100 * np.arange(1, len(queries) + 1) / attacked


def _escape(text: str) -> str:
    """Keeps Matplotlib from reading a dollar sign in a user's text as the start of a formula."""
    return text.replace("$", r"\$")


def _new_figure(title: str, rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Returns an empty figure, and its panels row by row."""
    width = _MARGIN_WIDTH + _PANEL_WIDTH * columns
    height = _MARGIN_HEIGHT + _PANEL_HEIGHT * rows
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(_escape(title), fontsize=11, wrap=True)
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _save(figure: Figure, path: Path, **legend_options: Any) -> None:
    """Gives each panel its legend and grid, and writes the PNG and the CSV."""
    for axes in figure.axes:
        axes.legend(frameon=False, fontsize=9, **legend_options)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=100)
    write_output(path, image.getvalue())
    write_output(path.with_suffix(".csv"), as_csv(_plotted_points(figure)))


def _plotted_points(figure: Figure) -> list[dict[str, Any]]:
    points = []
    for panel, axes in enumerate(figure.axes, start=1):
        for line in axes.get_lines():
            for x, y in np.asarray(line.get_xydata()).tolist():
                points.append({"panel": panel, "curve": line.get_label(), "x": x, "y": y})
    return points
