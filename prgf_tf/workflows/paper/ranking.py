"""Compares attack methods on one model by their cost over several seeds, for `prgf rank`.

The cost of an image is its queries, or the whole budget if the attack failed. So a method gains
nothing by failing on the hard images.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.engine.settings import Settings
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.results.statistics import cost, describe_figure, mean_cost_interval
from prgf_tf.workflows.paper.cells import short_name
from prgf_tf.workflows.paper.outputs import write_in_all_formats
from prgf_tf.workflows.paper.tables import interval_ends

if TYPE_CHECKING:  # it imports TensorFlow
    from prgf_tf.workflows.paper.experiment_runner import ExperimentRunner

HEADERS = ("norm", "method", "cost (95% interval)", "median", "success", "seconds a seed")


@dataclass(frozen=True)
class MethodCost:
    """Holds the runs of one method in one norm, which make one row of the ranking."""

    norm: str
    method: str
    runs: list[Run]  # one for each seed

    @property
    def attacked(self) -> list[Result]:
        """The results of all seeds, without misclassified images and errors."""
        results = []
        for run in self.runs:
            results += [result for result in run.results if result.attacked]
        return results

    def metrics(self) -> dict[str, Any]:
        """Returns the mean and median cost, the success rate, and the seconds of a run."""
        budget = self.runs[0].summary["settings"]["max_queries"]
        attacked = self.attacked
        costs_by_image: dict[str, list[int]] = {}
        for result in attacked:
            costs_by_image.setdefault(result.image, []).append(cost(result, budget))
        # Seeds repeat the same images, so the interval resamples images, and not single results.
        mean_costs = [float(np.mean(costs)) for costs in costs_by_image.values()]
        return {
            "cost": float(np.mean(mean_costs)),
            "cost_interval": mean_cost_interval(mean_costs, budget),
            "median": float(np.median([cost(result, budget) for result in attacked])),
            "success_rate": float(np.mean([result.status == "success" for result in attacked])),
            "seconds": float(np.mean([run.summary["seconds"] for run in self.runs])),
        }

    def row(self) -> list[str]:
        """Returns a text for each of the `HEADERS`."""
        metrics = self.metrics()
        return [
            self.norm,
            self.method,
            describe_figure(metrics, "cost"),
            describe_figure(metrics, "median", interval=False),
            describe_figure(metrics, "success_rate", interval=False),
            describe_figure(metrics, "seconds", interval=False),
        ]

    def csv_record(self) -> dict[str, Any]:
        """Returns the unformatted values, with a column for each end of the cost's interval."""
        metrics = self.metrics()
        low, high = interval_ends(metrics.pop("cost_interval"))
        return {
            "norm": self.norm,
            "method": self.method,
            **metrics,
            "cost_low": low,
            "cost_high": high,
        }


def measure_methods(
    runner: "ExperimentRunner",
    target: str,
    surrogates: Sequence[str],
    variants: Mapping[tuple[str, str], Settings],
    seeds: int,
) -> list[MethodCost]:
    """Runs each method with each seed.

    Args:
        runner: What runs the attacks, and has the images.
        target: The model to attack.
        surrogates: The surrogates, for those methods that take any.
        variants: The settings of each row, by its norm and the name of its method.
        seeds: The number of seeds, which count from 0.

    Raises:
        InputError: If a method has attacked no image.
    """
    method_costs = []
    for (norm, method), settings in variants.items():
        runs = []
        for seed in range(seeds):
            title = f"{method}, {norm}, seed {seed}"
            runs.append(runner.run(title, target, surrogates, replace(settings, seed=seed)))
        method_cost = MethodCost(norm, method, runs)
        if not method_cost.attacked:
            raise InputError("; ".join(runs[0].summary["warnings"]))
        method_costs.append(method_cost)
    return method_costs


def write_ranking(folder: Path, method_costs: list[MethodCost]) -> None:
    """Writes `ranking.md`, `.tex` and `.csv`, and draws the success rates in `curves.png`."""
    from prgf_tf.workflows.paper.figures import draw_success_by_queries  # it imports Matplotlib

    # Some methods take no surrogates, so the title is made from the settings of one that does.
    all_settings = [method_cost.runs[0].summary["settings"] for method_cost in method_costs]
    settings = max(all_settings, key=lambda candidate: candidate["surrogates"])
    surrogates = ", ".join(short_name(name) for name in settings["surrogates"])
    first_runs = method_costs[0].runs
    title = (
        f"Target {short_name(settings['model'])}, "
        f"surrogates {surrogates if surrogates else 'none'}; "
        f"{first_runs[0].summary['attacked']} images; seeds: {len(first_runs)}"
    )

    results_by_norm: dict[str, dict[str, list[Result]]] = {}
    for method_cost in method_costs:
        curves = results_by_norm.setdefault(method_cost.norm, {})
        curves[method_cost.method] = method_cost.attacked
    draw_success_by_queries(folder / "curves.png", title, results_by_norm, settings["max_queries"])

    rows = [method_cost.row() for method_cost in method_costs]
    records = [method_cost.csv_record() for method_cost in method_costs]
    write_in_all_formats(folder / "ranking", [title], HEADERS, rows, records)
