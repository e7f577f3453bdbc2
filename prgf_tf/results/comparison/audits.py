"""Computes the differences between two audits, and puts them into words.

Only the images, the values of ε and the evaluations that both audits have are compared. Otherwise
one audit would look better for having run fewer attacks. An array of pairs has a row for each
image, with A's value in column 0 and B's in column 1.
"""

import math
from typing import Any

import numpy as np
from scipy.stats import t as student_t

from prgf_tf.core.errors import InputError
from prgf_tf.core.threat import Threat
from prgf_tf.results.audit.records import WHITE_BOX, AuditedImage, AuditResults, accuracy_name
from prgf_tf.results.comparison.attacks import differing_settings, rate_difference
from prgf_tf.results.comparison.pairing import name_both, pair_results, why_unpaired
from prgf_tf.results.comparison.regressions import PairedAccuracy, RegressionTest, ratio_test
from prgf_tf.results.statistics import UPPER_QUANTILE

ImagePair = tuple[AuditedImage, AuditedImage]

# These settings decide what counts as fooling the model.
_GOAL_SETTINGS = ("target_class", "goal", "multi_label")


def compare_audits(first: AuditResults, second: AuditResults) -> dict[str, Any]:
    """Returns both audits' figures and the second's less the first's, as `--json` prints them.

    Raises:
        InputError: They have different goals or masks, or no evaluation, image or ε in common.
    """
    _refuse_different_questions(first, second)
    readable = pair_results(first.readable, second.readable)
    evaluations = [
        evaluation
        for evaluation in first.evaluations
        if evaluation in second.evaluations and _covered(readable, [evaluation])
    ]
    if readable and not evaluations:
        raise InputError(f"{name_both(first, second)} have no kind of attack in common")
    pairs = _covered(readable, evaluations)
    if not pairs:
        reason = why_unpaired(first.readable, second.readable)
        raise InputError(f"{name_both(first, second)} have no image in common{reason}")
    epsilons = _shared_epsilons(first, second)
    if not epsilons:
        raise InputError(f"{name_both(first, second)} have no epsilon in common")

    curve = []
    for epsilon in epsilons:
        point = _differences_at(pairs, epsilon, evaluations)
        if first.has_plain_accuracy and second.has_plain_accuracy:
            point["accuracy"] = rate_difference(_plain_accuracy_pairs(pairs, epsilon))
        curve.append(point)
    have_distances = first.has_distances and second.has_distances
    return {
        "images_compared": len(pairs),
        "images_left_out": len(first.results) + len(second.results) - 2 * len(pairs),
        "attacks_compared": evaluations,
        "accuracy_name": accuracy_name(first.settings | {"white_box": WHITE_BOX in evaluations}),
        "clean_accuracy": rate_difference(_clean_pairs(pairs)),
        "smallest_epsilon": _compare_distances(pairs) if have_distances else None,
        "curve": curve,
        "settings_that_differ": differing_settings(first.settings, second.settings),
    }


def _refuse_different_questions(first: AuditResults, second: AuditResults) -> None:
    for key in _GOAL_SETTINGS:
        if first.settings.get(key) != second.settings.get(key):
            raise InputError(f"the audits have different goals ({key}), so they cannot be compared")
    if first.settings.get("mask") != second.settings.get("mask"):
        raise InputError("the audits have different masks, so they cannot be compared")


def _shared_epsilons(first: AuditResults, second: AuditResults) -> list[float]:
    """Returns those of A's ε that B has too. Two are the same where they print alike."""
    name = first.threat.name_epsilon
    second_names = {name(epsilon) for epsilon in second.settings["epsilons"]}
    return [epsilon for epsilon in first.settings["epsilons"] if name(epsilon) in second_names]


def _differences_at(
    pairs: list[ImagePair], epsilon: float, evaluations: list[str]
) -> dict[str, Any]:
    """Returns the differences in accuracy at ε: under all evaluations, and under each alone."""
    point: dict[str, Any] = {
        "epsilon": epsilon,
        "robust_accuracy": rate_difference(_robustness_pairs(pairs, epsilon, evaluations)),
    }
    for evaluation in evaluations:
        shares = _robustness_pairs(_covered(pairs, [evaluation]), epsilon, [evaluation])
        point[f"{evaluation}_accuracy"] = rate_difference(shares)
    return point


def _compare_distances(pairs: list[ImagePair]) -> dict[str, Any] | None:
    """Compares the smallest ε of the images that both audits fooled, if there are any.

    Returns both medians, and the geometric mean of B's distance over A's. Its interval is
    Student's, on the logarithms.
    """
    distances = _distance_pairs(pairs)
    count = len(distances)
    if not count:
        return None
    first, second = np.quantile(distances, 0.5, axis=0, method="lower").tolist()
    log_ratios = np.log(distances[:, 1] / distances[:, 0])
    interval = None
    if count > 1:
        standard_error = log_ratios.std(ddof=1) / count**0.5
        half_width = student_t.ppf(UPPER_QUANTILE, count - 1) * standard_error
        interval = np.exp(log_ratios.mean() + np.array([-half_width, half_width])).tolist()
    return {
        "images": count,
        "first": first,
        "second": second,
        "ratio": float(np.exp(log_ratios.mean())),
        "interval": interval,
    }


