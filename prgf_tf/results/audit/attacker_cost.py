"""What the black-box track shows of the queries that an attacker needs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.results.audit.records import BLACK_BOX, AuditedImage
from prgf_tf.results.summaries import AuditSummary


def cost_at(
    covered: Sequence[AuditedImage], rung: int, epsilon: float, budget: int
) -> dict[str, Any]:
    """The keys that a rung of the curve gets. `rung` counts from 0."""
    costs = np.array([_cost(result, rung) for result in covered])
    attacked = np.sort(costs[[result.was_attacked and not result.error for result in covered]])
    median = attacked[(len(attacked) - 1) // 2] if len(attacked) else math.inf
    after = np.array([result.standing(epsilon, BLACK_BOX) for result in covered])
    before = np.array([0.0 if result.error else result.unattacked for result in covered])
    most = int(max([budget, *costs[np.isfinite(costs)]]))
    return {
        "median_queries": int(median) if math.isfinite(median) else None,
        "accuracy_by_queries": [
            [queries, float(np.where((costs <= queries) | (queries == most), after, before).mean())]
            for queries in _steps_up_to(most)
        ],
    }


def _cost(result: AuditedImage, rung: int) -> float:
    queries = result.queries_to_fool[rung] if result.queries_to_fool else None
    return math.inf if queries is None else queries


def _steps_up_to(most: int) -> list[int]:
    usual = (each * 10**power for power in range(len(str(most))) for each in (1, 2, 3, 5))
    return [*(queries for queries in usual if queries < most), most]


def describe_median_queries(rung: dict[str, Any]) -> str:
    if (median := rung["median_queries"]) is None:
        return f"over {rung['accuracy_by_queries'][-1][0]:,}"
    return f"{median:,}"


def has_costs(summary: AuditSummary) -> bool:
    return bool(summary["curve"][0].get("accuracy_by_queries"))
