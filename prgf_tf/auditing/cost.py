"""What an audit may cost, before it starts."""

import time
from dataclasses import dataclass

import numpy as np

from prgf_tf.auditing.options import BLACK_BOX, WHITE_BOX
from prgf_tf.auditing.plan import AuditPlan

_PASSES_A_GRADIENT = 3
_USUAL_GRADIENTS = 170  # for an image: scouting at one rung, and the search for its smallest ε
_TIMED_VALUES = 2**16  # a batch of 21 small images, or 2 large ones


@dataclass(frozen=True)
class Cost:
    queries: int
    gradients: int
    seconds: float


def forecast(plan: AuditPlan, max_qps: float | None) -> tuple[Cost, Cost]:
    """If each image withstands one ε and falls at once to the others; and the most there can be."""
    images, seconds = len(plan.job.images), _seconds_a_query(plan, max_qps)
    queries, gradients = (
        images * sum(plan.budgets(track).values()) * (track in plan.tracks)
        for track in (BLACK_BOX, WHITE_BOX)
    )

    def cost(queries: int, gradients: int) -> Cost:
        return Cost(queries, gradients, seconds * (queries + _PASSES_A_GRADIENT * gradients))

    usual, rungs = _USUAL_GRADIENTS * images * bool(gradients), len(plan.ladder)
    return cost(queries, usual), cost(rungs * queries, rungs * (gradients + usual))


def _seconds_a_query(plan: AuditPlan, max_qps: float | None) -> float:
    examination = plan.job.examination
    batch = examination.images[: max(2, _TIMED_VALUES // plan.job.plan.dim)]
    if not len(batch):
        return 0.0
    times = []
    for _ in range(2):  # the first call may set the model up
        started = time.perf_counter()
        examination.ask_scores(batch)
        times.append((time.perf_counter() - started) / len(batch))
    is_limited = max_qps and examination.model.network.is_remote
    return float(np.max([min(times), 1 / max_qps if max_qps and is_limited else 0]))
