"""What every gate needs before it is passed, and the verdict that all outputs show.

A gate is a list of conditions. Each is met only where the results show it, so a record that lacks
a fact fails the condition that needs it.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import parse_number
from prgf_tf.results.attack.records import AttackResults


class Requirement(NamedTuple):
    """A least accuracy that the user has set, as a report's first table shows it."""

    words: str
    epsilon: float | None  # None for the clean accuracy
    found: str
    exceeds_clean_accuracy: bool = False  # so no robustness could meet it


class Condition(NamedTuple):
    """One thing that a pass needs. It is a row of `summary.md` and a test of `junit.xml`."""

    name: str
    failure: str | None  # why it is not met, or None where it is
    found: str = ""  # what was measured for it
    is_too_low: bool = False  # it fails by its figure, and not for want of evidence
    requirement: Requirement | None = None


@dataclass(frozen=True)
class Verdict:
    """The conditions of a gate, grouped by what they are about, such as a threat.

    A group with an empty name holds conditions whose failures say what they are about.
    """

    conditions: Mapping[str, Sequence[Condition]]

    @property
    def reasons_to_block(self) -> list[str]:
        """The failures, which name their groups. One that is no figure stands only once."""
        groups_by_failure: dict[tuple[str, str], dict[str, None]] = {}
        for group, conditions in self.conditions.items():
            for each in conditions:
                if each.failure:
                    key = each.failure, group if each.found else ""
                    groups_by_failure.setdefault(key, {})[group] = None
        reasons = []
        for (failure, _), groups in groups_by_failure.items():
            names = ", ".join(groups)
            is_clear = len(groups) == len(self.conditions) or failure.startswith(f"{names} ")
            reasons.append(f"{names}: {failure}" if names and not is_clear else failure)
        return reasons

    def __str__(self) -> str:
        reasons = self.reasons_to_block
        return f"Gate not passed: {'; '.join(reasons)}." if reasons else "Gate passed."


def need(name: str, is_met: object, failure: str) -> Condition:
    """Returns the condition of that name, which has the `failure` unless it `is_met`."""
    return Condition(name, None if is_met else failure)


def evidence(summary: Mapping[str, Any], results: Sequence[Any]) -> list[Condition]:
    """Returns what any gate needs of an attack or an audit, whatever its figures are."""
    source = summary["label_source"]
    conditions = [labels_are_known(source)]
    if source == "predictions":
        conditions.append(_tells_images_apart(summary, results))
    unread = summary["files_not_read"]
    return [
        *conditions,
        checks_have_run(summary["checked"]),
        need(
            "every image file was read",
            not unread,
            f"{unread} of the input's files have a format that cannot be read, or are links that "
            "lead nowhere; convert, mend or move them",
        ),
        need(
            "the run was not stopped",
            not summary.get("interrupted"),
            "the run was stopped, or has not ended yet; give its command again",
        ),
        *soundness(summary, results),
    ]


def soundness(summary: Mapping[str, Any], results: Sequence[Any]) -> list[Condition]:
    """Returns the part of the evidence that a run should have even without a gate."""
    names = dict.fromkeys(c["name"] for c in summary["checks"] if c["undermines"])
    doubt = "the warnings put the measurement in doubt"
    if names:
        doubt += f" ({', '.join(names)})"
    errors = f"{summary['errors']} of the images ended in an error"
    for result in results:
        if result.status in ("error", "unreadable") or getattr(result, "error", None):
            errors += f", such as {result.image}"
            break
    return [
        need("the measurement is reliable", summary["reliable"], doubt),
        need("no image ended in an error", not summary["errors"], errors),
    ]


def labels_are_known(source: str) -> Condition:
    """Returns the condition on a `Dataset.label_source`."""
    return need(
        "the labels are the user's, or predictions were asked for",
        source in ("user", "predictions"),
        "the images have no labels, so every answer of the model counts as right; give labels, "
        "or --labels=predictions to gate only how stable its answers are",
    )


def checks_have_run(is_checked: bool | None) -> Condition:
    """Returns the condition on the checks. `is_checked` is None where that is not known."""
    failure = "the checks were switched off; leave out --nochecks"
    if is_checked is None:
        failure = "the results do not record whether the checks ran; run them again"
    return need("the checks have run", is_checked, failure)


def _tells_images_apart(summary: Mapping[str, Any], results: Sequence[Any]) -> Condition:
    """A model with one answer for everything is perfectly stable, and of no use."""
    answers = {result.label for result in results if result.label is not None}
    return need(
        "the model gives more than one answer",
        max(len(answers), summary["answers_in_checks"]) > 1,
        "the model gives every image the same class, so its predictions show nothing; give "
        "labels, or images of several classes",
    )


def parse_highest_rate(given: float | str) -> float:
    """Returns a value of `--fail_above` as a number."""
    with contextlib.suppress(ValueError):
        if 0 <= (rate := parse_number(str(given))) <= 1:
            return rate
    raise InputError(f"--fail_above={given}: expected a rate from 0 to 1")


def judge_attack(run: AttackResults, highest_rate: float) -> Verdict:
    """Returns the verdict of `prgf attack --fail_above`."""
    summary, failure = run.summary, None
    if (success_rate := summary["success_rate"]) is None:
        failure = "no image was attacked"
    elif success_rate > highest_rate:
        failure = f"the success rate {success_rate:.4g} is above {highest_rate:g}"
    rate = Condition(f"the success rate is at most {highest_rate:g}", failure)
    return Verdict({"attack": [rate, *evidence(summary, run.results)]})
