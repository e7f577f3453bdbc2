"""The lines of the report's charts, as points in percent of their width and height."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.core.threat import is_within
from prgf_tf.results.audit.attacker_cost import describe_median_queries
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX, AuditedImage, AuditResults
from prgf_tf.results.statistics import wilson_interval
from prgf_tf.results.summaries import AuditSummary

Line = list[tuple[float, float]]
_POINTS_A_RUNG = 40


def chart_lines(audit: AuditResults, ticks: Sequence[float]) -> dict[str, Line]:
    """The `ticks` are evenly spaced, as a ladder is geometric."""
    results, rungs = audit.readable, [0, *audit.settings["epsilons"]]
    is_continuous = audit.has_distances and not any(result.expected for result in results)
    places = np.linspace(0, len(rungs) - 1, (len(rungs) - 1) * _POINTS_A_RUNG + 1)
    fine = np.interp(places, range(len(rungs)), rungs).tolist() if is_continuous else rungs

    def counts(epsilons: Sequence[float], *tracks: str) -> list[float]:
        is_fine = is_continuous and tracks != (BLACK_BOX,)
        standing = _standing_anywhere if is_fine else AuditedImage.standing
        covered = audit.covered_by(*tracks) if tracks else results
        return [
            sum(standing(r, e, *tracks) if e else r.unattacked for r in covered) for e in epsilons
        ]

    def line(epsilons: Sequence[float], shares: Sequence[float]) -> Line:
        xs = np.interp(epsilons, [0, *ticks], np.linspace(0, 100, len(ticks) + 1)).tolist()
        return [(round(x, 1), round(100 - 100 * y, 1)) for x, y in zip(xs, shares, strict=True)]

    robust, total = counts(fine), len(results)
    lines = {"robust": line(fine, [count / total for count in robust])}
    for track in audit.tracks:
        epsilons = fine if track == WHITE_BOX else rungs
        covered = len(audit.covered_by(track))
        lines[track] = line(epsilons, [count / covered for count in counts(epsilons, track)])
    low, high = zip(*(wilson_interval(count, total) or () for count in robust), strict=True)
    return lines | {"band": line(fine, low) + line(fine, high)[::-1]}


def cost_chart(summary: AuditSummary) -> dict[str, Any]:
    """Accuracy against the logarithm of the queries, with a line for each rung."""
    curves = [rung["accuracy_by_queries"] for rung in summary["curve"]]
    decades = max(1, math.ceil(math.log10(max(curve[-1][0] for curve in curves))))
    lines = [
        [(round(100 * math.log10(x) / decades, 1), round(100 - 100 * y, 1)) for x, y in curve]
        for curve in curves
    ]
    medians = [describe_median_queries(rung) for rung in summary["curve"]]
    return {"decades": decades, "lines": lines, "medians": medians}


def _standing_anywhere(result: AuditedImage, epsilon: float, *tracks: str) -> float:
    """Between the rungs too."""
    examples = filter(None, [result.white_box, None if tracks else result.black_box])
    is_fooled = any(is_within(example.distance, epsilon) for example in examples)
    return float(result.was_attacked and not result.error and not is_fooled)
