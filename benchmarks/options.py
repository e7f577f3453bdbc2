"""Defines the options of `scripts/benchmark.py`.

They are apart from the cases, so that the flags can be parsed before TensorFlow is imported.
"""

import os
from dataclasses import dataclass
from pathlib import Path

from prgf_tf.cli.benchmark import BenchmarkOptions
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import INPUTS, RUNNING, option


@dataclass(frozen=True, kw_only=True)
class CaseOptions(BenchmarkOptions):
    """Adds what the project's own cases need to the options of `prgf benchmark`."""

    reference_dir: str | None = option(
        None,
        INPUTS,
        "The folder with the models and images of docs/reference.md. By default it is "
        "PRGF_REFERENCE_DIR, or else ../shared.",
    )
    rounds: int = option(
        5, RUNNING, "How often a timing is repeated, in the cases that repeat theirs.", lowest=1
    )
    seeds: int = option(3, RUNNING, "How many seeds the cases that count queries take.", lowest=1)
    baseline_dir: str | None = option(
        None, INPUTS, "Another checkout, which the cases first_figure and host_time also time."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline and not (self.baseline / "prgf_tf").is_dir():
            raise InputError(f"--baseline_dir: {self.baseline_dir} has no folder prgf_tf")

    @property
    def reference(self) -> Path:
        """The folder with the models and images, by the flag, the environment or the default."""
        return Path(self.reference_dir or os.environ.get("PRGF_REFERENCE_DIR") or "../shared")

    @property
    def baseline(self) -> Path | None:
        """The checkout to compare this one with, if there is one."""
        return Path(self.baseline_dir) if self.baseline_dir else None
