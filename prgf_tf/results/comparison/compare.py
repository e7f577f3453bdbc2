"""`compare` and `report`, for finished runs and audits. Neither imports TensorFlow."""

import os
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError, InputWarning
from prgf_tf.core.files import refuse_foreign_file, write_atomically, writing_to
from prgf_tf.core.threats import saved_threat
from prgf_tf.results.attack.report import render_report
from prgf_tf.results.attack.run import Run, read_run
from prgf_tf.results.audit.audit import Audit, holds_audit, read_audit
from prgf_tf.results.audit.description import describe_figures, describe_scope
from prgf_tf.results.audit.profile import Profile, holds_profile, read_profile
from prgf_tf.results.audit.profile_report import render_profile
from prgf_tf.results.audit.report import render_audits
from prgf_tf.results.audit.verdict import audit_evidence
from prgf_tf.results.blocks import Lines, Table
from prgf_tf.results.comparison.attacks import (
    attacked_by_both,
    compare_runs,
    differing_settings,
    judged_by_both,
    run_accuracies,
    successes,
)
from prgf_tf.results.comparison.audits import (
    audit_accuracies,
    compare_audits,
    compared_pairs,
    describe_distances,
    difference_rows,
    distance_regressions,
)
from prgf_tf.results.comparison.comparability import audit_conditions, run_conditions
from prgf_tf.results.comparison.gate import (
    PairedFigures,
    loss_conditions,
    parse_max_loss,
    rows_by_class,
)
from prgf_tf.results.comparison.pairing import doubts_about_pairing
from prgf_tf.results.comparison.regressions import of_rates
from prgf_tf.results.saved_files import REPORT, is_report
from prgf_tf.results.text import as_text
from prgf_tf.results.verdict import Condition, Verdict, evidence

Finished = Audit | Profile | Run | str | os.PathLike[str]
_MOST_ROWS = 30
_DIFFERENCES = "epsilon", "A", "B", "B - A (95% interval)", ""
_THREAT_MODEL = {"norm", "epsilon", "mask", "target_class", "goal"}


class Comparison(dict[str, Any]):
    """The keys of `prgf compare --json`. It prints as that command's tables."""

    def __init__(self, figures: dict[str, Any], lines: Lines) -> None:
        super().__init__(figures)
        self.lines = lines

    def __repr__(self) -> str:
        return as_text(self.lines)


class _Compared(NamedTuple):
    figures: dict[str, Any]
    lines: Lines
    doubts: list[str]
    conditions: list[Condition]  # that like is compared with like
    paired: list[PairedFigures]  # one for each threat


def compare(
    first: Finished, second: Finished, *, max_loss: float | None = None, fail_if_worse: bool = False
) -> Comparison:
    """Compares two audits, profiles or attacks, image by image. Each may be given by its folder.

    Differences are the second less the first. What casts doubt on them is raised as a warning.
    `reasons_to_block` is empty where `--fail_if_worse` would pass. With `max_loss`, such as 0.02,
    it is that of `--max_loss` instead, or of both gates with `fail_if_worse=True`.
    """
    if max_loss is not None:
        max_loss = parse_max_loss(max_loss)
    a, b = _opened([first, second])
    of_kind: dict[type, Any] = {Audit: _of_audits, Profile: _of_profiles, Run: _of_runs}
    figures, lines, doubts, comparable, paired = of_kind[type(a)](a, b)
    conditions = loss_conditions(paired, max_loss, fail_if_worse or max_loss is None) + comparable
    figure = "success rate" if isinstance(a, Run) else "accuracy"
    needed = {"": conditions}
    for name, each in (("A", a), ("B", b)):
        needed[name] = _own_evidence(each)
        if not each.summary["reliable"]:
            doubts.append(f"{each.folder or name} has warnings that make its {figure} unreliable")
    figures["reasons_to_block"] = Verdict(needed).reasons_to_block
    for doubt in doubts:
        warnings.warn(doubt, InputWarning, stacklevel=2)
    names = [
        f"{n}: {each.folder or each.summary['settings']['model']}"
        for n, each in zip("AB", (a, b), strict=True)
    ]
    return Comparison(figures, [*names, *lines])


