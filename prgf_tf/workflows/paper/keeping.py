"""Gives a cell the outcomes that are kept of it, and keeps its new ones."""

import contextlib
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, Self

from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.engine.job import Job
from prgf_tf.engine.run_record import differences, with_recorded_probes
from prgf_tf.results.attack.run import Run
from prgf_tf.results.result import Result
from prgf_tf.results.saved_files import FORMAT_VERSION
from prgf_tf.workflows.paper.outcomes import Outcomes, Place, files_in

_IDENTIFYING = "method_revision", "model_weights", "surrogate_weights"
# The images are compared one by one instead.
_OF_ALL_IMAGES = "number_images", "images", "labels", "fitting_images"
_PAUSE = 30.0  # seconds between two saves


def _identity(job: Job) -> dict[str, Any]:
    return job.identity() | job.attack_identity()


class Keeper:
    """Making it refuses a file that holds another run. Leaving it saves what has been added."""

    def __init__(self, place: Place, job: Job, overwrite: bool) -> None:
        self._path, self._job, identity = place.path, job, _identity(job)
        self._entries = {entry.name: entry for entry in job.dataset.entries}
        self._digest = cache(lambda name: self._entries[name].digest())
        self._outcomes = Outcomes(
            table=place.table,
            row=place.cell.row,
            paper_target=place.cell.paper_target,
            settings=job.settings()
            | {"surrogates": list(map(without_secrets, place.cell.surrogates))}
            | {key: identity[key] for key in _IDENTIFYING},
        )
        # A file keeps no scores, so it cannot tell that a server or a function is still the same.
        models = job.target, *job.surrogates
        reuses = not overwrite and all(model.network.hashes_weights for model in models)
        if self._path.exists():
            own = Outcomes.read(self._path)
            if not overwrite and (reason := self._difference(own)):
                raise InputError(
                    f"--outcomes: {self._path} holds a different run ({reason}). "
                    "Choose another folder, or add --overwrite"
                )
            self._outcomes = own if reuses else self._outcomes
        self._results = {result.image: result for result in self._outcomes.results}
        for path in (
            files_in(place.folder) if reuses else ()
        ):  # another table may have the same cell
            if path != self._path:
                self._borrow_from(path)
        self._has_news, self._next_save = False, time.monotonic() + _PAUSE

    @property
    def known(self) -> list[Result]:
        """An image that ended in an error gets another try."""
        kept = (result for name, result in self._results.items() if name in self._entries)
        return [result for result in kept if result.status != "error"]

    def add(self, results: list[Result]) -> None:
        for result in results:
            self._results[result.image], self._has_news = result, True
        if self._has_news and time.monotonic() > self._next_save:
            self._save()

    def finish(self, run: Run, command: str | None) -> None:
        if len(run.results) >= self._outcomes.finished:
            settings = self._outcomes.settings | {"number_images": len(run.results)}
            self._outcomes = replace(
                self._outcomes,
                command=command,
                finished=len(run.results),
                settings=settings,
                warnings=run.summary["warnings"],
                versions=run.summary["versions"],
            )
            self._has_news = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._has_news:
            self._save()

    def _save(self) -> None:
        order = dict.fromkeys([*self._entries, *self._results])
        results = [self._results[name] for name in order if name in self._results]
        replace(self._outcomes, results=results).write(self._path)
        self._has_news, self._next_save = False, time.monotonic() + _PAUSE

    def _borrow_from(self, path: Path) -> None:
        with contextlib.suppress(InputError):
            if not self._difference(other := Outcomes.read(path)):
                shared = {r.image: r for r in other.results if r.image in self._entries}
                self._results = shared | self._results

    def _difference(self, kept: Outcomes) -> str | None:
        if kept.format_version < FORMAT_VERSION:
            return "it is of an earlier release, whose attacks are not mixed with today's"
        today = _identity(with_recorded_probes(self._job, kept.settings))
        today = {key: value for key, value in today.items() if key not in _OF_ALL_IMAGES}
        if reasons := differences(kept.settings, today):
            return "; ".join(reasons)
        finished = kept.results[: kept.finished]
        if any(r.image != name for r, name in zip(finished, self._entries, strict=False)):
            return "other images"
        for result in (r for r in kept.results if r.image in self._entries and r.digest):
            if result.digest != self._digest(result.image):
                return f"{result.image} is another image"
            label = self._entries[result.image].label
            if (result.status == "misclassified") if label is None else (label != result.label):
                return f"{result.image} has another label"
        return None
