"""Puts together the comparison of two audits, two profiles or two attacks.

Each kind gives a `_Differences`: the figures, the tables that show them, and what a gate needs.
`compare_finished` then judges that. The public `compare` in `results/api.py` calls it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.results.attack.run import Run
from prgf_tf.results.audit.audit import Audit
from prgf_tf.results.audit.description import describe_scope, explain_figures
from prgf_tf.results.audit.profile import Profile
from prgf_tf.results.audit.records import evaluation_name
from prgf_tf.results.audit.verdict import audit_evidence_conditions
from prgf_tf.results.blocks import Table, TextBlocks, optional_paragraphs
from prgf_tf.results.comparison.attacks import (
    attacked_by_both,
    compare_runs,
    differing_settings,
    pairs_without_error,
    run_accuracies,
    successes_within,
)
from prgf_tf.results.comparison.audits import (
    audit_accuracies,
    compare_audits,
    compared_pairs,
    describe_distances,
    difference_rows,
    distance_tests,
)
from prgf_tf.results.comparison.comparability import audit_conditions, run_conditions
from prgf_tf.results.comparison.gate import PairedFigures, loss_conditions, rows_by_class
from prgf_tf.results.comparison.pairing import doubts_about_pairing
from prgf_tf.results.comparison.regressions import permutation_test
from prgf_tf.results.rendering import as_text
from prgf_tf.results.verdict import Condition, Verdict, evidence_conditions

_MOST_CHANGED_IMAGES = 30  # A table lists so many images whose status changed; `--json` has all.
_DIFFERENCE_HEADERS = ("epsilon", "A", "B", "B - A (95% interval)", "")
# Two attacks that differ in one of these settings were given different tasks.
_THREAT_MODEL_SETTINGS = {"norm", "epsilon", "mask", "target_class", "goal"}


class Comparison(dict[str, Any]):
    """Holds the keys of `prgf compare --json` as a dict, and prints as that command's tables."""

    def __init__(self, figures: dict[str, Any], lines: TextBlocks) -> None:
        super().__init__(figures)
        self.lines = lines

    def __repr__(self) -> str:
        return as_text(self.lines)


