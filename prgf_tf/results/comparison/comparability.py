"""Lists the conditions under which two audits, or two attacks, compare like with like.

A is the last release and B the new one. B's figures must mean what A's do, come from an attacker
who is at least as strong, and cover what A's cover. Otherwise B could be worse without showing it.

Each `_why_...` function returns the failure of one condition, or None where it is met.
"""

import os
from collections.abc import Sequence
from typing import Any

from prgf_tf.results.audit.figures import classes_of
from prgf_tf.results.audit.records import BLACK_BOX, AuditResults, evaluation_name, is_grid
from prgf_tf.results.comparison.pairing import pair_results
from prgf_tf.results.comparison.regressions import FEWEST_PAIRS
from prgf_tf.results.result import AttackResults
from prgf_tf.results.summaries import SavedSettings
from prgf_tf.results.verdict import Condition, require
from prgf_tf.results.wording import class_name, is_multi_label

_AnyResults = AuditResults | AttackResults
_Pairs = Sequence[tuple[Any, Any]]  # the results of A and B for each image that is compared

# These settings hold classes, which two models may number differently.
_CLASS_SETTINGS = ("target_class", "reject_class", "source_classes")
# These say which changes are allowed, and which of them count as a success.
_THREAT_SETTINGS = ("norm", "mask", "goal", "own_code", "quantize")
# These say how a single attack searches.
_METHOD_SETTINGS = (
    "method",
    "loss",
    "step_size",
    "samples_per_draw",
    "combine",
    "fixed_const",
    "gamma",
    "dataprior",
    "dataprior_size",
    "without",
)
# An ε of these threats means the same whatever the number of pixels.
_SIZE_INDEPENDENT_THREATS = ("linf", "brightness", "contrast")

# An audit runs the first attacks where it gets scores, and the second in their place otherwise.
_SCORE_ATTACKS = ("prgf_plus", "prgf_sparse")
_LABEL_ATTACKS = ("prgf_label", "rays")

_MOST_NAMED_CLASSES = 3  # A failure names so many classes, and counts the rest.
# The signatures of one transformation may differ by this much, as machines round differently.
_SIGNATURE_TOLERANCE = 1e-3


def audit_conditions(first: AuditResults, second: AuditResults, pairs: _Pairs) -> list[Condition]:
    """Returns what a gate needs before it can trust the differences of two audits."""
    conditions = _shared_conditions(first, second, pairs)
    for evaluation in first.evaluations:
        name = evaluation_name(evaluation)
        has_it = evaluation in second.evaluations
        conditions.append(require(f"B has {name} figures", has_it, f"only A has {name} figures"))
    if BLACK_BOX in first.evaluations and BLACK_BOX in second.evaluations:
        failure = _why_attacks_are_weaker(first.settings, second.settings)
        conditions.append(Condition("B has A's black-box attacks", failure))
        if not is_grid(first.settings):
            conditions += _attacker_conditions(first.settings, second.settings)
    return [
        *conditions,
        Condition("B has each of A's epsilons", _why_epsilons_are_missing(first, second)),
        Condition("B covers A's images", _why_audited_images_are_missing(first, second)),
    ]


def run_conditions(first: AttackResults, second: AttackResults, pairs: _Pairs) -> list[Condition]:
    """Returns what a gate needs before it can trust the differences of two attacks."""
    a, b = first.settings, second.settings
    keys = ["epsilon", *_METHOD_SETTINGS]
    # The length of the probes is adapted to the target, so it must agree only if the targets do.
    if all(a.get(key) == b.get(key) for key in ("traits", "image_shape")):
        keys.append("sigma")
    return [
        *_shared_conditions(first, second, pairs),
        *(_same_setting(key, a.get(key), b.get(key)) for key in keys),
        *_attacker_conditions(a, b),
        Condition("B covers A's images", _why_attacked_images_are_missing(first, second)),
    ]


# Conditions that B's figures mean what A's do


