"""What a folder says of the run that it holds, finished or not."""

import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.core.errors import InputError
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import (
    ANSWERS,
    FORMAT_VERSION,
    PROFILE,
    RESULTS,
    json_object,
    read_json,
    read_results,
)

BEGAN_WITH = "began_with"


class DifferentRun(InputError):
    """The output folder holds results that this run cannot continue."""

    def __init__(self, folder: Path, reason: str) -> None:
        super().__init__(
            f"--output_dir: {folder} holds a different run ({reason}). "
            "Choose another folder, or add --overwrite"
        )
        self.reason = reason


def refuse_earlier_format(folder: Path) -> None:
    """Raises an error if an earlier release wrote the folder, whose attacks were not today's."""
    for path in (folder / RUN_MARKER, folder / PROFILE):
        content = json_object(path.read_bytes()) if path.is_file() else {}
        if content.get("format_version") in range(FORMAT_VERSION):
            raise DifferentRun(
                folder,
                "an earlier release wrote it. It is not resumed, so that no figure mixes the "
                "attacks of two releases, but `prgf report` and `prgf compare` read it",
            )


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    identity: dict[str, Any]
    totals: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "EarlierRun":
        """Reads a run that is to resume. It refuses one of an earlier format."""
        refuse_earlier_format(folder)
        manifest = read_json(folder / RUN_MARKER)
        totals = {key: manifest.get(key, 0) for key in ("total_queries", "seconds")}
        return cls(folder, manifest.get("identity", {}), totals)

    @property
    def began_with(self) -> int | None:
        """Its number of images when `answers` were kept. It may have been extended since."""
        return self.identity.get(BEGAN_WITH, self.identity.get("number_images"))

    @cached_property
    def results(self) -> list[Result]:
        path = self.folder / RESULTS
        return read_results(path) if path.exists() else []

    @cached_property
    def answers(self) -> list[np.ndarray] | None:
        """The scores by which its target and its surrogates are known, if it has kept them."""
        try:
            with np.load(self.folder / ANSWERS) as arrays:
                return list(arrays.values())
        except (OSError, ValueError, EOFError, zipfile.BadZipFile):
            return None
