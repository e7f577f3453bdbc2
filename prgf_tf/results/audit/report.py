"""`report.html` for one audit or several."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.core.goal import Label
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.attacker_cost import has_costs
from prgf_tf.results.audit.chart import chart_lines, cost_chart
from prgf_tf.results.audit.classes import accuracies_of
from prgf_tf.results.audit.description import describe_scope, describe_whole_audit, is_usual_goal
from prgf_tf.results.audit.figures import (
    curve_table,
    describe_control,
    describe_files,
    describe_median,
)
from prgf_tf.results.audit.records import BLACK_BOX, AuditedImage, AuditResults
from prgf_tf.results.audit.verdict import figure_name, rests_on_queries, verdict_of
from prgf_tf.results.comparison.audits import compare_audits, describe_distances, difference_rows
from prgf_tf.results.pages import class_name, is_multi_label, render_page, triptych
from prgf_tf.results.statistics import format_figure

_FRAGILE, _CLASSES, _CONFUSIONS, _ERRORS = 6, 20, 8, 50


def render_audits(audits: Sequence[AuditResults], template: str = "report") -> str:
    threat = saved_threat(audits[0].summary["settings"])
    rungs = sorted(e for audit in audits for e in audit.settings["epsilons"])
    named = {threat.name_epsilon(epsilon): epsilon for epsilon in rungs}
    ladder, ticks = list(named.values()), ["0", *named]
    return render_page(
        f"audit_{template}.html.jinja",
        audits=[audit_view(audit, ladder) for audit in audits],
        ticks=ticks,
        threat=threat,
        comparisons=[_comparison(audits[0], other) for other in audits[1:]],
    )


def most_fragile(audit: AuditResults) -> list[AuditedImage]:
    def resistance(result: AuditedImage) -> tuple[float, ...]:
        queries = result.black_box.queries if result.black_box else 0
        smallest = result.distance if audit.has_distances else result.smallest_epsilon()
        return smallest or 0, result.smallest_epsilon(BLACK_BOX), queries

    return sorted((r for r in audit.results if r.closest), key=resistance)[:_FRAGILE]


def typical(audit: AuditResults) -> list[AuditedImage]:
    """The middle one of those that were fooled, if any was."""
    fooled = sorted((r for r in audit.results if r.closest), key=lambda r: r.distance or 0)
    return fooled[len(fooled) // 2 :][:1]


def audit_view(
    audit: AuditResults, ladder: list[float], has_gallery: bool = True
) -> dict[str, Any]:
    summary, settings = audit.summary, audit.settings
    largest, threat = summary["curve"][-1], saved_threat(settings)
    fragile = most_fragile(audit) if has_gallery else []
    classes = summary["by_class"]
    confusions = Counter(
        c
        for r in audit.results
        if r.closest
        for c in _confusions(audit, r.label, r.closest.prediction)
    )
    return {
        "name": _name(audit),
        "description": describe_whole_audit(audit),
        "summary": summary,
        "settings": settings,
        "verdict": verdict_of(audit),
        "figure": figure_name(settings),
        "rests_on_queries": rests_on_queries(settings),
        "largest": largest,
        "epsilons": [threat.name_epsilon(epsilon) for epsilon in settings["epsilons"]],
        "allowed": threat.describe(largest["epsilon"], settings["image_shape"]),
        "median": describe_median(summary),
        "control": describe_control(summary),
        "has_both_tracks": len(audit.tracks) > 1,
        "is_random": not threat.is_random and any(result.expected for result in audit.results),
        "grid": threat.describe_grid(),
        "files": describe_files(summary),
        "table": curve_table(audit),
        "lines": chart_lines(audit, ladder) if summary["images"] else {},
        "classes": [_class_row(each) for each in classes[:_CLASSES]],
        "class_count": len(classes),
        "costs": cost_chart(summary) if has_costs(summary) else None,
        "confusions": [(*pair, count) for pair, count in confusions.most_common(_CONFUSIONS)],
        "is_usual_goal": is_usual_goal(settings),
        "has_tags": is_multi_label(settings),
        "scope": describe_scope(audit),
        "gallery": list(filter(None, (picture(audit, result) for result in fragile))),
        "errors": [result for result in audit.results if result.error][:_ERRORS],
    }


def _name(audit: AuditResults) -> str:
    return audit.folder.resolve().name if audit.folder else audit.settings["model"]


def _class(audit: AuditResults, label: Label | None) -> str | None:
    return class_name(audit.summary, audit.results, label)


def _confusions(audit: AuditResults, label: Label | None, answer: Label) -> list[tuple[Any, Any]]:
    if not (isinstance(label, tuple) and isinstance(answer, tuple)):
        return [(_class(audit, label), _class(audit, answer))]
    changed = sorted({*label} ^ {*answer})
    return [(_class(audit, tag), "dropped" if tag in label else "added") for tag in changed]


def _class_row(figures: dict[str, Any]) -> list[object]:
    shares = (format_figure("accuracy", round(share, 2)) for share in accuracies_of(figures))
    return [figures["name"], figures["images"], *shares]


def picture(audit: AuditResults, result: AuditedImage) -> dict[str, Any] | None:
    nearest = result.closest
    example = next(iter(result.eight_bit), nearest)
    if not (nearest and example) or not (
        pictures := triptych(audit.folder, result.image, example.file)
    ):
        return None
    threat = audit.threat
    remark = f"fooled at ε = {threat.name_distance(nearest.distance)} by {nearest.attack}"
    if result.eight_bit:
        remark += (
            f"; shown at {threat.name_epsilon(example.epsilon)}, as saved in {example.file}.png"
        )
    elif not audit.settings.get("quantize"):
        remark += f"; only {example.file}.npy holds this change, and no 8-bit file does"
        pictures["kind"] = "Changed, before rounding"
    return pictures | {
        "image": result.image,
        "remark": remark,
        "before": _class(audit, result.label),
        "after": _class(audit, example.prediction),
    }


def _comparison(first: AuditResults, second: AuditResults) -> dict[str, Any]:
    names = {"first": _name(first), "second": _name(second)}
    try:
        comparison = compare_audits(first, second)
    except InputError as error:
        return names | {"obstacle": str(error)}
    threat = saved_threat(first.settings)
    rows, distances = difference_rows(comparison, threat), describe_distances(comparison, threat)
    return names | comparison | {"obstacle": None, "rows": rows, "distances": distances}