def _shared_conditions(first: _AnyResults, second: _AnyResults, pairs: _Pairs) -> list[Condition]:
    """Returns the conditions on images, labels and threats that apply to audits and attacks."""
    a, b = first.settings, second.settings
    names_a, names_b = _reordered_class_names(first, second)
    conditions = [
        require(
            f"at least {FEWEST_PAIRS} images are compared",
            len(pairs) >= FEWEST_PAIRS,
            f"only {len(pairs)} images are compared, and it takes {FEWEST_PAIRS} to show a "
            "difference",
        ),
        Condition("A and B have the same labels", _why_labels_differ(pairs, names_a, names_b)),
    ]
    for key in _CLASS_SETTINGS:
        classes_a = _by_name(a.get(key), names_a)
        classes_b = _by_name(b.get(key), names_b)
        conditions.append(_same_setting(key, classes_a, classes_b))
    for key in _THREAT_SETTINGS:
        conditions.append(_same_setting(key, a.get(key), b.get(key)))
    conditions.append(Condition("A and B have the same changes", _why_transformations_differ(a, b)))
    conditions.append(_same_setting("multi_label", is_multi_label(a), is_multi_label(b)))
    if a["norm"] not in _SIZE_INDEPENDENT_THREATS:
        conditions.append(_same_setting("image_shape", a["image_shape"], b["image_shape"]))
    failure = _why_classes_are_missing(first, pairs)
    return [*conditions, Condition("each of A's classes is compared", failure)]


def _same_setting(key: str, first: Any, second: Any) -> Condition:
    """Returns the condition that a setting's values for A and for B read alike."""
    first_text = _setting_as_text(first)
    second_text = _setting_as_text(second)
    failure = f"{key} is {first_text} for A and {second_text} for B"
    return require(f"A and B have the same {key}", first_text == second_text, failure)


def _setting_as_text(value: Any) -> str:
    """Returns text that is the same for a setting that was read from JSON and for one in memory."""
    if value is None or value is False:  # An earlier release may lack the setting.
        return "not set"
    if value is True:
        return "set"
    if isinstance(value, list | tuple):
        text = ",".join(map(_setting_as_text, value))
        return text if text else "not set"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _reordered_class_names(first: _AnyResults, second: _AnyResults) -> tuple[list[str], list[str]]:
    """Returns both models' class names if they differ only in order, and else two empty lists.

    Models that order their classes differently must be compared by name, and all others by number.
    """
    names_a = list(first.summary.get("class_names") or ())
    names_b = list(second.summary.get("class_names") or ())
    if names_a != names_b and sorted(names_a) == sorted(names_b):
        return names_a, names_b
    return [], []


def _by_name(classes: Any, names: list[str]) -> Any:
    """Replaces a class's number by its name if there are `names`. Several classes are sorted."""
    if isinstance(classes, list | tuple):
        return sorted(_by_name(each, names) for each in classes)
    if names and classes is not None:
        return names[classes]
    return classes


def _why_labels_differ(pairs: _Pairs, names_a: list[str], names_b: list[str]) -> str | None:
    relabelled = [
        a.image for a, b in pairs if _by_name(a.label, names_a) != _by_name(b.label, names_b)
    ]
    if not relabelled:
        return None
    return f"{len(relabelled)} images, such as {relabelled[0]}, have other labels in B"


def _why_transformations_differ(first: SavedSettings, second: SavedSettings) -> str | None:
    """Returns how the user's own `Transformation` differs between A and B, if it does.

    At each ε, a run records the points of its grid and a number that sums up their effect.
    """
    a = first.get("transformation")
    b = second.get("transformation")
    if not (a and b) or first["image_shape"] != second["image_shape"]:
        return None  # Other conditions cover these cases.
    if a["draws"] != b["draws"]:
        return f"draws is {a['draws']} for A and {b['draws']} for B"
    if a["helpers"] != b["helpers"]:
        return f"a module that {first['norm']} uses was edited between A and B"
    for epsilon in sorted(a["points"].keys() & b["points"].keys()):
        gap = abs((a["signatures"][epsilon] or 0) - (b["signatures"][epsilon] or 0))
        if gap > _SIGNATURE_TOLERANCE or a["points"][epsilon] != b["points"][epsilon]:
            return f"{first['norm']} makes other changes at {epsilon} for B than for A"
    return None


# Conditions that B's attacker is at least as strong as A's


