"""The options of `scripts/benchmark.py`."""

import os
from dataclasses import dataclass
from pathlib import Path

from prgf_tf.cli.benchmark import BenchmarkOptions
from prgf_tf.core.errors import InputError
from prgf_tf.core.options import INPUTS, RUNNING, option


@dataclass(frozen=True, kw_only=True)
class CaseOptions(BenchmarkOptions):
    """What the cases of the manual need beyond those of `prgf benchmark`."""

    reference_dir: str | None = option(
        None,
        INPUTS,
        "The models and images of docs/reference.md. Else PRGF_REFERENCE_DIR or ../shared.",
    )
    rounds: int = option(
        5, RUNNING, "How often a timing is repeated beside its yardstick.", lowest=1
    )
    seeds: int = option(3, RUNNING, "How many seeds the cases that count queries take.", lowest=1)
    baseline_dir: str | None = option(
        None, INPUTS, "Another checkout, which first_figure and host_time time too."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.baseline and not (self.baseline / "prgf_tf").is_dir():
            raise InputError(f"--baseline_dir: {self.baseline_dir} has no folder prgf_tf")

    @property
    def reference(self) -> Path:
        return Path(self.reference_dir or os.environ.get("PRGF_REFERENCE_DIR") or "../shared")

    @property
    def baseline(self) -> Path | None:
        return Path(self.baseline_dir) if self.baseline_dir else None
