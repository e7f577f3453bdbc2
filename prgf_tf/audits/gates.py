"""The least accuracies that a release must have, and whether an audit shows them."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.threat import Threat
from prgf_tf.core.threats import saved_threat
from prgf_tf.core.values import parse_number

_ROBUST, _CLASS = "min_robust_accuracy", "min_class_accuracy"
_NAMED_CLASSES = 3
_LAST_BITS = 1e-12


class Condition(NamedTuple):
    """One line of a job summary, and one test of `junit.xml`."""

    name: str
    failure: str | None
    found: str = ""


class _Least(NamedTuple):
    flag: str
    threat: str | None  # None for every one
    epsilon: float | None  # None for the largest
    accuracy: float

    def rung_in(self, threat: Threat, ladder: Sequence[float]) -> int | None:
        if self.threat not in (None, threat.name):
            return None
        names = [threat.name_epsilon(epsilon) for epsilon in ladder]
        wanted = names[-1] if self.epsilon is None else threat.name_epsilon(self.epsilon)
        return names.index(wanted) if wanted in names else None


@dataclass(frozen=True)
class Gate:
    """It is false where nothing is asked for."""

    least: tuple[_Least, ...] = ()

    @classmethod
    def of(cls, min_robust_accuracy: Any = None, min_class_accuracy: Any = None) -> "Gate":
        """Each is a number, a mapping from ε to a number, or text as on the command line."""
        return cls((*_parsed(_ROBUST, min_robust_accuracy), *_parsed(_CLASS, min_class_accuracy)))

    def __bool__(self) -> bool:
        return bool(self.least)

    def require_rungs(self, ladders: Sequence[tuple[Threat, Sequence[float]]]) -> None:
        """A value that applies to no figure would always pass."""
        for least in self.least:
            if any(least.rung_in(*each) is not None for each in ladders):
                continue
            if not (own := [each for each in ladders if least.threat in (None, each[0].name)]):
                raise InputError(f"--{least.flag}: the threat {least.threat} is not audited")
            rungs = "; ".join(f"{t.name}: {', '.join(map(t.name_epsilon, e))}" for t, e in own)
            raise InputError(
                f"--{least.flag}: {own[0][0].name_epsilon(least.epsilon or 0)} is not on the "
                f"ladder ({rungs}). Take one of those, or set the ladder with --epsilons"
            )

    def conditions(self, summary: dict[str, Any]) -> list[Condition]:
        threat, ladder = saved_threat(summary["settings"]), summary["settings"]["epsilons"]
        conditions = []
        for least in self.least:
            if (rung := least.rung_in(threat, ladder)) is not None:
                judge = _of_all_images if least.flag == _ROBUST else _of_weakest_class
                conditions.append(judge(summary, least, rung, threat.name_epsilon(ladder[rung])))
        doubt = None
        if _is_cut_short(summary) and not summary["images"]:
            doubt = "no image is covered yet"
        elif not summary["reliable"]:
            doubt = "the warnings mean that the attacks may have failed for other reasons"
        return [*conditions, Condition("the audit is reliable", doubt)]


def failures(conditions: Sequence[Condition]) -> list[str]:
    return [each.failure for each in conditions if each.failure]


def _parsed(flag: str, given: Any) -> Iterator[_Least]:
    if isinstance(given, Mapping):
        given = ",".join(f"{key}:{value}" for key, value in given.items())
    for part in [] if given is None else str(given).split(","):
        *where, accuracy = (each.strip() for each in part.split(":"))
        threat = where.pop(0) if where and re.match(r"[^\W\d]", where[0]) else None
        try:
            (epsilon,), least = (
                map(parse_number, where) if where else [None],
                parse_number(accuracy),
            )
        except ValueError:
            raise InputError(
                f"--{flag}={given}: expected a share such as 0.4, or one for each epsilon, such as "
                "1/255:0.6,4/255:0.3. In a profile, a threat may come first: patch:5:0.4"
            ) from None
        if not 0 <= least <= 1:
            raise InputError(f"--{flag}={given}: expected a share from 0 to 1")
        yield _Least(flag, threat, epsilon, least)


def _is_cut_short(summary: dict[str, Any]) -> bool:
    return summary["images"] + summary.get("unreadable", 0) < summary.get("images_asked_for", 0)


def _shortfall(summary: dict[str, Any], rung: dict[str, Any], least: float, at: str) -> str | None:
    """On fewer images than were asked for, the interval's lower end counts."""
    if (accuracy := rung["robust_accuracy"]) < least - _LAST_BITS:
        return f"robust accuracy {accuracy:.4g} at {at} is below {least:g}"
    if _is_cut_short(summary) and (low := rung["robust_accuracy_interval"][0]) < least:
        return (
            f"only {summary['images']} of {summary['images_asked_for']} images are covered, and "
            f"the lower end of their interval at {at}, {low:.4g}, is below {least:g}"
        )
    return None


def _of_all_images(summary: dict[str, Any], least: _Least, rung: int, epsilon: str) -> Condition:
    figures, at = summary["curve"][rung], epsilon if least.epsilon else "the largest epsilon"
    name = f"robust accuracy at {epsilon} is at least {least.accuracy:g}"
    if (accuracy := figures["robust_accuracy"]) is None:
        return Condition(name, "there is no figure")
    return Condition(name, _shortfall(summary, figures, least.accuracy, at), f"{accuracy:.4g}")


def _of_weakest_class(summary: dict[str, Any], least: _Least, rung: int, epsilon: str) -> Condition:
    name = f"each class's robust accuracy at {epsilon} is at least {least.accuracy:g}"
    classes = sorted(summary.get("by_class", ()), key=lambda c: c["curve"][rung]["robust_accuracy"])
    if not classes:
        return Condition(name, "there is no figure")
    reasons = [
        f"for {each['name']}, with {each['images']} of the images, {why}"
        for each in classes
        if (why := _shortfall(summary, each["curve"][rung], least.accuracy, epsilon))
    ]
    if (more := len(reasons) - _NAMED_CLASSES) > 0:
        reasons[_NAMED_CLASSES:] = [f"{more} more of the classes fall short"]
    if least.accuracy and (missing := summary.get("classes_in_input", 0) - len(classes)) > 0:
        reasons.append(f"the audit has no image of {missing} of the input's classes")
    weakest = f"{classes[0]['curve'][rung]['robust_accuracy']:.4g}, for {classes[0]['name']}"
    return Condition(name, "; ".join(reasons) or None, weakest)
