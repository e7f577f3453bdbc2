"""Connects a running cell to its outcomes file.

The recorder offers the results that are kept already, so that their images are not attacked again,
and saves new ones as they come. It only reuses results that the same job would give again.
"""

import contextlib
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.engine.job import Job
from prgf_tf.engine.run_record import describe_differences, with_recorded_probes
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.results.saved_files import FORMAT_VERSION
from prgf_tf.workflows.paper.outcomes import CellOutcomes, OutcomesLocation, outcomes_files

# These keys of a job's identity are not among its settings, so a file adds them to those.
_EXTRA_IDENTITY_KEYS = ("method_revision", "model_weights", "surrogate_weights")
# These keys describe the whole set of images, which may grow or shrink between runs. They are
# ignored, and the images are compared one by one instead.
_IMAGE_SET_KEYS = ("number_images", "images", "labels", "fitting_images")
# Each save rewrites the whole file, so there is at most one in this many seconds.
_SECONDS_BETWEEN_SAVES = 30.0


class OutcomeRecorder:
    """Keeps one job's results in its outcomes file.

    Use it as a context manager: on leaving, it saves what is unsaved, also after an interruption.

    Args:
        location: Where the file is, or is to be.
        job: The cell's attack.
        overwrite: Whether to ignore all kept results, and replace the file.

    Raises:
        InputError: If the file is damaged, or holds a different run and `overwrite` is False.
    """

    def __init__(self, location: OutcomesLocation, job: Job, overwrite: bool) -> None:
        self._path = location.path
        self._job = job
        self._entries = {entry.name: entry for entry in job.dataset.entries}
        self._digests: dict[str, str | None] = {}  # by image, computed when first needed
        self._outcomes = _empty_outcomes(location, job)

        # A file keeps no scores, so it cannot tell that a server or a function is still the same.
        models = (job.target, *job.surrogates)
        may_reuse = not overwrite and all(model.network.hashes_weights for model in models)
        if self._path.exists():
            kept = CellOutcomes.read(self._path)
            if not overwrite:
                self._require_same_run(kept)
            if may_reuse:
                self._outcomes = kept
        self._results = {result.image: result for result in self._outcomes.results}
        if may_reuse:
            # Another table may have the same cell.
            for path in outcomes_files(location.folder):
                if path != self._path:
                    self._reuse_results_from(path)

        self._has_unsaved_changes = False
        self._next_save_time = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_unsaved_changes:
            self._save()

    @property
    def known(self) -> list[Result]:
        """The results so far for the job's images. One that ended in an error gets another try."""
        return [
            result
            for result in self._results.values()
            if result.image in self._entries and result.status != "error"
        ]

    def add(self, results: list[Result]) -> None:
        """Records new results, and saves the file if that is due."""
        for result in results:
            self._results[result.image] = result
            self._has_unsaved_changes = True
        if self._has_unsaved_changes and time.monotonic() > self._next_save_time:
            self._save()

    def finish(self, run: Run, command: str | None) -> None:
        """Makes `run` the file's finished run, unless the file has a larger one already."""
        image_count = len(run.results)
        if image_count < self._outcomes.finished:
            return
        self._outcomes = replace(
            self._outcomes,
            command=command,
            finished=image_count,
            settings=self._outcomes.settings | {"number_images": image_count},
            warnings=run.summary["warnings"],
            versions=run.summary["versions"],
        )
        self._has_unsaved_changes = True

    def _save(self) -> None:
        # The job's images come first and in order, so that a finished run is the start of the file.
        names = dict.fromkeys([*self._entries, *self._results])
        results = [self._results[name] for name in names if name in self._results]
        replace(self._outcomes, results=results).write(self._path)
        self._has_unsaved_changes = False
        self._next_save_time = time.monotonic() + _SECONDS_BETWEEN_SAVES

    def _require_same_run(self, kept: CellOutcomes) -> None:
        if reason := self._why_different(kept):
            raise InputError(
                f"--outcomes: {self._path} holds a different run ({reason}). "
                "Choose another folder, or add --overwrite"
            )

    def _reuse_results_from(self, path: Path) -> None:
        """Takes the results that this job lacks from another file, if that holds the same run."""
        with contextlib.suppress(InputError):  # another cell's damaged file must not stop this one
            other = CellOutcomes.read(path)
            if self._why_different(other):
                return
            shared = {
                result.image: result for result in other.results if result.image in self._entries
            }
            self._results = shared | self._results

    def _why_different(self, kept: CellOutcomes) -> str | None:
        """Returns why the kept outcomes are not of this job, or None if they are."""
        if kept.format_version < FORMAT_VERSION:
            return "it is of an earlier release, whose attacks are not mixed with today's"
        identity = _identity(with_recorded_probes(self._job, kept.settings))
        compared = {key: value for key, value in identity.items() if key not in _IMAGE_SET_KEYS}
        if reasons := describe_differences(kept.settings, compared):
            return "; ".join(reasons)
        return self._why_images_differ(kept)

    def _why_images_differ(self, kept: CellOutcomes) -> str | None:
        """Compares the order of the images, and the content and label of each shared one."""
        # Either list may be the longer one.
        for result, name in zip(kept.results[: kept.finished], self._entries, strict=False):
            if result.image != name:
                return "other images"
        for result in kept.results:
            if result.image not in self._entries or not result.digest:
                continue
            if result.digest != self._digest_of(result.image):
                return f"{result.image} is another image"
            if not self._has_same_label(result):
                return f"{result.image} has another label"
        return None

    def _has_same_label(self, result: Result) -> bool:
        label = self._entries[result.image].label
        if label is None:
            # The target's own prediction is the label then, so no image can be misclassified.
            return result.status != "misclassified"
        return label == result.label

    def _digest_of(self, image: str) -> str | None:
        if image not in self._digests:
            self._digests[image] = self._entries[image].digest()
        return self._digests[image]


def _empty_outcomes(location: OutcomesLocation, job: Job) -> CellOutcomes:
    """Returns outcomes that identify the cell and the job, and have no result yet."""
    identity = _identity(job)
    settings = dict(job.settings())
    settings["surrogates"] = [without_secrets(name) for name in location.cell.surrogates]
    for key in _EXTRA_IDENTITY_KEYS:
        settings[key] = identity[key]
    return CellOutcomes(
        table=location.table,
        row=location.cell.row,
        paper_target=location.cell.paper_target,
        settings=settings,
    )


def _identity(job: Job) -> dict[str, Any]:
    """Returns everything that identifies the job's target, images and attack."""
    return job.identity() | job.attack_identity()
