"""Defines `Finding`, the warning that a check gives, and the decorator that makes a check.

A check looks for a reason why a run's figures could mislead, such as a wrong input range. Its
findings are shown to the user, and are stored in the run's summary under the check's name.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

_Arguments = ParamSpec("_Arguments")

# The names of all checks that have been imported so far.
NAMES: list[str] = []


@dataclass(frozen=True)
class Finding:
    """Holds one warning about a run.

    Attributes:
        message: What was found, in words for the user.
        undermines: Whether it makes the run unreliable. A low success rate is then no evidence of
            robustness.
        name: The name of the check that found it, which `check` fills in.
    """

    message: str
    undermines: bool = True
    name: str = ""

    def __str__(self) -> str:
        return f"[{self.name}] {self.message}"

    def as_record(self) -> dict[str, Any]:
        """Returns the finding as a summary stores it."""
        return {"name": self.name, "undermines": self.undermines, "message": self.message}


def note(message: str) -> Finding:
    """Returns a finding that leaves the run reliable."""
    return Finding(message, undermines=False)


def check(function: Callable[_Arguments, Finding | None]) -> Callable[_Arguments, list[Finding]]:
    """Makes a check from a function that returns a finding or None.

    The check returns a list, which is empty or holds that finding under the function's name. Users
    rely on these names, so a decorated function must not be renamed.
    """
    NAMES.append(function.__name__)

    @functools.wraps(function)
    def named_check(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> list[Finding]:
        finding = function(*args, **kwargs)
        if not finding:
            return []
        return [replace(finding, name=function.__name__)]

    return named_check


def summary_keys(findings: list[Finding]) -> dict[str, Any]:
    """Returns the entries in which a run's summary reports its findings."""
    return {
        "reliable": not any(finding.undermines for finding in findings),
        "warnings": [str(finding) for finding in findings],
        "checks": [finding.as_record() for finding in findings],
    }
