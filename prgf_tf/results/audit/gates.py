"""Parses the minimum accuracies that a user asks of an audit, from flags or from Python.

A minimum is written `[THREAT:][EPSILON:]ACCURACY`, and a `Gate` is a set of them. Before it is
judged by `verdict.py`, a gate is *assigned*: each minimum gets the threat that it applies to.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import parse_number
from prgf_tf.core.threat import Threat

# Each is the name of a flag, and of the same argument in Python.
MIN_ROBUST_ACCURACY = "min_robust_accuracy"
MIN_CLASS_ACCURACY = "min_class_accuracy"
MIN_BLACK_BOX_ACCURACY = "min_black_box_accuracy"
MIN_CLEAN_ACCURACY = "min_clean_accuracy"
GATE_FLAGS = (MIN_ROBUST_ACCURACY, MIN_CLASS_ACCURACY, MIN_BLACK_BOX_ACCURACY, MIN_CLEAN_ACCURACY)

AuditedThreats = Sequence[tuple[Threat, Sequence[float]]]  # each threat with its values of ε

# A threat's name begins with a letter or an underscore, and so cannot be mistaken for an ε.
_THREAT_NAME_START = re.compile(r"[^\W\d]")


class MinimumAccuracy(NamedTuple):
    """States one accuracy that an audit must reach. Its fields are keys in a summary's `gate`."""

    flag: str  # one of the `GATE_FLAGS`
    threat: str | None  # None stands for every threat.
    epsilon: float | None  # None stands for the largest ε.
    accuracy: float

    def index_in(self, threat: Threat, epsilons: Sequence[float]) -> int | None:
        """Returns the index of its ε among the `epsilons`, or None if it is not there.

        Two values are the same where the threat prints them alike.
        """
        if self.epsilon is None:
            return len(epsilons) - 1
        names = [threat.name_epsilon(epsilon) for epsilon in epsilons]
        wanted = threat.name_epsilon(self.epsilon)
        return names.index(wanted) if wanted in names else None

    def epsilon_in(self, epsilons: Sequence[float]) -> float:
        """Returns the ε that it names, or else the largest of the rising `epsilons`."""
        return self.epsilon if self.epsilon else epsilons[-1]


@dataclass(frozen=True)
class Gate:
    """Holds the minimum accuracies that must all be reached. A gate without any is false."""

    minimums: tuple[MinimumAccuracy, ...] = ()

    @classmethod
    def of(cls, **given: Any) -> "Gate":
        """Parses the value that is given for each of the `GATE_FLAGS`.

        A value is a number, a mapping from ε to a number, text as on the command line, a list of
        these, or None.
        """
        minimums = []
        for flag in GATE_FLAGS:
            minimums += _parse_flag(flag, given.get(flag))
        return cls(tuple(minimums))

    @classmethod
    def recorded_in(cls, summary: Mapping[str, Any]) -> "Gate":
        """Returns the gate that an audit or a profile was run with."""
        return cls(tuple(MinimumAccuracy(**record) for record in summary.get("gate") or ()))

    def as_record(self) -> list[dict[str, Any]]:
        """Returns the gate as a summary holds it."""
        return [minimum._asdict() for minimum in self.minimums]

    def __bool__(self) -> bool:
        return bool(self.minimums)

    def assigned_to(self, audited: AuditedThreats) -> "Gate":
        """Returns the gate with a copy of each minimum for every threat that it applies to.

        A minimum clean accuracy stays without a threat. Duplicates are dropped.
        """
        assigned = []
        for minimum in self.minimums:
            if minimum.flag == MIN_CLEAN_ACCURACY:
                assigned.append(minimum)
            else:
                threats = _threats_for(minimum, audited)
                assigned += [minimum._replace(threat=threat.name) for threat in threats]
        return Gate(tuple(dict.fromkeys(assigned)))

    def part_for(self, threat: str) -> "Gate":
        """Returns the minimums of an assigned gate that one threat's audit must meet."""
        return Gate(tuple(minimum for minimum in self.minimums if minimum.threat == threat))

    def missing_from(self, threat: Threat, epsilons: Sequence[float]) -> list[MinimumAccuracy]:
        """Returns an assigned gate's minimums for the threat whose ε is not among `epsilons`."""
        minimums = self.part_for(threat.name).minimums
        return [minimum for minimum in minimums if minimum.index_in(threat, epsilons) is None]


def _threats_for(minimum: MinimumAccuracy, audited: AuditedThreats) -> list[Threat]:
    """Returns the threats that a minimum applies to.

    One that names an ε and no threat applies to those that are audited at this ε. If none is, it
    applies to all for which the ε is valid.
    """
    candidates = [
        (threat, epsilons) for threat, epsilons in audited if minimum.threat in (None, threat.name)
    ]
    if not candidates:
        raise InputError(f"--{minimum.flag}: the threat {minimum.threat} is not audited")
    audited_there = [
        threat for threat, epsilons in candidates if minimum.index_in(threat, epsilons) is not None
    ]
    if audited_there or minimum.epsilon is None:
        return audited_there

    accepting = []
    errors = []
    for threat, _ in candidates:
        try:
            threat.check_epsilon(minimum.epsilon, f"--{minimum.flag}: epsilon")
        except InputError as error:
            errors.append(error)
        else:
            accepting.append(threat)
    if not accepting:
        raise errors[0]
    return accepting


def _parse_flag(flag: str, given: Any) -> list[MinimumAccuracy]:
    """Returns the minimums in one flag's value, which may have any form that `Gate.of` takes."""
    if given is None:
        return []
    if isinstance(given, list | tuple) and given:  # An empty list is refused below, as text.
        return [minimum for value in given for minimum in _parse_flag(flag, value)]
    if isinstance(given, Mapping):
        given = ",".join(f"{key}:{value}" for key, value in given.items())
    return [_parse_minimum(flag, text, f"--{flag}={given}") for text in str(given).split(",")]


def _parse_minimum(flag: str, text: str, whole_flag: str) -> MinimumAccuracy:
    """Parses `[THREAT:][EPSILON:]ACCURACY`. Errors quote the `whole_flag` as the user gave it."""
    *prefixes, share = (part.strip() for part in text.split(":"))
    if flag == MIN_CLEAN_ACCURACY and prefixes:
        raise InputError(
            f"{whole_flag}: expected one share such as 0.9, without a threat or epsilon"
        )
    threat = None
    if prefixes and _THREAT_NAME_START.match(prefixes[0]):
        threat = prefixes.pop(0)
    if len(prefixes) > 1:
        raise _syntax_error(flag, whole_flag)
    try:
        epsilon = parse_number(prefixes[0]) if prefixes else None
        accuracy = parse_number(share)
    except ValueError:
        raise _syntax_error(flag, whole_flag) from None
    if not 0 <= accuracy <= 1:
        raise InputError(f"{whole_flag}: expected a share from 0 to 1")
    return MinimumAccuracy(flag, threat, epsilon, accuracy)


def _syntax_error(flag: str, whole_flag: str) -> InputError:
    expected = "a share such as 0.4"
    if flag != MIN_CLEAN_ACCURACY:
        expected += (
            ", or one for each epsilon, such as 1/255:0.6,4/255:0.3. In a profile, a threat may "
            "come first: patch:5:0.4"
        )
    return InputError(f"{whole_flag}: expected {expected}")