# What a gate tests. Each `comparison` from here on is a result of `compare_audits`.


def compared_pairs(
    first: AuditResults, second: AuditResults, comparison: dict[str, Any]
) -> list[ImagePair]:
    """Returns the pairs of images that the comparison's figures rest on."""
    return _covered(pair_results(first.readable, second.readable), comparison["attacks_compared"])


def audit_accuracies(
    pairs: list[ImagePair], comparison: dict[str, Any], threat: Threat
) -> list[PairedAccuracy]:
    """Returns the clean accuracy and those at each ε of the comparison, image by image."""
    accuracies = [PairedAccuracy("clean accuracy", _clean_pairs(pairs), is_clean=True)]
    for point in comparison["curve"]:
        epsilon = point["epsilon"]
        where = f"at {threat.name_epsilon(epsilon)}"
        shares = _robustness_pairs(pairs, epsilon, comparison["attacks_compared"])
        accuracies.append(PairedAccuracy(f"{comparison['accuracy_name']} {where}", shares))
        if "accuracy" in point:
            shares = _plain_accuracy_pairs(pairs, epsilon)
            accuracies.append(PairedAccuracy(f"accuracy {where}", shares))
    return accuracies


def distance_tests(pairs: list[ImagePair], comparison: dict[str, Any]) -> list[RegressionTest]:
    """Returns the test of whether the smallest ε has fallen, if both audits searched for it."""
    figures = comparison["smallest_epsilon"]
    if not figures:
        return []
    distances = _distance_pairs(pairs)
    description = f"the smallest epsilon fell to {figures['ratio']:.3g} times A's"
    return [ratio_test(description, distances[:, 1] / distances[:, 0])]


# Arrays of pairs


def _covered(pairs: list[ImagePair], evaluations: list[str]) -> list[ImagePair]:
    """Returns the pairs that at least one of the evaluations has finished in both audits."""
    return [pair for pair in pairs if _finished_in_both(pair, evaluations)]


def _finished_in_both(pair: ImagePair, evaluations: list[str]) -> list[str]:
    """Returns those of the evaluations that have finished this image in both audits."""
    a, b = pair
    return [each for each in evaluations if each not in a.tracks_left + b.tracks_left]


def _clean_pairs(pairs: list[ImagePair]) -> np.ndarray:
    return np.array([[a.clean, b.clean] for a, b in pairs])


def _plain_accuracy_pairs(pairs: list[ImagePair], epsilon: float) -> np.ndarray:
    return np.array([[a.accuracy_at(epsilon), b.accuracy_at(epsilon)] for a, b in pairs])


def _robustness_pairs(pairs: list[ImagePair], epsilon: float, evaluations: list[str]) -> np.ndarray:
    """Returns each image's robustness at ε, against the evaluations that finished it in both."""
    rows = []
    for pair in pairs:
        finished = _finished_in_both(pair, evaluations)
        rows.append([result.robustness_at(epsilon, *finished) for result in pair])
    return np.array(rows)


def _distance_pairs(pairs: list[ImagePair]) -> np.ndarray:
    """Returns the two distances of each image that both audits fooled at a distance above 0."""
    return np.array([[a.distance, b.distance] for a, b in pairs if a.distance and b.distance])


# The differences as text


def difference_rows(
    comparison: dict[str, Any], threat: Threat, key: str = "robust_accuracy"
) -> list[list[str]]:
    """Returns a table's row for the clean accuracy, and one for the accuracy `key` at each ε.

    A row has the ε, both accuracies, their difference with its interval, and what that shows.
    """
    threat = threat.for_epsilons([point["epsilon"] for point in comparison["curve"]])
    rows = [_difference_row("clean", comparison["clean_accuracy"])]
    for point in comparison["curve"]:
        rows.append(_difference_row(threat.name_epsilon(point["epsilon"]), point[key]))
    return rows


def _difference_row(name: str, figures: dict[str, Any]) -> list[str]:
    low, high = (100 * end for end in figures["interval"])
    return [
        name,
        f"{100 * figures['first']:.1f}%",
        f"{100 * figures['second']:.1f}%",
        f"{100 * figures['difference']:+.1f} ({low:+.1f} to {high:+.1f})",
        _conclusion(low, high, no_difference=0),
    ]


def describe_distances(comparison: dict[str, Any], threat: Threat) -> str | None:
    """Returns sentences that compare the smallest ε, if both audits searched for it."""
    figures = comparison["smallest_epsilon"]
    if not figures:
        return None
    if figures["interval"]:
        low, high = figures["interval"]
        interval = f" ({low:.3g} to {high:.3g})"
    else:
        low, high = 0, math.inf
        interval = ""
    return (
        f"On the {figures['images']} images that were fooled in both, the median smallest epsilon "
        f"is {threat.name_distance(figures['first'])} for A and "
        f"{threat.name_distance(figures['second'])} for B. Image by image, B's is "
        f"{figures['ratio']:.3g} times A's{interval}: {_conclusion(low, high, no_difference=1)}."
    )


def _conclusion(low: float, high: float, no_difference: float) -> str:
    """Returns what an interval shows, for a figure that is higher where B is better."""
    if low > no_difference:
        return "B is better"
    if high < no_difference:
        return "B is worse"
    return "not told apart"