@dataclass
class _Differences:
    """Holds a comparison that no gate has judged yet.

    Attributes:
        figures: The keys of `prgf compare --json`.
        blocks: The sentences and tables that show them.
        doubts: Warnings that the differences may mislead.
        comparability: The conditions that like is compared with like.
        paired: The figures image by image for the gate's tests, with one entry for each threat.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    blocks: TextBlocks = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    comparability: list[Condition] = field(default_factory=list)
    paired: list[PairedFigures] = field(default_factory=list)


def compare_finished(
    first: Any, second: Any, max_loss: float | None, fail_if_worse: bool
) -> tuple[Comparison, list[str]]:
    """Compares two of `Audit`, `Profile` or `Run`, and judges the second by the gates.

    Returns the comparison, and the warnings that the caller should raise.
    """
    if isinstance(first, Audit):
        differences = _audit_differences(first, second)
    elif isinstance(first, Profile):
        differences = _profile_differences(first, second)
    else:
        differences = _attack_differences(first, second)

    no_worse = loss_conditions(differences.paired, max_loss, fail_if_worse)
    conditions = {"": no_worse + differences.comparability}
    doubts = list(differences.doubts)
    heading = []
    main_figure = "success rate" if isinstance(first, Run) else "accuracy"
    for letter, side in (("A", first), ("B", second)):
        conditions[letter] = _own_conditions(side)
        heading.append(f"{letter}: {side.folder or side.summary['settings']['model']}")
        if not side.summary["reliable"]:
            name = side.folder or letter
            doubts.append(f"{name} has warnings that make its {main_figure} unreliable")

    figures = differences.figures | {"reasons_to_block": Verdict(conditions).reasons_to_block}
    return Comparison(figures, [*heading, *differences.blocks]), doubts


def hardening_regressions(pairs: Sequence[tuple[Audit, Audit]], accepted_loss: float) -> list[str]:
    """Returns what a hardening has made significantly worse, as `--fail_if_worse` would.

    `pairs` has the audits before and after it, for each threat. An accuracy may fall by up to
    `accepted_loss`.
    """
    paired = []
    for before, after in pairs:
        prefix = f"{before.threat.name}: " if len(pairs) > 1 else ""
        differences = _audit_differences(before, after)
        paired += [figures._replace(prefix=prefix) for figures in differences.paired]
    conditions = loss_conditions(
        paired, max_loss=None, fail_if_worse=True, accepted_loss=accepted_loss
    )
    return Verdict({"": conditions}).reasons_to_block


def _own_conditions(side: Audit | Profile | Run) -> list[Condition]:
    """Returns what a gate needs of one side, whatever the other is."""
    if isinstance(side, Run):
        return evidence_conditions(side.summary, side.results)
    audits = side.audits.values() if isinstance(side, Profile) else [side]
    return [condition for audit in audits for condition in audit_evidence_conditions(audit)]


def _settings_table(figures: dict[str, Any]) -> TextBlocks:
    """Returns the table of the settings that differ, or nothing if none does."""
    rows = [(key, *values) for key, values in figures["settings_that_differ"].items()]
    return [Table(["setting", "A", "B"], rows)] if rows else []


# Audits


def _audit_differences(first: Audit, second: Audit, show_settings: bool = True) -> _Differences:
    figures = compare_audits(first, second)
    pairs = compared_pairs(first, second, figures)

    blocks = _describe_audit_differences(first, figures)
    if show_settings:
        blocks += _settings_table(figures)
    doubts = doubts_about_pairing(first.readable, second.readable)
    if first.evaluations != second.evaluations:
        shared = evaluation_name(figures["attacks_compared"][0])
        doubts.append(
            f"only one audit has both attackers, so the {shared} figures alone are compared"
        )
    paired = PairedFigures(
        accuracies=audit_accuracies(pairs, figures, first.threat),
        classes=rows_by_class(first.summary, [a for a, _ in pairs]),
        other_tests=distance_tests(pairs, figures),
    )
    return _Differences(figures, blocks, doubts, audit_conditions(first, second, pairs), [paired])


def _describe_audit_differences(first: Audit, figures: dict[str, Any]) -> TextBlocks:
    """Returns the tables of the accuracies at each ε, and sentences on the smallest ε."""
    threat = first.threat
    blocks: TextBlocks = [
        *optional_paragraphs(describe_scope(first)),
        f"{figures['accuracy_name'].capitalize()} on the {figures['images_compared']} images of "
        f"both; {figures['images_left_out']} are left out.",
        Table(_DIFFERENCE_HEADERS, difference_rows(figures, threat)),
    ]
    if "accuracy" in figures["curve"][0]:
        _clean_row, *rows = difference_rows(figures, threat, "accuracy")
        blocks += [
            "Accuracy on the same images.",
            Table(_DIFFERENCE_HEADERS, rows),
            explain_figures([first]),
        ]
    return [*blocks, *optional_paragraphs(describe_distances(figures, threat))]


# Profiles


def _profile_differences(first: Profile, second: Profile) -> _Differences:
    """Compares the profiles threat by threat, and names the threat in every message."""
    compared, not_compared = _compare_each_threat(first, second)
    if not compared:
        reasons = "; ".join(f"{threat}: {reason}" for threat, reason in not_compared.items())
        raise InputError(f"the profiles have no threat that can be compared ({reasons})")

    settings = differing_settings(first.summary["settings"], second.summary["settings"])
    merged = _Differences(
        figures={
            "threats": {threat: own.figures for threat, own in compared.items()},
            "not_compared": not_compared,
            "settings_that_differ": settings,
        }
    )
    for threat, own in compared.items():
        prefix = f"{threat}: "
        merged.blocks += [f"Threat {threat}:", *own.blocks]
        merged.doubts += [prefix + doubt for doubt in own.doubts]
        merged.paired += [figures._replace(prefix=prefix) for figures in own.paired]
        for condition in own.comparability:
            failure = prefix + condition.failure if condition.failure else None
            merged.comparability.append(Condition(prefix + condition.name, failure))
    merged.comparability += _threat_conditions(first, second, set(compared))

    for threat, reason in not_compared.items():
        merged.blocks.append(f"Not compared: {threat} ({reason}).")
    merged.blocks += _settings_table(merged.figures)
    return merged


def _compare_each_threat(
    first: Profile, second: Profile
) -> tuple[dict[str, _Differences], dict[str, str]]:
    """Returns the differences for each threat that can be compared, and the reason for the rest."""
    compared = {}
    not_compared = {}
    for threat in first.audits | second.audits:
        if threat not in second.audits:
            not_compared[threat] = "only A has it"
        elif threat not in first.audits:
            not_compared[threat] = "only B has it"
        else:
            try:
                compared[threat] = _audit_differences(
                    first.audits[threat], second.audits[threat], show_settings=False
                )
            except InputError as error:
                not_compared[threat] = str(error)
    return compared, not_compared


def _threat_conditions(first: Profile, second: Profile, compared: set[str]) -> list[Condition]:
    """Returns the conditions that all of A's threats are compared, and B has left none out."""
    not_measured = second.summary["not_measured"]
    conditions = []
    for threat in dict.fromkeys([*first.audits, *not_measured]):
        if threat in not_measured:
            failure = f"{threat} was not measured for B"
        elif threat not in compared:
            failure = f"{threat} is not compared"
        else:
            failure = None
        conditions.append(Condition(f"{threat} is compared", failure))
    return conditions


