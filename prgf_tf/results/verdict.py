"""Defines a gate's verdict, and the evidence that every gate needs whatever its figures are.

A gate decides whether a release may ship, and its verdict is a list of conditions. Each is met only
where the results show it, so a record that lacks a fact fails the condition that needs it. The gate
of a single attack is here too; those of audits and comparisons build on this module.
"""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import parse_number
from prgf_tf.results.result import AttackResults


class Requirement(NamedTuple):
    """Presents a minimum accuracy that the user has set, for the first table of a report.

    Attributes:
        words: The requirement as a plain sentence.
        epsilon: The ε that it applies to, or None for the clean accuracy.
        found: The measured accuracy as text, which is empty where there is none.
        exceeds_clean_accuracy: Whether it asks for more than the model reaches on clean images, so
            that no robustness could meet it.
    """

    words: str
    epsilon: float | None
    found: str
    exceeds_clean_accuracy: bool = False


class Condition(NamedTuple):
    """States one thing that a pass needs. It is a row of `summary.md` and a test of `junit.xml`.

    Attributes:
        name: What must be true, such as "the checks have run".
        failure: Why it is not met, or None where it is.
        found: What was measured for it, as text.
        is_too_low: Whether it fails because its figure is too low, and not for want of evidence.
        requirement: The user's minimum accuracy that it checks, if it checks one.
    """

    name: str
    failure: str | None
    found: str = ""
    is_too_low: bool = False
    requirement: Requirement | None = None


@dataclass(frozen=True)
class Verdict:
    """Holds the conditions of a gate, grouped by what they are about, such as a threat.

    A group with an empty name is for conditions whose failures already say what they are about.
    """

    conditions: Mapping[str, Sequence[Condition]]

    @property
    def reasons_to_block(self) -> list[str]:
        """Lists the failures, each after the names of its groups unless those are evident."""
        reasons = []
        for failure, groups in self._failures_with_groups():
            names = ", ".join(groups)
            concerns_all = len(groups) == len(self.conditions)
            if not names or concerns_all or failure.startswith(f"{names} "):
                reasons.append(failure)
            else:
                reasons.append(f"{names}: {failure}")
        return reasons

    def _failures_with_groups(self) -> list[tuple[str, list[str]]]:
        """Returns each failure with the groups that have it.

        A failure that several groups share is listed once, unless it is about a measured figure.
        """
        groups_by_key: dict[tuple[str, str], list[str]] = {}
        for group, conditions in self.conditions.items():
            for condition in conditions:
                if not condition.failure:
                    continue
                owner = group if condition.found else ""
                groups = groups_by_key.setdefault((condition.failure, owner), [])
                if group not in groups:
                    groups.append(group)
        return [(failure, groups) for (failure, _), groups in groups_by_key.items()]

    def __str__(self) -> str:
        reasons = self.reasons_to_block
        return f"Gate not passed: {'; '.join(reasons)}." if reasons else "Gate passed."


def require(name: str, is_met: object, failure: str) -> Condition:
    """Returns the condition of that name, which carries the `failure` unless `is_met` is true."""
    return Condition(name, None if is_met else failure)


# The evidence that every gate needs. `summary` and `results` are those of an attack or an audit.


def evidence_conditions(summary: Mapping[str, Any], results: Sequence[Any]) -> list[Condition]:
    """Returns the conditions under which a run's figures count as evidence at all."""
    conditions = [labels_are_known(summary["label_source"])]
    if summary["label_source"] == "predictions":
        conditions.append(_predictions_vary(summary, results))
    unread_files = summary["files_not_read"]
    return [
        *conditions,
        checks_have_run(summary["checked"]),
        require(
            "every image file was read",
            not unread_files,
            f"{unread_files} of the input's files have a format that cannot be read, or are links "
            "that lead nowhere; convert, mend or move them",
        ),
        require(
            "the run was not stopped",
            not summary.get("interrupted"),
            "the run was stopped, or has not ended yet; give its command again",
        ),
        *soundness_conditions(summary, results),
    ]


def soundness_conditions(summary: Mapping[str, Any], results: Sequence[Any]) -> list[Condition]:
    """Returns the conditions that a run should meet even without a gate: no doubt and no error."""
    doubt = "the warnings put the measurement in doubt"
    undermining = dict.fromkeys(check["name"] for check in summary["checks"] if check["undermines"])
    if undermining:
        doubt += f" ({', '.join(undermining)})"

    errors = f"{summary['errors']} of the images ended in an error"
    for result in results:
        # Only an audit's results have the field `error`.
        if result.status in ("error", "unreadable") or getattr(result, "error", None):
            errors += f", such as {result.image}"
            break
    return [
        require("the measurement is reliable", summary["reliable"], doubt),
        require("no image ended in an error", not summary["errors"], errors),
    ]


def labels_are_known(source: str) -> Condition:
    """Returns the condition that the labels were chosen, given a `Dataset.label_source`."""
    return require(
        "the labels are the user's, or predictions were asked for",
        source in ("user", "predictions"),
        "the images have no labels, so every answer of the model counts as right; give labels, "
        "or --labels=predictions to gate only how stable its answers are",
    )


def checks_have_run(is_checked: bool | None) -> Condition:
    """Returns the condition that the checks ran. `is_checked` is None where that is not known."""
    if is_checked is None:
        failure = "the results do not record whether the checks ran; run them again"
    else:
        failure = "the checks were switched off; leave out --nochecks"
    return require("the checks have run", is_checked, failure)


def _predictions_vary(summary: Mapping[str, Any], results: Sequence[Any]) -> Condition:
    """Returns the condition that a model whose predictions are the labels gives several classes.

    A model that predicts one class for everything is perfectly stable, and of no use.
    """
    predictions = {result.label for result in results if result.label is not None}
    return require(
        "the model gives more than one answer",
        max(len(predictions), summary["answers_in_checks"]) > 1,
        "the model gives every image the same class, so its predictions show nothing; give "
        "labels, or images of several classes",
    )


# The gate of a single attack


def parse_highest_rate(given: float | str) -> float:
    """Returns the value of `--fail_above` as a number, and refuses one outside [0, 1]."""
    with contextlib.suppress(ValueError):
        rate = parse_number(str(given))
        if 0 <= rate <= 1:
            return rate
    raise InputError(f"--fail_above={given}: expected a rate from 0 to 1")


def judge_attack(run: AttackResults, highest_rate: float) -> Verdict:
    """Returns the verdict of `prgf attack --fail_above`, which bounds the success rate."""
    success_rate = run.summary["success_rate"]
    if success_rate is None:
        failure = "no image was attacked"
    elif success_rate > highest_rate:
        failure = f"the success rate {success_rate:.4g} is above {highest_rate:g}"
    else:
        failure = None
    rate_condition = Condition(f"the success rate is at most {highest_rate:g}", failure)
    return Verdict({"attack": [rate_condition, *evidence_conditions(run.summary, run.results)]})
