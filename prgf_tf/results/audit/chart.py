"""An audit's charts: accuracy against ε, and against the attacker's queries."""

import math
from collections.abc import Sequence

import numpy as np

from prgf_tf.core.threat import is_within
from prgf_tf.results.audit.attacker_cost import describe_median_queries
from prgf_tf.results.audit.records import BLACK_BOX, WHITE_BOX, AuditedImage, AuditResults
from prgf_tf.results.audit.verdict import figure_name, rests_on_queries
from prgf_tf.results.blocks import Chart, Curve, LegendEntry
from prgf_tf.results.page_parts import COLOURS, numbered_curve, query_point, query_ticks
from prgf_tf.results.statistics import wilson_interval

Line = list[tuple[float, float]]
_POINTS_A_RUNG = 40
_MOST_TICKS = 6  # that get a text
_BLACK = "#1c2127"


def accuracy_chart(audits: Sequence[AuditResults]) -> Chart:
    """Returns the accuracies against ε, whose values are evenly spaced as they are geometric."""
    epsilons = sorted(epsilon for audit in audits for epsilon in audit.settings["epsilons"])
    threat = audits[0].threat.for_epsilons(epsilons)
    named = {threat.name_epsilon(epsilon): epsilon for epsilon in epsilons}
    curves, legend = [], []
    for number, audit in enumerate(audit for audit in audits if audit.summary["images"]):
        lines, colour = _lines(audit, list(named.values())), COLOURS[number % len(COLOURS)]
        curves += [Curve(lines["band"], colour, shape="band"), Curve(lines["robust"], colour)]
        if len(audit.tracks) > 1 and len(audits) > 1:
            curves.append(Curve(lines[BLACK_BOX], colour, "8 5"))
        elif len(audit.tracks) > 1:
            curves.append(Curve(lines[BLACK_BOX], COLOURS[1], "8 5"))
            curves.append(Curve(lines[WHITE_BOX], _BLACK, "2 6"))
        elif audit.has_accuracy:
            curves.append(
                Curve(lines["accuracy"], colour if len(audits) > 1 else COLOURS[1], "8 5")
            )
        remark = ", black-box only" if rests_on_queries(audit.settings) else ""
        legend.append(LegendEntry(audit.name + remark, colour))
    solid, dashed = "accuracy under all attacks", "black-box attacks alone"
    if threat.is_everyday:
        solid, dashed = "robust accuracy, the worst case", "accuracy at exactly that strength"
    legend.append(LegendEntry(f"Solid: {solid}, with its 95% interval. Dashed: {dashed}."))
    names = ["0", *named]
    every = math.ceil(len(names) / _MOST_TICKS)
    return Chart(
        "Accuracy against the size of the change; the tables below have the values",
        f"ε in {threat.symbol}, by steps of the ladder",
        [name if (len(named) - place) % every == 0 else "" for place, name in enumerate(names)],
        curves,
        legend if len(audits) > 1 else _legend_of_one(audits[0]),
    )


def _legend_of_one(audit: AuditResults) -> list[LegendEntry]:
    if audit.threat.is_random:
        meaning = "right unchanged, and then by its lowest share of right draws up to that strength"
    elif audit.threat.is_everyday:
        meaning = "right unchanged, and under every change up to that strength"
    else:
        meaning = f"no {'' if audit.settings['white_box'] else 'black-box '}attack succeeded"
    text = f"{figure_name(audit.settings).capitalize()}: {meaning}. The band is its 95% interval."
    legend = [LegendEntry(text, COLOURS[0])]
    if audit.has_accuracy:
        meaning = "Accuracy: the share of right answers at exactly that strength."
        legend.append(LegendEntry(meaning, COLOURS[1], "╍╍"))
    if len(audit.tracks) > 1:
        legend.append(
            LegendEntry("Black-box: the attacker sees only the scores.", COLOURS[1], "╍╍")
        )
        legend.append(LegendEntry("White-box: the attacker has the weights.", _BLACK, "┈┈"))
    return legend


def cost_chart(audit: AuditResults) -> Chart:
    """Returns the black-box accuracy against the logarithm of the queries, for each ε."""
    rungs, curves, legend = audit.summary["curve"], [], []
    ticks = query_ticks(max(rung["accuracy_by_queries"][-1][0] for rung in rungs))
    for number, rung in enumerate(rungs):
        points = [query_point(x, y, ticks) for x, y in rung["accuracy_by_queries"]]
        text = (
            f"ε = {audit.threat.name_epsilon(rung['epsilon'])}. Queries that fool half of the "
            f"images: {describe_median_queries(rung)}."
        )
        curve, entry = numbered_curve(number, points, text)
        curves.append(curve)
        legend.append(entry)
    description = "Black-box accuracy against the number of queries; audit.json has the values"
    return Chart(description, "queries for one image", ticks, curves, legend)


def _lines(audit: AuditResults, ticks: Sequence[float]) -> dict[str, Line]:
    """Returns the points of the robust accuracy, of its band, and of each track's accuracy."""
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
    if audit.has_accuracy:
        shares = [rung["accuracy"] for rung in audit.summary["curve"]]
        lines["accuracy"] = line(rungs, [audit.summary["clean_accuracy"] or 0, *shares])
    low, high = zip(*(wilson_interval(count, total) or () for count in robust), strict=True)
    return lines | {"band": line(fine, low) + line(fine, high)[::-1]}


def _standing_anywhere(result: AuditedImage, epsilon: float, *tracks: str) -> float:
    """Returns what an image adds to the accuracy at any ε, also between those of the ladder."""
    examples = filter(None, [result.white_box, None if tracks else result.black_box])
    is_fooled = any(is_within(example.distance, epsilon) for example in examples)
    return float(result.was_attacked and not result.error and not is_fooled)
