"""Two audits compared image by image."""

import math
from typing import Any

import numpy as np
from scipy.stats import t as student

from prgf_tf.core.errors import InputError
from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.audit.records import WHITE_BOX, AuditedImage, AuditResults
from prgf_tf.results.audit.verdict import figure_name
from prgf_tf.results.comparison.attacks import differing_settings, paired_rates
from prgf_tf.results.comparison.pairing import both, paired, why_unpaired
from prgf_tf.results.comparison.regressions import Accuracy, Regression, of_ratios

Pairs = list[tuple[AuditedImage, AuditedImage]]
_GOAL = "target_class", "goal", "multi_label"


def compare_audits(first: AuditResults, second: AuditResults) -> dict[str, Any]:
    """Differences are the second less the first, over the images that both could read.

    Robust accuracy is against the attacks that both had, or one would look better for lacking some.
    """
    if differing := [k for k in _GOAL if first.settings.get(k) != second.settings.get(k)]:
        raise InputError(
            f"the audits have different goals ({differing[0]}), so they cannot be compared"
        )
    if first.settings.get("mask") != second.settings.get("mask"):
        raise InputError("the audits have different masks, so they cannot be compared")
    pairs = paired(first.readable, second.readable)
    tracks = [t for t in first.tracks if t in second.tracks and _covered(pairs, t)]
    if pairs and not tracks:
        raise InputError(f"{both(first, second)} have no kind of attack in common")
    if not (pairs := [pair for pair in pairs if _shared(pair, tracks)]):
        why = why_unpaired(first.readable, second.readable)
        raise InputError(f"{both(first, second)} have no image in common{why}")
    settings = first.settings, second.settings
    name = saved_threat(settings[0]).name_epsilon
    their_rungs = set(map(name, settings[1]["epsilons"]))
    ladder = [epsilon for epsilon in settings[0]["epsilons"] if name(epsilon) in their_rungs]
    if not ladder:
        raise InputError(f"{both(first, second)} have no epsilon in common")
    has_accuracy = first.has_accuracy and second.has_accuracy
    return {
        "images_compared": len(pairs),
        "images_left_out": len(first.results) + len(second.results) - 2 * len(pairs),
        "attacks_compared": tracks,
        "accuracy_name": figure_name(settings[0] | {"white_box": WHITE_BOX in tracks}),
        "clean_accuracy": paired_rates(np.array([[r.clean for r in p] for p in pairs])),
        "smallest_epsilon": _distances(pairs)
        if first.has_distances and second.has_distances
        else None,
        "curve": [_rung(pairs, epsilon, tracks, has_accuracy) for epsilon in ladder],
        "settings_that_differ": differing_settings(*settings),
    }


def compared_pairs(first: AuditResults, second: AuditResults, comparison: dict[str, Any]) -> Pairs:
    """Returns the images that the figures of their `comparison` are of."""
    tracks = comparison["attacks_compared"]
    return [pair for pair in paired(first.readable, second.readable) if _shared(pair, tracks)]


def audit_accuracies(pairs: Pairs, comparison: dict[str, Any], threat: Threat) -> list[Accuracy]:
    """Returns the clean accuracy, and that at each ε of the `comparison`."""
    clean = np.array([[each.clean for each in pair] for pair in pairs])
    accuracies = [Accuracy("clean accuracy", clean, is_clean=True)]
    for rung in comparison["curve"]:
        epsilon, at = rung["epsilon"], f"at {threat.name_epsilon(rung['epsilon'])}"
        standing = _standing(pairs, epsilon, comparison["attacks_compared"])
        accuracies.append(Accuracy(f"{comparison['accuracy_name']} {at}", standing))
        if "accuracy" in rung:
            accuracies.append(Accuracy(f"accuracy {at}", _right(pairs, epsilon)))
    return accuracies


def distance_regressions(pairs: Pairs, comparison: dict[str, Any]) -> list[Regression]:
    """Returns the test of the smallest ε, where both audits searched for it."""
    if not (found := comparison["smallest_epsilon"]):
        return []
    ratios = np.array([b / a for a, b in _both_distances(pairs)])
    return [of_ratios(f"the smallest epsilon fell to {found['ratio']:.3g} times A's", ratios)]