def _attacker_conditions(first: SavedSettings, second: SavedSettings) -> list[Condition]:
    """Returns the conditions that B's black-box attacker has A's queries, scores and surrogates."""
    available = {os.path.normpath(name) for name in second["surrogates"]}
    missing = [name for name in first["surrogates"] if os.path.normpath(name) not in available]
    return [
        require(
            "B's attacker has at least A's queries",
            second["max_queries"] >= first["max_queries"],
            f"max_queries is {first['max_queries']} for A and {second['max_queries']} for B",
        ),
        require(
            "B's attacker sees what A's saw",
            first.get("labels_only") or not second.get("labels_only"),
            "B's attacker saw labels only, and A's saw scores",
        ),
        require(
            "B's attacker has A's surrogates",
            not missing,
            f"only A's attacker had the surrogate {', '.join(missing)}",
        ),
    ]


def _why_attacks_are_weaker(first: SavedSettings, second: SavedSettings) -> str | None:
    """Returns which of A's black-box attacks B lacks, or ran with fewer queries."""
    if second.get("grid_revision", 1) < first.get("grid_revision", 1):
        return "B's grid was searched by an earlier release, which could skip points"
    # Each maps the name of an attack to its queries.
    budgets_a = first["attacks"][BLACK_BOX]
    budgets_b = second["attacks"][BLACK_BOX]
    if first.get("labels_only") and any(name in budgets_b for name in _SCORE_ATTACKS):
        # B's attacker saw more, so its attacks on scores replace A's attacks on labels.
        budgets_a = {name: budgets_a[name] for name in budgets_a if name not in _LABEL_ATTACKS}

    missing = [name for name in budgets_a if name not in budgets_b]
    if missing:
        return f"only A was attacked with {', '.join(missing)}"
    if second["max_queries"] < first["max_queries"] and not is_grid(first):
        return None  # The condition on `max_queries` already reports this.
    for name, queries in budgets_a.items():
        if budgets_b[name] < queries:
            return f"{name} had {queries} queries for A and {budgets_b[name]} for B"
    return None


# Conditions that B covers what A covers


def _why_classes_are_missing(first: _AnyResults, pairs: _Pairs) -> str | None:
    results: Sequence[Any] = first.readable if isinstance(first, AuditResults) else first.results
    all_classes = classes_of(result.label for result in results)
    compared_classes = classes_of(a.label for a, _ in pairs)
    missing = all_classes - compared_classes - {None}
    if not missing:
        return None
    names = sorted(str(class_name(first.summary, results, label)) for label in missing)
    unnamed = len(names) - _MOST_NAMED_CLASSES
    if unnamed > 0:
        names = [*names[:_MOST_NAMED_CLASSES], f"and {unnamed} more"]
    return f"B has none of A's images of {', '.join(names)}"


def _why_epsilons_are_missing(first: AuditResults, second: AuditResults) -> str | None:
    name_epsilon = first.threat.name_epsilon
    available = {name_epsilon(epsilon) for epsilon in second.settings["epsilons"]}
    wanted = [name_epsilon(epsilon) for epsilon in first.settings["epsilons"]]
    missing = [name for name in wanted if name not in available]
    return f"only A has figures at {', '.join(missing)}" if missing else None


def _why_audited_images_are_missing(first: AuditResults, second: AuditResults) -> str | None:
    """Returns how many of A's images B lacks, since those could be where B is worse.

    A finished audit of a sample is fair all the same, if its input is at least as large as A's.
    """
    is_finished = second.summary["finished"]
    input_size = second.summary["images_in_input"]
    is_sample = second.summary["images_asked_for"] < input_size
    if is_finished and is_sample and first.summary["images_in_input"] <= input_size:
        return None
    for evaluation in first.evaluations:
        if evaluation not in second.evaluations:
            continue
        covered = first.covered_by(evaluation)
        missing = len(covered) - len(pair_results(covered, second.covered_by(evaluation)))
        if missing and is_finished:
            return f"B lacks {missing} of A's images; audit both on the same input"
        if missing:
            return f"B is not finished, and lacks figures for {missing} of A's images"
    return None


def _why_attacked_images_are_missing(first: AttackResults, second: AttackResults) -> str | None:
    """Returns how many of A's first images B lacks.

    An attack takes its input in order, so B may be shorter than A as long as it begins alike.
    """
    beginning = first.results[: len(second.results)]
    expected = [result for result in beginning if result.status != "error"]
    missing = len(expected) - len(pair_results(expected, second.results))
    if missing:
        return f"B lacks {missing} of A's images; attack both on the same input"
    return None
