"""What a check finds, and the name that it goes by."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

_Arguments = ParamSpec("_Arguments")
NAMES: list[str] = []


@dataclass(frozen=True)
class Finding:
    message: str
    undermines: bool = True  # a low success rate is then no evidence of robustness
    name: str = ""

    def __str__(self) -> str:
        return f"[{self.name}] {self.message}"

    def as_record(self) -> dict[str, Any]:
        return {"name": self.name, "undermines": self.undermines, "message": self.message}


def note(message: str) -> Finding:
    """A finding that leaves the run reliable."""
    return Finding(message, undermines=False)


def check(function: Callable[_Arguments, Finding | None]) -> Callable[_Arguments, list[Finding]]:
    """Signs the function's finding with its name. Users rely on it, so it must not change."""
    NAMES.append(function.__name__)

    @functools.wraps(function)
    def signed(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> list[Finding]:
        finding = function(*args, **kwargs)
        return [replace(finding, name=function.__name__)] if finding else []

    return signed


def summary_keys(findings: list[Finding]) -> dict[str, Any]:
    return {
        "reliable": not any(finding.undermines for finding in findings),
        "warnings": [str(finding) for finding in findings],
        "checks": [finding.as_record() for finding in findings],
    }
