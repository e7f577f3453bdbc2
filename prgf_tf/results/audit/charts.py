"""Draws an audit's two charts: the accuracy against ε, and against the attacker's queries."""

import math
from collections.abc import Sequence

import numpy as np

from prgf_tf.core.threat import Threat, is_within
from prgf_tf.results.audit.description import describe_median_queries
from prgf_tf.results.audit.records import (
    BLACK_BOX,
    WHITE_BOX,
    AuditedImage,
    AuditResults,
    accuracy_name,
    is_black_box_only,
)
from prgf_tf.results.blocks import Chart, Curve, LegendEntry
from prgf_tf.results.page_parts import (
    COLOURS,
    DASHED_SYMBOL,
    numbered_curve,
    query_point,
    query_ticks,
)
from prgf_tf.results.statistics import wilson_interval

_Points = list[tuple[float, float]]  # as a `Curve` takes them

# A continuous curve has so many points from one audited ε to the next. More enlarge the page.
_POINTS_PER_STEP = 40
_MOST_LABELS = 6  # More labels on the axis of ε could overlap.

# A chart of a single audit has a colour for each kind of accuracy.
_ROBUST_COLOUR = COLOURS[0]
_DASHED_COLOUR = COLOURS[1]
_WHITE_BOX_COLOUR = "#1c2127"
# These are SVG's lengths of a stroke and of the gap after it.
_DASHED = "8 5"
_DOTTED = "2 6"


def accuracy_chart(audits: Sequence[AuditResults]) -> Chart:
    """Returns a chart of the accuracies against ε, for audits of the same threat.

    The audited values of ε are evenly spaced along the axis, since they usually grow geometrically.
    """
    epsilons = sorted(epsilon for audit in audits for epsilon in audit.settings["epsilons"])
    threat = audits[0].threat.for_epsilons(epsilons)
    # Values of ε that print alike share a tick.
    ticks_by_name = {threat.name_epsilon(epsilon): epsilon for epsilon in epsilons}
    is_single = len(audits) == 1

    curves = []
    entries = []
    measured = [audit for audit in audits if audit.summary["images"]]
    for index, audit in enumerate(measured):
        colour = COLOURS[index % len(COLOURS)]
        curves += _audit_curves(audit, list(ticks_by_name.values()), colour, is_single)
        remark = ", black-box only" if is_black_box_only(audit.settings) else ""
        entries.append(LegendEntry(audit.name + remark, colour))

    return Chart(
        description="Accuracy against the size of the change; the tables below have the values",
        axis=f"ε in {threat.symbol}, with its values evenly spaced",
        ticks=_thin_labels(["0", *ticks_by_name]),
        curves=curves,
        legend=_single_legend(audits[0]) if is_single else [*entries, _line_styles(threat)],
    )


def cost_chart(audit: AuditResults) -> Chart:
    """Returns a chart of the black-box accuracy against the logarithm of the queries, at each ε."""
    figures = audit.summary["curve"]
    # The last pair at each ε has the largest number of queries.
    ticks = query_ticks(max(point["accuracy_by_queries"][-1][0] for point in figures))
    curves = []
    legend = []
    for index, point in enumerate(figures):
        pairs = point["accuracy_by_queries"]
        line = [query_point(queries, accuracy, ticks) for queries, accuracy in pairs]
        text = (
            f"ε = {audit.threat.name_epsilon(point['epsilon'])}. Queries that fool half of the "
            f"images: {describe_median_queries(point)}."
        )
        curve, entry = numbered_curve(index, line, text)
        curves.append(curve)
        legend.append(entry)
    description = "Black-box accuracy against the number of queries; audit.json has the values"
    return Chart(description, "queries for one image", ticks, curves, legend)


def _audit_curves(
    audit: AuditResults, ticks: Sequence[float], colour: str, is_single: bool
) -> list[Curve]:
    """Returns the robust accuracy in its band, and any other accuracies as broken lines.

    An audit that shares the chart draws everything in its own colour, and has no white-box line.
    """
    lines = _AccuracyLines(audit, ticks)
    robust, band = lines.robust_with_band()
    curves = [Curve(band, colour, shape="band"), Curve(robust, colour)]
    dashed_colour = _DASHED_COLOUR if is_single else colour
    if len(audit.evaluations) > 1:
        curves.append(Curve(lines.black_box(), dashed_colour, _DASHED))
        if is_single:
            curves.append(Curve(lines.white_box(), _WHITE_BOX_COLOUR, _DOTTED))
    elif audit.has_plain_accuracy:
        curves.append(Curve(lines.plain_accuracy(), dashed_colour, _DASHED))
    return curves


