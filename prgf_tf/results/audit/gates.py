"""The least accuracies that a user asks of an audit, from flags or from Python."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from prgf_tf.core.errors import InputError
from prgf_tf.core.options import parse_number
from prgf_tf.core.threat import Threat

ROBUST, CLASS = "min_robust_accuracy", "min_class_accuracy"
BLACK_BOX_ACCURACY, CLEAN = "min_black_box_accuracy", "min_clean_accuracy"
GATE_FLAGS = ROBUST, CLASS, BLACK_BOX_ACCURACY, CLEAN

Ladders = Sequence[tuple[Threat, Sequence[float]]]  # the values of ε of each audited threat


class Minimum(NamedTuple):
    """One least accuracy."""

    flag: str
    threat: str | None  # None for every threat
    epsilon: float | None  # None for the largest
    accuracy: float

    def rung_in(self, threat: Threat, ladder: Sequence[float]) -> int | None:
        """Returns the place of its ε in the ladder, or None if it is not there."""
        if self.epsilon is None:
            return len(ladder) - 1
        names = [threat.name_epsilon(epsilon) for epsilon in ladder]
        wanted = threat.name_epsilon(self.epsilon)
        return names.index(wanted) if wanted in names else None


@dataclass(frozen=True)
class Gate:
    """The least accuracies that must all hold. It is false where none is asked for."""

    minimums: tuple[Minimum, ...] = ()

    @classmethod
    def of(cls, **given: Any) -> "Gate":
        """Reads the value of each of the `GATE_FLAGS`.

        A value is a number, a mapping from ε to a number, text as on the command line, or a list.
        """
        return cls(tuple(each for flag in GATE_FLAGS for each in _parsed(flag, given.get(flag))))

    @classmethod
    def recorded_in(cls, summary: Mapping[str, Any]) -> "Gate":
        """Returns the gate that an audit or a profile was run with."""
        return cls(tuple(Minimum(**each) for each in summary.get("gate") or ()))

    def as_record(self) -> list[dict[str, Any]]:
        return [each._asdict() for each in self.minimums]

    def __bool__(self) -> bool:
        return bool(self.minimums)

    def assigned_to(self, ladders: Ladders) -> "Gate":
        """Returns the same gate with a threat named in each minimum but the clean accuracy."""
        assigned = []
        for minimum in self.minimums:
            if minimum.flag == CLEAN:
                assigned.append(minimum)
            else:
                assigned += [minimum._replace(threat=t.name) for t in _threats_of(minimum, ladders)]
        return Gate(tuple(dict.fromkeys(assigned)))

    def part_for(self, threat: str) -> "Gate":
        """Returns the minimums of an assigned gate that one threat's audit must meet."""
        return Gate(tuple(each for each in self.minimums if each.threat == threat))

    def missing_from(self, threat: Threat, ladder: Sequence[float]) -> list[Minimum]:
        """Returns the minimums of an assigned gate whose ε the threat's ladder lacks."""
        own = self.part_for(threat.name).minimums
        return [each for each in own if each.rung_in(threat, ladder) is None]


def _threats_of(minimum: Minimum, ladders: Ladders) -> list[Threat]:
    """An ε without a threat is for those whose ladder has it, or else for all that allow it."""
    named = [
        (threat, ladder) for threat, ladder in ladders if minimum.threat in (None, threat.name)
    ]
    if not named:
        raise InputError(f"--{minimum.flag}: the threat {minimum.threat} is not audited")
    having = [threat for threat, ladder in named if minimum.rung_in(threat, ladder) is not None]
    if having or minimum.epsilon is None:
        return having
    allowing, refusals = [], []
    for threat, _ in named:
        try:
            threat.check_epsilon(minimum.epsilon, f"--{minimum.flag}: epsilon")
            allowing.append(threat)
        except InputError as error:
            refusals.append(error)
    if not allowing:
        raise refusals[0]
    return allowing


def _parsed(flag: str, given: Any) -> Iterator[Minimum]:
    if isinstance(given, list | tuple) and given:
        for each in given:
            yield from _parsed(flag, each)
        return
    if isinstance(given, Mapping):
        given = ",".join(f"{key}:{value}" for key, value in given.items())
    if given is not None:
        for part in str(given).split(","):
            yield _minimum(flag, part, f"--{flag}={given}")


def _minimum(flag: str, text: str, typed: str) -> Minimum:
    """Reads `[THREAT:][EPSILON:]ACCURACY`. `typed` is the whole flag, for errors."""
    *where, share = (each.strip() for each in text.split(":"))
    if flag == CLEAN and where:
        raise InputError(f"{typed}: expected one share such as 0.9, without a threat or epsilon")
    threat = where.pop(0) if where and re.match(r"[^\W\d]", where[0]) else None
    try:
        if len(where) > 1:
            raise ValueError(text)
        epsilon, accuracy = parse_number(where[0]) if where else None, parse_number(share)
    except ValueError:
        expected = "a share such as 0.4"
        if flag != CLEAN:
            expected += (
                ", or one for each epsilon, such as 1/255:0.6,4/255:0.3. In a profile, a threat "
                "may come first: patch:5:0.4"
            )
        raise InputError(f"{typed}: expected {expected}") from None
    if not 0 <= accuracy <= 1:
        raise InputError(f"{typed}: expected a share from 0 to 1")
    return Minimum(flag, threat, epsilon, accuracy)
