"""Gives a cell the outcomes that are kept of it, and keeps its new ones."""

import contextlib
import time
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Self

from prgf_tf.core.credentials import without_secrets
from prgf_tf.core.errors import InputError
from prgf_tf.paper.outcomes import Outcomes, Place, files_in
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import FORMAT_VERSION, Run
from prgf_tf.runs.earlier_run import DifferentRun, EarlierRun
from prgf_tf.runs.job import Job
from prgf_tf.runs.resuming import with_same_settings

_IDENTIFYING = "method_revision", "model_weights", "surrogate_weights"
_OF_ALL_IMAGES = "number_images", "labels"  # the images are compared one by one instead
_PAUSE = 30.0  # seconds between two saves


class Keeper:
    """Making it refuses a file that holds another run. Leaving it saves what has been added."""

    def __init__(self, place: Place, job: Job, overwrite: bool) -> None:
        self._path, self._job, identity = place.path, job, job.identity()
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
        for path in files_in(place.folder) * reuses:  # another table may have the same cell
            if path != self._path:
                self._borrow_from(path)
        self._has_news, self._next_save = False, time.monotonic() + _PAUSE

    @property
    def known(self) -> list[Result]:
        """An image that ended in an error gets another try."""
        kept = (result for name, result in self._results.items() if name in self._entries)
        return [result for result in kept if result.status != "error"]

    def add(self, result: Result) -> Result:
        self._results[result.image], self._has_news = Result.from_record(result.as_record()), True
        if time.monotonic() > self._next_save:
            self._save()
        return result

    def finish(self, run: Run, command: str) -> None:
        if len(run.results) >= self._outcomes.finished:
            known = {key: run.summary[key] for key in ("warnings", "versions")}
            settings = self._outcomes.settings | {"number_images": len(run.results)}
            self._outcomes = replace(
                self._outcomes,
                command=command,
                finished=len(run.results),
                settings=settings,
                **known,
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
        identity = {key: value for key, value in kept.settings.items() if key not in _OF_ALL_IMAGES}
        try:
            with_same_settings(self._job, EarlierRun(self._path, identity, {}))
        except DifferentRun as error:
            return error.reason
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