class _AccuracyLines:
    """Computes the points of one audit's curves, on an axis with `ticks` at those ε and at 0.

    Where each image's distance is known, the robust and white-box accuracies are known between the
    audited ε too, so their curves are continuous. The others only join the audited ε.
    """

    def __init__(self, audit: AuditResults, ticks: Sequence[float]) -> None:
        self._audit = audit
        self._ticks = [0, *ticks]
        self._audited = [0, *audit.settings["epsilons"]]
        has_random_draws = any(result.expected for result in audit.readable)
        self._is_continuous = audit.has_distances and not has_random_draws
        self._finest = _subdivide(self._audited) if self._is_continuous else self._audited

    def robust_with_band(self) -> tuple[_Points, _Points]:
        """Returns the accuracy under all attacks, and the outline of its 95% interval."""
        results = self._audit.readable
        counts = [_count_robust(results, epsilon, self._is_continuous) for epsilon in self._finest]
        line = self._points(self._finest, [count / len(results) for count in counts])
        intervals = [wilson_interval(count, len(results)) or () for count in counts]
        lows, highs = zip(*intervals, strict=True)
        # The outline runs to the right along the lower ends, and back along the upper ones.
        band = self._points(self._finest, lows) + self._points(self._finest, highs)[::-1]
        return line, band

    def white_box(self) -> _Points:
        return self._evaluation(WHITE_BOX, self._finest, self._is_continuous)

    def black_box(self) -> _Points:
        return self._evaluation(BLACK_BOX, self._audited, by_distance=False)

    def plain_accuracy(self) -> _Points:
        """Returns the accuracy under an everyday change of exactly each ε."""
        summary = self._audit.summary
        shares = [point["accuracy"] for point in summary["curve"]]
        return self._points(self._audited, [summary["clean_accuracy"] or 0, *shares])

    def _evaluation(self, evaluation: str, epsilons: Sequence[float], by_distance: bool) -> _Points:
        results = self._audit.covered_by(evaluation)
        counts = [_count_robust(results, epsilon, by_distance, evaluation) for epsilon in epsilons]
        return self._points(epsilons, [count / len(results) for count in counts])

    def _points(self, epsilons: Sequence[float], shares: Sequence[float]) -> _Points:
        """Converts the share at each ε to the coordinates of a `Curve`."""
        xs = np.interp(epsilons, self._ticks, np.linspace(0, 100, len(self._ticks))).tolist()
        ys = [100 - 100 * share for share in shares]
        return [(round(x, 1), round(y, 1)) for x, y in zip(xs, ys, strict=True)]


def _subdivide(epsilons: Sequence[float]) -> list[float]:
    """Returns the values of ε with evenly spaced ones between each two neighbours."""
    steps = len(epsilons) - 1
    positions = np.linspace(0, steps, steps * _POINTS_PER_STEP + 1)
    return np.interp(positions, range(len(epsilons)), epsilons).tolist()


def _count_robust(
    results: Sequence[AuditedImage], epsilon: float, by_distance: bool, *evaluations: str
) -> float:
    """Returns how many images are robust at ε against the evaluations, or against all attacks.

    With `by_distance` it goes by the examples' exact distances, so ε need not have been audited.
    """
    if epsilon == 0:
        return sum(result.unattacked for result in results)
    if not by_distance:
        return sum(result.robustness_at(epsilon, *evaluations) for result in results)
    count = 0.0
    for result in results:
        examples = result.examples(*evaluations)
        is_fooled = any(is_within(example.distance, epsilon) for example in examples)
        if result.was_attacked and not result.error and not is_fooled:
            count += 1
    return count


def _thin_labels(labels: Sequence[str]) -> list[str]:
    """Keeps evenly spaced labels, the last among them, and makes the others empty."""
    stride = math.ceil(len(labels) / _MOST_LABELS)
    last = len(labels) - 1
    return [label if (last - index) % stride == 0 else "" for index, label in enumerate(labels)]


def _single_legend(audit: AuditResults) -> list[LegendEntry]:
    """Returns the legend for a chart of one audit, which explains each kind of accuracy."""
    if audit.threat.is_random:
        meaning = "right unchanged, and then by its lowest share of right draws up to that strength"
    elif audit.threat.is_everyday:
        meaning = "right unchanged, and under every change up to that strength"
    elif audit.settings["white_box"]:
        meaning = "no attack succeeded"
    else:
        meaning = "no black-box attack succeeded"
    name = accuracy_name(audit.settings).capitalize()
    legend = [LegendEntry(f"{name}: {meaning}. The band is its 95% interval.", _ROBUST_COLOUR)]
    if audit.has_plain_accuracy:
        text = "Accuracy: the share of right answers at exactly that strength."
        legend.append(LegendEntry(text, _DASHED_COLOUR, DASHED_SYMBOL))
    if len(audit.evaluations) > 1:
        text = "Black-box: the attacker sees only the scores."
        legend.append(LegendEntry(text, _DASHED_COLOUR, DASHED_SYMBOL))
        text = "White-box: the attacker has the weights."
        legend.append(LegendEntry(text, _WHITE_BOX_COLOUR, "┈┈"))
    return legend


def _line_styles(threat: Threat) -> LegendEntry:
    """Returns the remark that explains solid and dashed lines in a chart of several audits."""
    if threat.is_everyday:
        solid = "robust accuracy, the worst case"
        dashed = "accuracy at exactly that strength"
    else:
        solid = "accuracy under all attacks"
        dashed = "black-box attacks alone"
    return LegendEntry(f"Solid: {solid}, with its 95% interval. Dashed: {dashed}.")