# Attacks


def _attack_differences(first: Run, second: Run) -> _Differences:
    figures = compare_runs(first, second)
    pairs = pairs_without_error(first, second)

    doubts = doubts_about_pairing(first.results, second.results)
    if _THREAT_MODEL_SETTINGS & set(figures["settings_that_differ"]):
        doubts.append("the runs have different threat models")

    rates = figures["success_rate"]
    description = f"the success rate rose from {rates['first']:.1%} to {rates['second']:.1%}"
    # The test takes higher to be better, so it gets the attack's failures.
    failures = ~successes_within(attacked_by_both(first, second), figures["budget"])
    paired = PairedFigures(
        accuracies=run_accuracies(first, second, figures["budget"]),
        classes=rows_by_class(first.summary, [a for a, _ in pairs]),
        other_tests=[permutation_test(description, failures)],
    )
    blocks = _describe_attack_differences(figures, len(pairs))
    return _Differences(figures, blocks, doubts, run_conditions(first, second, pairs), [paired])


def _describe_attack_differences(figures: dict[str, Any], image_count: int) -> TextBlocks:
    """Returns the tables of the figures, of the settings and of the images that changed.

    `image_count` is the number of images that the accuracies are over.
    """

    def row(title: str, key: str, is_share: bool = True) -> list[str]:
        figure = figures[key]
        scale = 100 if is_share else 1
        unit = "%" if is_share else ""
        interval = "none"
        if figure["interval"]:
            interval = " to ".join(f"{scale * end:+.1f}" for end in figure["interval"])
        return [
            title,
            f"{scale * figure['first']:.1f}{unit}",
            f"{scale * figure['second']:.1f}{unit}",
            f"{scale * figure['difference']:+.1f}",
            interval,
        ]

    rows = [
        row("success rate", "success_rate"),
        row(f"mean queries, a failure counting {figures['budget']}", "cost", is_share=False),
        row(f"clean accuracy, of {image_count} images", "clean_accuracy"),
        row(f"{figures['accuracy_name']}, of {image_count} images", "robust_accuracy"),
    ]
    blocks: TextBlocks = [
        f"Both attacked {figures['images_compared']} images; {figures['images_left_out']} are left "
        "out.",
        Table(["", "A", "B", "B - A", "95% interval"], rows),
        *_settings_table(figures),
    ]
    changed = figures["changed"]
    if changed:
        statuses = [(each["image"], *each["status"]) for each in changed[:_MOST_CHANGED_IMAGES]]
        blocks.append(f"{len(changed)} images changed status (--json lists all):")
        blocks.append(Table(["image", "A", "B"], statuses))
    return blocks
