"""Whether two audits, or two attacks, compare like with like.

A is the last release and B the new one. B's figures must mean what A's do, come from an attacker
who is at least as strong, and cover what A's cover. Otherwise B could be worse without showing it.
"""

import os
from collections.abc import Iterator, Sequence
from typing import Any

from prgf_tf.core.threats import saved_threat
from prgf_tf.results.attack.records import AttackResults
from prgf_tf.results.audit.classes import classes_of
from prgf_tf.results.audit.records import BLACK_BOX, AuditResults
from prgf_tf.results.audit.verdict import is_grid
from prgf_tf.results.comparison.pairing import paired
from prgf_tf.results.comparison.regressions import FEWEST_PAIRS
from prgf_tf.results.names import class_name, is_multi_label
from prgf_tf.results.verdict import Condition, need

Settings = dict[str, Any]
Pairs = Sequence[tuple[Any, Any]]  # the results of A and B for each image that is compared

_CLASS_SETTINGS = "target_class", "reject_class", "source_classes"
_AT_ANY_SIZE = "linf", "brightness", "contrast"  # their ε does not depend on the number of pixels
_OF_A_METHOD = (
    *("method", "loss", "step_size", "samples_per_draw", "combine", "fixed_const", "gamma"),
    *("dataprior", "dataprior_size", "without"),
)
_ON_LABELS = "prgf_label", "rays"  # an audit runs these where it gets no scores
_ON_SCORES = "prgf_plus", "prgf_sparse"
_NAMED_CLASSES = 3
_SAME_SIGNATURE = 1e-3  # another machine may round a few values otherwise


def audit_conditions(first: AuditResults, second: AuditResults, pairs: Pairs) -> list[Condition]:
    """Returns what a gate needs before it can trust the differences of two audits."""
    a, b = first.settings, second.settings
    conditions = list(_of_either_kind(first, second, pairs))
    for track in first.tracks:
        kind = track.replace("_", "-")
        has_track = track in second.tracks
        conditions.append(need(f"B has {kind} figures", has_track, f"only A has {kind} figures"))
    if BLACK_BOX in first.tracks and BLACK_BOX in second.tracks:
        conditions.append(Condition("B has A's black-box attacks", _weaker_attacks(a, b)))
        if not is_grid(a):
            conditions += _of_attacker(a, b)
    return [
        *conditions,
        Condition("B has each of A's epsilons", _dropped_epsilons(a, b)),
        Condition("B covers A's images", _dropped_images(first, second)),
    ]


def run_conditions(first: AttackResults, second: AttackResults, pairs: Pairs) -> list[Condition]:
    """Returns what a gate needs before it can trust the differences of two attacks."""
    a, b = first.settings, second.settings
    keys = ["epsilon", *_OF_A_METHOD]
    # Otherwise each has the length of probes that was chosen for its own target.
    if all(a.get(key) == b.get(key) for key in ("traits", "image_shape")):
        keys.append("sigma")
    return [
        *_of_either_kind(first, second, pairs),
        *(_same(key, a.get(key), b.get(key)) for key in keys),
        *_of_attacker(a, b),
        Condition("B covers A's images", _gaps_in_images(first, second)),
    ]


def _of_either_kind(
    first: AuditResults | AttackResults, second: AuditResults | AttackResults, pairs: Pairs
) -> Iterator[Condition]:
    a, b = first.settings, second.settings
    yield need(
        f"at least {FEWEST_PAIRS} images are compared",
        len(pairs) >= FEWEST_PAIRS,
        f"only {len(pairs)} images are compared, and it takes {FEWEST_PAIRS} to show a difference",
    )

    names_a, names_b = _reordered_names(first, second)
    relabelled = [x.image for x, y in pairs if _named(x.label, names_a) != _named(y.label, names_b)]
    failure = None
    if relabelled:
        failure = f"{len(relabelled)} images, such as {relabelled[0]}, have other labels in B"
    yield Condition("A and B have the same labels", failure)

    for key in _CLASS_SETTINGS:
        yield _same(key, _named(a.get(key), names_a), _named(b.get(key), names_b))
    for key in ("norm", "mask", "goal", "own_code", "quantize"):
        yield _same(key, a.get(key), b.get(key))
    yield Condition("A and B have the same changes", _other_changes(a, b))
    yield _same("multi_label", is_multi_label(a), is_multi_label(b))
    if a["norm"] not in _AT_ANY_SIZE:
        yield _same("image_shape", a["image_shape"], b["image_shape"])
    yield Condition("each of A's classes is compared", _dropped_classes(first, pairs))


def _other_changes(first: Settings, second: Settings) -> str | None:
    """Returns how a user's transformation differs between A and B, if it does."""
    a, b = first.get("transformation"), second.get("transformation")
    if not (a and b) or first["image_shape"] != second["image_shape"]:
        return None  # other conditions cover these
    if a["draws"] != b["draws"]:
        return f"draws is {a['draws']} for A and {b['draws']} for B"
    if a["helpers"] != b["helpers"]:
        return f"a module that {first['norm']} uses was edited between A and B"
    for epsilon in sorted(a["points"].keys() & b["points"]):
        gap = abs((a["signatures"][epsilon] or 0) - (b["signatures"][epsilon] or 0))
        if gap > _SAME_SIGNATURE or a["points"][epsilon] != b["points"][epsilon]:
            return f"{first['norm']} makes other changes at {epsilon} for B than for A"
    return None


