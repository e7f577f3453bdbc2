"""The figures of an audit, each with its 95% interval."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

from scipy.stats import binom

from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.attacker_cost import cost_at, describe_median_queries, has_costs
from prgf_tf.results.audit.records import BLACK_BOX, TRACKS, WHITE_BOX, AuditedImage, AuditResults
from prgf_tf.results.audit.verdict import rests_on_queries
from prgf_tf.results.statistics import describe, share
from prgf_tf.results.summaries import AuditSummary


def summarize(
    results: Sequence[AuditedImage],
    threat: Threat,
    ladder: Sequence[float],
    run: Sequence[str],
    tracks: Sequence[str],
    budget: int | None = None,
) -> dict[str, Any]:
    """Of the tracks that were `run`, only `tracks` get figures of their own.

    `budget` is the black-box track's queries for an image and ε, where it has a cost.
    """
    readable = [result for result in results if result.status != "unreadable"]
    saved = Counter(example.epsilon for result in readable for example in result.eight_bit)
    curve = [_rung(readable, epsilon, tracks) for epsilon in ladder]
    queried = _covered(readable, BLACK_BOX, tracks)
    for place, rung in enumerate(curve):
        if threat.is_everyday:
            rung |= plain_accuracy(readable, rung["epsilon"])
        rung |= {"median_queries": None, "accuracy_by_queries": None}
        rung |= cost_at(queried, place, rung["epsilon"], budget) if queried and budget else {}
    return {
        "images": len(readable),
        **{f"{t}_images": len(_covered(readable, t, run)) for t in TRACKS},
        "unreadable": len(results) - len(readable),
        "errors": sum(bool(result.error) for result in results),
        **share("clean_accuracy", sum(result.clean for result in readable), len(readable)),
        **_median(
            [result for result in readable if result.was_attacked],
            ladder,
            threat.finds_smallest or WHITE_BOX in tracks,
        ),
        "curve": curve,
        "eight_bit_examples": [saved[epsilon] for epsilon in ladder],
    }


def _covered(results: list[AuditedImage], track: str, tracks: Sequence[str]) -> list[AuditedImage]:
    return [result for result in results if track in tracks and track not in result.tracks_left]


def _median(
    attacked: list[AuditedImage], ladder: Sequence[float], has_distances: bool
) -> dict[str, Any]:
    """Of the distances, with an interval by ranks; or else of the rungs."""
    if has_distances:
        values = sorted(math.inf if r.distance is None else r.distance for r in attacked)
    elif any(result.expected for result in attacked):  # half of the draws, and not just one
        half = sum(result.unattacked for result in attacked) / 2
        values = [e for e in ladder if sum(result.standing(e) for result in attacked) <= half][:1]
    else:
        values = sorted(result.smallest_epsilon() for result in attacked)
    median = values[(len(values) - 1) // 2] if values else math.inf
    interval = None
    if has_distances and math.isfinite(median):
        rank, ends = int(binom.ppf(0.025, len(values), 0.5)), [0.0, *values, math.inf]
        interval = [end if math.isfinite(end) else None for end in (ends[rank], ends[-1 - rank])]
    return {
        "median_smallest_epsilon": median if math.isfinite(median) else None,
        "median_smallest_epsilon_interval": interval,
    }


def _rung(results: list[AuditedImage], epsilon: float, tracks: Sequence[str]) -> dict[str, Any]:
    rung = {"epsilon": epsilon, **robust_accuracy(results, epsilon)}
    for track in TRACKS:
        covered = _covered(results, track, tracks)
        standing = sum(result.standing(epsilon, track) for result in covered)
        rung |= share(f"{track}_accuracy", standing, len(covered))
    return rung


def robust_accuracy(results: Sequence[AuditedImage], epsilon: float) -> dict[str, Any]:
    standing = [result.standing(epsilon) for result in results if result.status != "unreadable"]
    return share("robust_accuracy", sum(standing), len(standing))


def plain_accuracy(results: Sequence[AuditedImage], epsilon: float) -> dict[str, Any]:
    """Returns the `accuracy` of readable images under an everyday change of exactly ε."""
    return share("accuracy", sum(result.accuracy_at(epsilon) for result in results), len(results))


def curve_table(audit: AuditResults) -> tuple[list[str], list[list[str]]]:
    """The headers and rows for ε, for each kind of accuracy, and for any cost."""
    summary = audit.summary
    if audit.threat.is_everyday:
        keys = ["accuracy", "robust_accuracy"] if audit.has_accuracy else ["robust_accuracy"]
        return [key.replace("_", " ") for key in keys], [
            [audit.threat.name_epsilon(rung["epsilon"]), *(describe(rung, key) for key in keys)]
            for rung in summary["curve"]
        ]
    kinds = TRACKS if rests_on_queries(summary["settings"]) else ("robust", *TRACKS)
    images = summary["images"]
    counts = {kind: audit.count_covered(kind) if kind in TRACKS else images for kind in kinds}
    headers = [
        kind.replace("_", "-") + (f" ({count} images)" if 0 < count < images else "")
        for kind, count in counts.items()
    ]

    def cell(rung: dict[str, Any], kind: str) -> str:
        if rung[f"{kind}_accuracy"] is not None:
            return describe(rung, f"{kind}_accuracy")
        if not summary["settings"].get(kind, True):
            return "not run"
        has_failed = kind == WHITE_BOX and not (summary["control"] or {}).get("passed", True)
        return "failed its control" if has_failed else "not reached"

    threat = saved_threat(summary["settings"])
    rows = [
        [threat.name_epsilon(rung["epsilon"]), *(cell(rung, kind) for kind in kinds)]
        for rung in summary["curve"]
    ]
    if has_costs(summary):
        headers.append("queries to fool half")
        for row, rung in zip(rows, summary["curve"], strict=True):
            row.append(describe_median_queries(rung))
    return headers, rows


def describe_median(summary: AuditSummary, is_brief: bool = False) -> str:
    median, threat = summary["median_smallest_epsilon"], saved_threat(summary["settings"])
    ladder = [rung["epsilon"] for rung in summary["curve"]]
    if not (summary["clean_accuracy"] or median or summary["curve"][0]["robust_accuracy"]):
        return "unknown"
    if median is not None and (interval := summary["median_smallest_epsilon_interval"]):
        if interval[1] is None:
            remark = (
                f"at least {threat.name_distance(interval[0])}" if interval[0] else "few images"
            )
            remark = remark if is_brief else "too few images for an interval"
            return f"{threat.name_distance(median)} ({remark})"
        low, high = (threat.name_distance(end) for end in interval)
        return f"{threat.name_distance(median)} ({low} to {high})"
    # The ladder brackets it, and no more.
    below = [epsilon for epsilon in ladder if median is None or epsilon < median]
    if below and median is not None:
        return f"between {threat.name_epsilon(below[-1])} and {threat.name_epsilon(median)}"
    bounds = [f"above {threat.name_epsilon(below[-1])}"] if below else []
    bounds += [] if median is None else [f"at most {threat.name_epsilon(median)}"]
    return " and ".join(bounds)


def describe_control(summary: AuditSummary) -> str | None:
    """What was shown on this model, as sentences."""
    if not (control := summary["control"]):
        return None
    kind = control["track"].replace("_", "-")
    if not control["passed"]:
        return f"The {kind} attack failed its control: {'; '.join(control['failures'])}."
    text = f"The {kind} attack passed its control."
    if control["planted"]:
        text += " It found {found} of {planted} examples that were known to exist.".format(
            **control
        )
    if tried := control.get("second_opinions"):
        text += (
            f" Independent attacks fooled {control['caught']} of {tried} images that it had left."
        )
    if recovered := control.get("recovered"):
        text += f" With more work, it fooled {recovered} of those too."
    if control["agreement"] is None:
        return text
    other = control.get("step_in")
    step = saved_threat({"norm": other} if other else summary["settings"]).name_distance(
        control["step"]
    )
    step += f" in {other}" if other else ""
    if delivered := control["delivered"]:
        return f"{text} A step of {step} brings {delivered:.0%} of what the gradient predicts."
    return (
        f"{text} The gradient predicts what steps of {step} do, with a correlation of "
        f"{control['agreement']:.2f}."
    )


def describe_files(summary: AuditSummary) -> list[str]:
    """Which rungs have examples that an image file can carry, as sentences."""
    threat, sentences = saved_threat(summary["settings"]), []
    ladder = [rung["epsilon"] for rung in summary["curve"]]
    counts = zip(ladder, summary["eight_bit_examples"], strict=False)
    if saved := [f"{count:,} at {threat.name_epsilon(e)}" for e, count in counts if count]:
        sentences.append(f"Verified 8-bit examples are under examples/: {', '.join(saved)}.")
    rounding = threat.describe_rounding(ladder, summary["settings"]["image_shape"])
    return sentences + ([rounding] if rounding else [])