def _standing(pairs: Pairs, epsilon: float, tracks: list[str]) -> np.ndarray:
    return np.array([[each.standing(epsilon, *_shared(p, tracks)) for each in p] for p in pairs])


def _right(pairs: Pairs, epsilon: float) -> np.ndarray:
    return np.array([[each.accuracy_at(epsilon) for each in pair] for pair in pairs])


def _both_distances(pairs: Pairs) -> np.ndarray:
    return np.array([[a.distance, b.distance] for a, b in pairs if a.distance and b.distance])


def _shared(pair: tuple[AuditedImage, AuditedImage], tracks: list[str]) -> list[str]:
    return [track for track in tracks if not any(track in each.tracks_left for each in pair)]


def _covered(pairs: Pairs, track: str) -> Pairs:
    return [pair for pair in pairs if _shared(pair, [track])]


def _distances(pairs: Pairs) -> dict[str, Any] | None:
    """Over the images that both attacked: the medians, and the second's ratio to the first."""
    if not len(found := _both_distances(pairs)):
        return None
    first, second = np.quantile(found, 0.5, axis=0, method="lower").tolist()
    logarithms, interval = np.log(found[:, 1] / found[:, 0]), None
    if len(found) > 1:
        error = logarithms.std(ddof=1) / len(found) ** 0.5
        reach = student.ppf(0.975, len(found) - 1) * error
        interval = np.exp(logarithms.mean() + np.array([-reach, reach])).tolist()
    ratio = float(np.exp(logarithms.mean()))
    return {
        "images": len(found),
        "first": first,
        "second": second,
        "ratio": ratio,
        "interval": interval,
    }


def describe_distances(comparison: dict[str, Any], threat: Threat) -> str | None:
    if not (found := comparison["smallest_epsilon"]):
        return None
    low, high = found["interval"] or (0, math.inf)
    verdict = "B is better" if low > 1 else "B is worse" if high < 1 else "not told apart"
    interval = f" ({low:.3g} to {high:.3g})" if found["interval"] else ""
    first, second = (threat.name_distance(found[side]) for side in ("first", "second"))
    return (
        f"On the {found['images']} images that were fooled in both, the median smallest epsilon is "
        f"{first} for A and {second} for B. Image by image, B's is {found['ratio']:.3g} times "
        f"A's{interval}: {verdict}."
    )


def _rung(pairs: Pairs, epsilon: float, tracks: list[str], has_accuracy: bool) -> dict[str, Any]:
    def difference(pairs: Pairs, against: list[str]) -> dict[str, Any]:
        return paired_rates(_standing(pairs, epsilon, against))

    by_track = {f"{t}_accuracy": difference(_covered(pairs, t), [t]) for t in tracks}
    plain = {"accuracy": paired_rates(_right(pairs, epsilon))} if has_accuracy else {}
    return {"epsilon": epsilon, "robust_accuracy": difference(pairs, tracks), **by_track, **plain}


def difference_rows(
    comparison: dict[str, Any], threat: Threat, key: str = "robust_accuracy"
) -> list[list[str]]:
    """ε, both accuracies, their difference with its interval, and what that shows, as text."""
    threat = threat.for_epsilons([rung["epsilon"] for rung in comparison["curve"]])
    named = [(threat.name_epsilon(rung["epsilon"]), rung[key]) for rung in comparison["curve"]]
    rows = []
    for name, figures in [("clean", comparison["clean_accuracy"]), *named]:
        low, high = (100 * end for end in figures["interval"])
        rows.append(
            [
                name,
                *(f"{100 * figures[side]:.1f}%" for side in ("first", "second")),
                f"{100 * figures['difference']:+.1f} ({low:+.1f} to {high:+.1f})",
                "B is better" if low > 0 else "B is worse" if high < 0 else "not told apart",
            ]
        )
    return rows
