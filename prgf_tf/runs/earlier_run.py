"""What a folder says of the run that it holds, finished or not."""

import zipfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import ANSWERS, RESULTS, read_json, read_results

BEGAN_WITH = "began_with"


@dataclass(frozen=True)
class EarlierRun:
    folder: Path
    identity: dict[str, Any]
    totals: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> "EarlierRun":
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
