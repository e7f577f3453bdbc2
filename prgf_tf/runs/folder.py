"""Writing an output folder, so that a run can stop at any moment and resume later."""

import contextlib
import json
import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from prgf_tf.core.errors import InputError, brief, printable
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.report import render_report
from prgf_tf.reports.result import Result
from prgf_tf.reports.saved_run import (
    ANSWERS,
    FORMAT_VERSION,
    GALLERY_SIZE,
    LOG,
    PROFILE,
    REPORT,
    RESULTS,
    SUMMARY,
    Run,
    is_report,
    original_name,
)
from prgf_tf.runs.earlier_run import BEGAN_WITH, EarlierRun, refuse_earlier_format
from prgf_tf.runs.files import array_bytes, arrays_bytes, json_text, write_atomically, writing_to
from prgf_tf.runs.ownership import Ledger

_LOCK = ".lock"
_GROWING_FILES = (RUN_MARKER, RESULTS, LOG)
_OWN_FILES = (*_GROWING_FILES, SUMMARY, REPORT, ANSWERS)


@contextlib.contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """The operating system drops the lock with the process, so a killed run leaves none."""
    if folder is None:
        yield
        return
    if os.path.isfile(folder / _LOCK) and (folder / _LOCK).stat().st_size:  # ours is empty
        Ledger(folder).refuse_foreign([_LOCK])
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"--output_dir: another run is writing to {folder}") from None
    except OSError as error:
        raise InputError(f"--output_dir: cannot write to {folder}: {brief(error)}") from error
    try:
        yield
    finally:
        lock.release()


def adopt_report(ledger: Ledger) -> None:
    """`prgf report` may have drawn it again."""
    if os.path.isfile(page := ledger.folder / REPORT) and is_report(page.read_bytes()):
        ledger.adopt(REPORT)


class Folder:
    """A folder that one run owns. Use it within `locked`."""

    def __init__(self, path: Path, dataset: Dataset) -> None:
        self.path, self._dataset = path, dataset
        self._stems = output_stems([entry.name for entry in dataset.entries])
        self._identity: dict[str, Any] = {}
        with writing_to(path):
            self._ledger = Ledger(path)
        if self._ledger.owns(PROFILE):
            raise InputError(f"--output_dir: {path} holds a profile; choose another folder")

    def save_totals(self, totals: dict[str, Any]) -> None:
        manifest = {"format_version": FORMAT_VERSION, "identity": self._identity, **totals}
        with writing_to(self.path):
            write_atomically(self.path / RUN_MARKER, json_text(manifest))

    @cached_property
    def _inputs(self) -> set[str]:
        """Those within the folder, by their names there."""
        here = Path(os.path.realpath(self.path))
        inside = (file for file in self._dataset.real_files if file.startswith(f"{here}{os.sep}"))
        return {Path(file).relative_to(here).as_posix() for file in inside}

    def _protect_inputs(self, would_write: Callable[[str], bool]) -> None:
        is_input_folder = os.path.realpath(self.path) == os.path.realpath(self._dataset.origin)
        if is_input_folder or any(map(would_write, self._inputs)):
            raise InputError(
                f"--output_dir: results in {self.path} would overwrite or mix with the input "
                "images; choose another folder"
            )