def regressions(pairs: Sequence[tuple[Audit, Audit]], price: float) -> list[str]:
    """Returns why `--fail_if_worse` finds the second of each pair worse, beyond a `price`."""
    paired = []
    for first, second in pairs:
        prefix = f"{first.threat.name}: " if len(pairs) > 1 else ""
        paired += [each._replace(prefix=prefix) for each in _of_audits(first, second).paired]
    return Verdict({"": loss_conditions(paired, None, True, price)}).reasons_to_block


def _own_evidence(side: Audit | Profile | Run) -> list[Condition]:
    """Returns what a gate needs of one side, whatever the other is."""
    if isinstance(side, Run):
        return evidence(side.summary, side.results)
    audits = side.audits.values() if isinstance(side, Profile) else [side]
    return [condition for audit in audits for condition in audit_evidence(audit)]


def report(*finished: Finished, output: str | os.PathLike[str] | None = None) -> Path:
    """Writes one HTML page for audits, or for attacks, with a curve for each, and returns its path.

    A profile has a page to itself. Each may be given by its folder. The page is `output`, or else
    `report.html` in a single one's folder, or else in the working folder.
    """
    if not finished:
        raise InputError("name at least one output folder: prgf report RUN...")
    opened = _opened(finished)
    page = Path(
        output or (opened[0].folder if len(opened) == 1 and opened[0].folder else Path()) / REPORT
    )
    if isinstance(first := opened[0], Audit):
        text = render_audits(opened)
    elif isinstance(first, Run):
        text = render_report(opened)
    elif len(opened) == 1:
        is_beside = first.folder is not None and page.resolve().parent == first.folder.resolve()
        text = render_profile(first, has_links=is_beside)
    else:
        raise InputError("a page shows one profile; `prgf compare` takes two")
    refuse_foreign_file(page, "--output", is_report)
    with writing_to(page):
        write_atomically(page, text)
    return page


def _opened(given: Sequence[Finished]) -> list[Any]:
    kinds = {_kind_of(each): getattr(each, "folder", each) or "one" for each in given}
    if len(kinds) > 1:
        (kind, holder), (_, other), *_ = sorted(kinds.items(), key=lambda pair: pair[0] is Run)
        raise InputError(
            f"{holder} holds {'an audit' if kind is Audit else 'a profile'} and {other} does not; "
            "name profiles alone, audits alone, or attacks alone"
        )
    read: Any = {Audit: read_audit, Profile: read_profile, Run: read_run}[next(iter(kinds))]
    opened = [read(Path(each)) if isinstance(each, str | os.PathLike) else each for each in given]
    threats = {each.summary["settings"].get("norm") for each in opened}
    if threats >= {"spatial", "spatial_black"}:
        raise InputError(
            "spatial continues an image's edge, and spatial_black fills with black, as spatial did "
            "in earlier releases. They cannot be compared; run both with the same --threat"
        )
    if Audit in kinds and len(threats) > 1:
        raise InputError("the audits are in different norms, so their epsilons cannot be compared")
    return opened


def _kind_of(given: Finished) -> type:
    if isinstance(given, Audit | Profile | Run):
        return type(given)
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"a {type(given).__name__} is no audit, run or output folder")
    return Audit if holds_audit(Path(given)) else Profile if holds_profile(Path(given)) else Run


def _of_profiles(first: Profile, second: Profile) -> _Compared:
    """Compares them threat by threat, as their audits."""
    compared, left_out, doubts, conditions, paired = {}, {}, [], [], []
    lines: Lines = []
    for name in first.audits | second.audits:
        try:
            if name not in first.audits.keys() & second.audits:
                raise InputError(f"only {'A' if name in first.audits else 'B'} has it")
            own = _of_audits(first.audits[name], second.audits[name], False)
        except InputError as error:
            left_out[name] = str(error)
            continue
        compared[name] = own.figures
        lines += [f"Threat {name}:", *own.lines]
        doubts += [f"{name}: {doubt}" for doubt in own.doubts]
        paired += [each._replace(prefix=f"{name}: ") for each in own.paired]
        for each in own.conditions:
            failure = f"{name}: {each.failure}" if each.failure else None
            conditions.append(Condition(f"{name}: {each.name}", failure))
    for name in first.audits | second.summary["not_measured"]:
        failure = None
        if name in second.summary["not_measured"]:
            failure = f"{name} was not measured for B"
        elif name not in compared:
            failure = f"{name} is not compared"
        conditions.append(Condition(f"{name} is compared", failure))
    if not compared:
        reasons = "; ".join(f"{name}: {why}" for name, why in left_out.items())
        raise InputError(f"the profiles have no threat that can be compared ({reasons})")
    lines += [f"Not compared: {name} ({why})." for name, why in left_out.items()]
    settings = differing_settings(first.summary["settings"], second.summary["settings"])
    figures = {"threats": compared, "not_compared": left_out, "settings_that_differ": settings}
    return _Compared(figures, [*lines, *_settings(figures)], doubts, conditions, paired)


