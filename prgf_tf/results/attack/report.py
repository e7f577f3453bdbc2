"""`report.html`: one self-contained page for one run or several."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prgf_tf.attacks.catalogue import BUILT_IN
from prgf_tf.core.goal import Label
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.attack.description import describe_run
from prgf_tf.results.attack.records import AttackResults
from prgf_tf.results.pages import class_name, describe_goal, describe_sources, render_page, triptych
from prgf_tf.results.result import Result
from prgf_tf.results.saved_files import GALLERY_SIZE

_LISTED = 50
_CURVE_POINTS = 200


def render_report(runs: Sequence[AttackResults], template: str = "report") -> str:
    decades = max(1, math.ceil(math.log10(max(r.settings["max_queries"] for r in runs))))
    pictures = max(3, GALLERY_SIZE // len(runs))
    views = [_view(run, decades, pictures) for run in runs]
    return render_page(f"attack_{template}.html.jinja", runs=views, decades=decades)


def _view(run: AttackResults, decades: int, pictures: int) -> dict[str, Any]:
    settings = run.settings
    method = BUILT_IN.get(settings["method"])
    failures, errors = ([r for r in run.results if r.status == s] for s in ("failure", "error"))
    threat = saved_threat(settings)
    return {
        "name": run.folder.resolve().name if run.folder else "",
        "lines": describe_run(run),
        "method": method.title if method else settings["method"],
        "is_white_box": "way" in settings,
        "summary": run.summary,
        "settings": settings,
        "allowed": threat.describe(settings["epsilon"], settings["image_shape"]),
        "symbol": threat.symbol,
        "goal": describe_goal(run.summary, run.results),
        "sources": describe_sources(run.summary, run.results),
        "curve": _curve(run, decades),
        "gallery": _gallery(run, pictures),
        "failures": [(r, _class_name(run, r.label)) for r in failures[:_LISTED]],
        "errors": errors[:_LISTED],
    }


def _class_name(run: AttackResults, label: Label | None) -> str | None:
    return class_name(run.summary, run.results, label)


def _curve(run: AttackResults, decades: int) -> str:
    """The steps of the success rate, in percent of the chart, over a logarithmic axis."""
    queries = np.sort([result.queries for result in run.results if result.status == "success"])
    budgets = np.geomspace(1, run.settings["max_queries"], _CURVE_POINTS).round()
    budgets = np.unique(budgets)
    rates = np.searchsorted(queries, budgets, side="right") / max(1, run.summary["attacked"])
    steps = zip(100 * np.log10(budgets) / decades, 100 - 100 * rates, strict=True)
    return "M0 100" + "".join(f"H{x:.1f}V{y:.1f}" for x, y in steps)


def _gallery(run: AttackResults, count: int) -> list[dict[str, Any]]:
    pictures = (_picture(run, result) for result in run.results if result.status == "success")
    return list(itertools.islice(filter(None, pictures), count))


def _picture(run: AttackResults, result: Result) -> dict[str, Any] | None:
    if not (pictures := triptych(run.folder, result.image, result.output)):
        return None
    return pictures | {
        "image": result.image,
        "remark": f"queries: {result.queries}",
        "before": _class_name(run, result.label),
        "after": _class_name(run, result.prediction),
    }