class OutputFolder(Folder):
    """One attack's. Call `earlier_run`, `begin`, `add` for each result, and `finish`."""

    def __init__(self, path: Path, dataset: Dataset, has_report: bool = True) -> None:
        super().__init__(path, dataset)
        self._order = {entry.name: index for index, entry in enumerate(dataset.entries)}
        self._has_report = has_report
        self._gallery: list[str] = []
        self._protect_inputs({*self._image_files(set(self._order)), *_OWN_FILES}.__contains__)

    def earlier_run(self, overwrite: bool) -> EarlierRun | None:
        """The run to resume, if there is one."""
        with writing_to(self.path):
            if not overwrite:
                refuse_earlier_format(self.path)
            self._ledger.refuse_foreign(_GROWING_FILES)
        if overwrite:
            return None
        if (self.path / RUN_MARKER).exists():
            return EarlierRun.read(self.path)
        if any(map(self._ledger.owns, (RESULTS, SUMMARY))):
            raise InputError(
                f"--output_dir: {self.path} holds other results; choose another folder, "
                "or add --overwrite"
            )
        return None

    def begin(
        self,
        identity: dict[str, Any],
        answers: list[np.ndarray],
        earlier: EarlierRun | None,
        kept: list[Result],
        totals: dict[str, Any],
    ) -> None:
        """Without `earlier`, what we wrote before is removed."""
        self._identity = identity
        with writing_to(self.path):
            self._make_room(kept, overwrite=earlier is None)
            if earlier is None or earlier.answers is None:
                self._ledger.write(ANSWERS, arrays_bytes(answers))
            elif earlier.began_with != identity["number_images"]:
                self._identity = identity | {BEGAN_WITH: earlier.began_with}
            self.save_totals(totals)
            self._write_results(kept)
        self._gallery = [r.image for r in kept if (self.path / original_name(r.image)).exists()]

    def add(self, result: Result) -> Result:
        """Saves the images, then the line that vouches for them. Returns it without its pixels."""
        with writing_to(self.path):
            if result.adversarial is not None and result.png is not None:
                stem = self._stems[result.image]
                self._ledger.write(f"{stem}.png", result.png)
                self._ledger.write(f"{stem}.npy", array_bytes(result.adversarial))
                result = replace(result, output=stem)
                self._offer_to_gallery(result)
            with (self.path / RESULTS).open("a", encoding="utf-8") as file:
                file.write(_json_line(result))
                file.flush()
                os.fsync(file.fileno())
            with (self.path / LOG).open("a", encoding="utf-8") as file:
                file.write(_log_line(result))
        return Result.from_record(result.as_record())

    def finish(self, run: Run) -> None:
        results, summary = run.results, run.summary
        rate, mean = (
            "nan" if summary[key] is None else summary[key]
            for key in ("success_rate", "mean_queries")
        )
        with writing_to(self.path):
            adopt_report(self._ledger)
            for name in _GROWING_FILES:
                self._ledger.reserve(name)
            self._write_results(results, f"Success rate: {rate}, Queries on success: {mean}\n")
            if self._has_report:
                self._ledger.write(REPORT, render_report([run]))
            else:
                self._ledger.remove([REPORT])
            self._ledger.write(SUMMARY, json_text(summary))

    def _make_room(self, kept: list[Result], overwrite: bool) -> None:
        """Refuses before anything is removed, so that a refusal costs nothing."""
        ledger, done = self._ledger, {result.image for result in kept}
        adopt_report(self._ledger)
        ledger.refuse_foreign([*self._image_files(set(self._order) - done), *_OWN_FILES])
        for name in _GROWING_FILES:
            ledger.reserve(name)
        earlier = ledger.names() if overwrite else []
        # The summary and the results go first: they vouch for the rest.
        ledger.remove([SUMMARY, *([RESULTS] if overwrite else [])])
        ledger.remove(name for name in earlier if name not in self._inputs)

    def _image_files(self, images: set[str]) -> list[str]:
        return [f"{self._stems[i]}{suffix}" for i in sorted(images) for suffix in (".png", ".npy")]

    def _write_results(self, results: list[Result], last_log_line: str = "") -> None:
        write_atomically(self.path / RESULTS, "".join(map(_json_line, results)))
        write_atomically(self.path / LOG, "".join(map(_log_line, results)) + last_log_line)

    def _offer_to_gallery(self, result: Result) -> None:
        """Keeps the originals of the first successes in the order of the images."""
        if not self._has_report or result.status != "success" or result.clean is None:
            return
        self._gallery = sorted([*self._gallery, result.image], key=self._order.__getitem__)
        if result.image in self._gallery[:GALLERY_SIZE]:
            self._ledger.write(original_name(result.image), encode_png(result.clean))
        self._ledger.remove(map(original_name, self._gallery[GALLERY_SIZE:]))
        del self._gallery[GALLERY_SIZE:]


def output_stems(names: list[str]) -> dict[str, str]:
    """Names without their extension, except where two would then share a file."""
    short = {name: str(PurePosixPath(name).with_suffix("")) for name in names}
    uses = Counter(stem.casefold() for stem in short.values())
    stems = {name: stem for name, stem in short.items() if uses[stem.casefold()] == 1}
    taken = {stem.casefold() for stem in stems.values()}
    for name in (name for name in names if name not in stems):
        stem = name
        while stem.casefold() in taken:
            stem += "_"
        stems[name] = stem
        taken.add(stem.casefold())
    return stems


def _json_line(result: Result) -> str:
    return json.dumps(result.as_record()) + "\n"


def _log_line(result: Result) -> str:
    outcome = {
        "success": f"succeed; queries: {result.queries}",
        "failure": "fail.",
        "misclassified": "original misclassified.",
        "error": f"error: {result.message}",
    }[result.status]
    return printable(f"{result.image} {outcome}") + "\n"