def _of_audits(first: Audit, second: Audit, has_settings: bool = True) -> _Compared:
    figures, threat = compare_audits(first, second), saved_threat(first.summary["settings"])
    doubts = list(doubts_about_pairing(first.readable, second.readable))
    if first.tracks != second.tracks:
        kind = figures["attacks_compared"][0].replace("_", "-")
        doubts.append(
            f"only one audit has figures for both tracks, so the {kind} ones alone are compared"
        )
    shared, left_out = figures["images_compared"], figures["images_left_out"]
    plain: Lines = []
    if "accuracy" in figures["curve"][0]:
        rows = difference_rows(figures, threat, "accuracy")[1:]
        plain = [
            "Accuracy on the same images.",
            Table(_DIFFERENCES, rows),
            describe_figures([first]),
        ]
    lines: Lines = [
        *filter(None, [describe_scope(first)]),
        f"{figures['accuracy_name'].capitalize()} on the {shared} images of both; "
        f"{left_out} are left out.",
        Table(_DIFFERENCES, difference_rows(figures, threat)),
        *plain,
        *filter(None, [describe_distances(figures, threat)]),
        *(_settings(figures) if has_settings else ()),
    ]
    pairs = compared_pairs(first, second, figures)
    paired = PairedFigures(
        audit_accuracies(pairs, figures, threat),
        rows_by_class(first.summary, [a for a, _ in pairs]),
        distance_regressions(pairs, figures),
    )
    return _Compared(figures, lines, doubts, audit_conditions(first, second, pairs), [paired])


def _of_runs(first: Run, second: Run) -> _Compared:
    figures, pairs = compare_runs(first, second), judged_by_both(first, second)
    doubts = list(doubts_about_pairing(first.results, second.results))
    if _THREAT_MODEL & set(figures["settings_that_differ"]):
        doubts.append("the runs have different threat models")

    def row(title: str, key: str, scale: int, unit: str) -> list[str]:
        return [
            title,
            *(f"{scale * figures[key][side]:.1f}{unit}" for side in ("first", "second")),
            f"{scale * figures[key]['difference']:+.1f}",
            " to ".join(f"{scale * end:+.1f}" for end in figures[key]["interval"] or ()) or "none",
        ]

    rows = [
        row("success rate", "success_rate", 100, "%"),
        row(f"mean queries, a failure counting {figures['budget']}", "cost", 1, ""),
        row(f"clean accuracy, of {len(pairs)} images", "clean_accuracy", 100, "%"),
        row(f"{figures['accuracy_name']}, of {len(pairs)} images", "robust_accuracy", 100, "%"),
    ]
    lines: Lines = [
        "Both attacked {images_compared} images; {images_left_out} are left out.".format(**figures),
        Table(["", "A", "B", "B - A", "95% interval"], rows),
        *_settings(figures),
    ]
    if changed := figures["changed"]:
        lines.append(f"{len(changed)} images changed status (--json lists all):")
        lines.append(
            Table(["image", "A", "B"], [(c["image"], *c["status"]) for c in changed[:_MOST_ROWS]])
        )
    rise = "the success rate rose from {first:.1%} to {second:.1%}".format(
        **figures["success_rate"]
    )
    withstood = ~successes(attacked_by_both(first, second), figures["budget"])
    paired = PairedFigures(
        run_accuracies(first, second, figures["budget"]),
        rows_by_class(first.summary, [a for a, _ in pairs]),
        [of_rates(rise, withstood)],
    )
    return _Compared(figures, lines, doubts, run_conditions(first, second, pairs), [paired])


def _settings(figures: dict[str, Any]) -> Iterator[Table]:
    if differences := figures["settings_that_differ"]:
        yield Table(["setting", "A", "B"], [(key, *pair) for key, pair in differences.items()])
