"""Methods side by side on one model, by their cost over several seeds."""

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
from prgf_tf.workflows.paper.outputs import write_formats

if TYPE_CHECKING:
    from prgf_tf.workflows.paper.laboratory import Laboratory

HEADERS = ("norm", "method", "cost (95% interval)", "median", "success", "seconds a seed")


@dataclass(frozen=True)
class MethodCost:
    norm: str
    method: str
    runs: list[Run]  # one a seed

    @property
    def attacked(self) -> list[Result]:
        return [result for run in self.runs for result in run.results if result.attacked]

    def record(self) -> dict[str, Any]:
        budget = self.runs[0].summary["settings"]["max_queries"]
        by_image: dict[str, list[int]] = {}
        for result in self.attacked:
            by_image.setdefault(result.image, []).append(cost(result, budget))
        # Seeds repeat the same images, so it is images that are resampled.
        means = [float(np.mean(costs)) for costs in by_image.values()]
        return {
            "norm": self.norm,
            "method": self.method,
            "cost": float(np.mean(means)),
            "cost_interval": mean_cost_interval(means, budget),
            "median": float(np.median([cost(result, budget) for result in self.attacked])),
            "success_rate": float(np.mean([r.status == "success" for r in self.attacked])),
            "seconds": float(np.mean([run.summary["seconds"] for run in self.runs])),
        }

    def row(self) -> list[str]:
        record = self.record()
        plain = (
            describe_figure(record, key, False) for key in ("median", "success_rate", "seconds")
        )
        return [self.norm, self.method, describe_figure(record, "cost"), *plain]


def measure(
    laboratory: "Laboratory",
    target: str,
    surrogates: Sequence[str],
    variants: Mapping[tuple[str, str], Settings],
    seeds: int,
) -> list[MethodCost]:
    entries = []
    for (norm, name), settings in variants.items():
        runs = [
            laboratory.run(
                f"{name}, {norm}, seed {s}", target, surrogates, replace(settings, seed=s)
            )
            for s in range(seeds)
        ]
        entries.append(MethodCost(norm, name, runs))
        if not entries[-1].attacked:
            raise InputError("; ".join(runs[0].summary["warnings"]))
    return entries


def write(folder: Path, entries: list[MethodCost]) -> None:
    from prgf_tf.workflows.paper.figures import success_by_queries

    settings = max((s.runs[0].summary["settings"] for s in entries), key=lambda s: s["surrogates"])
    guides = ", ".join(map(short_name, settings["surrogates"])) or "none"
    title = (
        f"Target {short_name(settings['model'])}, surrogates {guides}; "
        f"{entries[0].runs[0].summary['attacked']} images; seeds: {len(entries[0].runs)}"
    )
    rows = [entry.row() for entry in entries]
    curves: dict[str, dict[str, list[Result]]] = {}
    for entry in entries:
        curves.setdefault(entry.norm, {})[entry.method] = entry.attacked
    success_by_queries(folder / "curves.png", title, curves, settings["max_queries"])
    records = [entry.record() for entry in entries]
    for record in records:
        record["cost_low"], record["cost_high"] = record.pop("cost_interval") or (None, None)
    write_formats(folder / "ranking", [title], HEADERS, rows, records)