def _same(key: str, first: Any, second: Any) -> Condition:
    first, second = _as_text(first), _as_text(second)
    failure = f"{key} is {first} for A and {second} for B"
    return need(f"A and B have the same {key}", first == second, failure)


def _as_text(setting: Any) -> str:
    """Returns text that is the same for a saved setting and for one in memory."""
    if setting is None or setting is False:  # an earlier release may lack the setting
        return "not set"
    if setting is True:
        return "set"
    if isinstance(setting, list | tuple):
        return ",".join(map(_as_text, setting)) or "not set"
    return f"{setting:.6g}" if isinstance(setting, float) else str(setting)


def _reordered_names(
    first: AuditResults | AttackResults, second: AuditResults | AttackResults
) -> tuple[list[str], list[str]]:
    """Returns both lists of class names if they differ only in their order, and else none."""
    a, b = (list(side.summary.get("class_names") or ()) for side in (first, second))
    if a != b and sorted(a) == sorted(b):
        return a, b
    return [], []


def _named(classes: Any, names: list[str]) -> Any:
    """Returns a class, or a list of them, by name if there are names."""
    if isinstance(classes, list | tuple):
        return sorted(_named(each, names) for each in classes)
    if names and classes is not None:
        return names[classes]
    return classes


def _dropped_classes(first: AuditResults | AttackResults, pairs: Pairs) -> str | None:
    results: Sequence[Any] = first.readable if isinstance(first, AuditResults) else first.results
    dropped = classes_of(r.label for r in results) - classes_of(a.label for a, _ in pairs)
    names = sorted(str(class_name(first.summary, results, label)) for label in dropped - {None})
    if not names:
        return None
    if len(names) > _NAMED_CLASSES:
        names[_NAMED_CLASSES:] = [f"and {len(names) - _NAMED_CLASSES} more"]
    return f"B has none of A's images of {', '.join(names)}"


def _dropped_epsilons(first: Settings, second: Settings) -> str | None:
    name = saved_threat(first).name_epsilon
    theirs = {name(epsilon) for epsilon in second["epsilons"]}
    dropped = [name(epsilon) for epsilon in first["epsilons"] if name(epsilon) not in theirs]
    return f"only A has figures at {', '.join(dropped)}" if dropped else None


def _dropped_images(first: AuditResults, second: AuditResults) -> str | None:
    """A smaller sample of as large an input is fair. Other gaps could be where B is worse."""
    a, b = first.summary, second.summary
    is_finished, size = b["finished"], b["images_in_input"]
    is_sample = b["images_asked_for"] < size and a["images_in_input"] <= size
    if is_finished and is_sample:
        return None
    for track in (track for track in first.tracks if track in second.tracks):
        covered = first.covered_by(track)
        if missing := len(covered) - len(paired(covered, second.covered_by(track))):
            if is_finished:
                return f"B lacks {missing} of A's images; audit both on the same input"
            return f"B is not finished, and lacks figures for {missing} of A's images"
    return None


def _gaps_in_images(first: AttackResults, second: AttackResults) -> str | None:
    """An attack takes the first images, so B may be a beginning of A."""
    beginning = [each for each in first.results[: len(second.results)] if each.status != "error"]
    if missing := len(beginning) - len(paired(beginning, second.results)):
        return f"B lacks {missing} of A's images; attack both on the same input"
    return None


def _of_attacker(first: Settings, second: Settings) -> Iterator[Condition]:
    """Yields the conditions that B's attacker has what A's had, for attacks by queries."""
    yield need(
        "B's attacker has at least A's queries",
        second["max_queries"] >= first["max_queries"],
        f"max_queries is {first['max_queries']} for A and {second['max_queries']} for B",
    )
    yield need(
        "B's attacker sees what A's saw",
        first.get("labels_only") or not second.get("labels_only"),
        "B's attacker saw labels only, and A's saw scores",
    )
    theirs = {os.path.normpath(name) for name in second["surrogates"]}
    lacking = [name for name in first["surrogates"] if os.path.normpath(name) not in theirs]
    yield need(
        "B's attacker has A's surrogates",
        not lacking,
        f"only A's attacker had the surrogate {', '.join(lacking)}",
    )


def _weaker_attacks(first: Settings, second: Settings) -> str | None:
    if second.get("grid_revision", 1) < first.get("grid_revision", 1):
        return "B's grid was searched by an earlier release, which could skip points"
    ours, theirs = first["attacks"][BLACK_BOX], second["attacks"][BLACK_BOX]
    if any(name in theirs for name in _ON_SCORES) and first.get("labels_only"):
        ours = {name: queries for name, queries in ours.items() if name not in _ON_LABELS}
    if lacking := [name for name in ours if name not in theirs]:
        return f"only A was attacked with {', '.join(lacking)}"
    if second["max_queries"] < first["max_queries"] and not is_grid(first):
        return None  # the condition on the queries says so
    for name, queries in ours.items():
        if theirs[name] < queries:
            return f"{name} had {queries} queries for A and {theirs[name]} for B"
    return None
