"""The results of one attack on all images."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.results.result import Result
from prgf_tf.results.summaries import AttackSummary, Interval, SavedSettings


@dataclass(frozen=True, repr=False)
class AttackResults:
    """A result for each image, and their summary. `Run` adds the ways to show and judge them."""

    results: list[Result]
    summary: AttackSummary
    folder: Path | None = None

    def figure(self, key: str) -> tuple[float | None, Interval]:
        """Returns a figure of the summary, such as `mean_queries`, and its interval."""
        summary: Mapping[str, Any] = self.summary
        return summary[key], summary[f"{key}_interval"]

    @property
    def settings(self) -> SavedSettings:
        return self.summary["settings"]
