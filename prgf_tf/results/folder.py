"""Writing an output folder, so that a run can stop at any moment and go on later."""

import contextlib
import hashlib
import json
import os
import shutil
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

from filelock import FileLock, Timeout

from prgf_tf.data.dataset import Dataset
from prgf_tf.data.pixels import encode_png
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.errors import InputError, RunError, brief, printable
from prgf_tf.results.files import write_array, write_atomically, write_json
from prgf_tf.results.result import Result
from prgf_tf.results.saved_run import (
    FORMAT_VERSION,
    LOG,
    ORIGINALS,
    REPORT,
    RESULTS,
    SUMMARY,
    read_json,
    read_results,
)

GALLERY_SIZE = 12
_OWN_FILES = (SUMMARY, RESULTS, LOG, REPORT, RUN_MARKER)
_CONTENT_KEYS = ("images", "labels", "model_weights", "surrogate_weights")


def original_path(folder: Path, image: str) -> Path:
    return (
        folder / ORIGINALS / hashlib.sha256(image.encode(errors="surrogatepass")).hexdigest()[:16]
    )


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The operating system drops the lock with the process, so a killed run leaves none."""
    lock = FileLock(folder / ".lock", timeout=0)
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


class OutputFolder:
    """Call `begin`, `add` for each result, and `finish`, all within `locked`."""

    def __init__(self, path: Path, dataset: Dataset) -> None:
        self.path = path
        self.is_finished = False
        self.earlier_totals = {"total_queries": 0, "seconds": 0.0}
        self._order = {entry.name: index for index, entry in enumerate(dataset.entries)}
        self._stems = _output_stems(list(self._order))
        self._inputs = {os.path.realpath(file) for file in dataset.files}
        self._identity: dict[str, Any] = {}
        self._gallery: list[str] = []
        self._protect_inputs(dataset)

    def begin(self, identity: dict[str, Any], overwrite: bool) -> list[Result]:
        """Returns the results that the folder already has from the same run."""
        self._identity = json.loads(json.dumps(identity))
        with self._writing():
            if overwrite:
                self._clear()
            elif (self.path / RUN_MARKER).exists():
                manifest = read_json(self.path / RUN_MARKER)
                self._refuse_differences(manifest.get("identity", {}))
                self.earlier_totals = {key: manifest.get(key, 0) for key in self.earlier_totals}
            elif any((self.path / name).exists() for name in (RESULTS, SUMMARY, LOG)):
                raise InputError(
                    f"--output_dir: {self.path} holds other results; choose another folder, "
                    "or add --overwrite"
                )
            # An error may have been a passing one, so those images get another try.
            kept = [result for result in self._saved_results() if result.status != "error"]
            self.is_finished = len(kept) == len(self._order) and (self.path / SUMMARY).exists()
            if not self.is_finished:
                self.save_totals(self.earlier_totals)
                (self.path / SUMMARY).unlink(missing_ok=True)
                self._write_results(kept)
        self._gallery = [r.image for r in kept if original_path(self.path, r.image).exists()]
        return kept

    def add(self, result: Result) -> Result:
        """Saves the images, then the line that vouches for them. Returns it without its pixels."""
        with self._writing():
            if result.adversarial is not None and result.png is not None:
                stem = self._stems[result.image]
                write_atomically(self.path / f"{stem}.png", result.png)
                write_array(self.path / f"{stem}.npy", result.adversarial)
                result = replace(result, output=stem)
                self._offer_to_gallery(result)
            with (self.path / RESULTS).open("a", encoding="utf-8") as file:
                file.write(_json_line(result))
                file.flush()
                os.fsync(file.fileno())
            with (self.path / LOG).open("a", encoding="utf-8") as file:
                file.write(_log_line(result))
        return Result.from_record(result.as_record())

    def save_totals(self, totals: dict[str, Any]) -> None:
        manifest = {"format_version": FORMAT_VERSION, "identity": self._identity, **totals}
        with self._writing():
            write_json(self.path / RUN_MARKER, manifest)

    def finish(self, results: list[Result], summary: dict[str, Any], report: str) -> None:
        rate, mean = (
            "nan" if summary[key] is None else summary[key]
            for key in ("success_rate", "mean_queries")
        )
        with self._writing():
            self._write_results(results, f"Success rate: {rate}, Queries on success: {mean}\n")
            write_atomically(self.path / REPORT, report)
            write_json(self.path / SUMMARY, summary)

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(f"cannot write to {self.path}: {brief(error)}") from error

    def _saved_results(self) -> list[Result]:
        return read_results(self.path / RESULTS) if (self.path / RESULTS).exists() else []

    def _write_results(self, results: list[Result], last_log_line: str = "") -> None:
        write_atomically(self.path / RESULTS, "".join(map(_json_line, results)))
        write_atomically(self.path / LOG, "".join(map(_log_line, results)) + last_log_line)

    def _offer_to_gallery(self, result: Result) -> None:
        """Keeps the originals of the first successes in the order of the images."""
        if result.status != "success" or result.clean is None:
            return
        self._gallery = sorted([*self._gallery, result.image], key=self._order.__getitem__)
        if result.image in self._gallery[:GALLERY_SIZE]:
            write_atomically(original_path(self.path, result.image), encode_png(result.clean))
        while len(self._gallery) > GALLERY_SIZE:
            original_path(self.path, self._gallery.pop()).unlink(missing_ok=True)

    def _protect_inputs(self, dataset: Dataset) -> None:
        names = [f"{stem}{suffix}" for stem in self._stems.values() for suffix in (".png", ".npy")]
        is_input_folder = os.path.realpath(self.path) == os.path.realpath(dataset.origin)
        if is_input_folder or any(self._is_input(name) for name in (*names, *_OWN_FILES)):
            raise InputError(
                f"--output_dir: results in {self.path} would overwrite or mix with the input "
                "images; choose another folder"
            )

    def _is_input(self, name: str) -> bool:
        return os.path.realpath(self.path / name) in self._inputs

    def _refuse_differences(self, earlier: dict[str, Any]) -> None:
        differences = [
            f"other {key.replace('_', ' ')}"
            if key in _CONTENT_KEYS
            else f"{key} was {earlier[key]} and is now {value}"
            for key, value in self._identity.items()
            if key in earlier and earlier[key] != value
        ]
        if differences or not earlier:
            raise InputError(
                f"--output_dir: {self.path} holds a different run ({'; '.join(differences)}). "
                "Choose another folder, or add --overwrite"
            )

    def _clear(self) -> None:
        """Removes what an earlier run wrote, and nothing else."""
        with contextlib.suppress(InputError):
            for stem in filter(None, (result.output for result in self._saved_results())):
                for name in (f"{stem}.png", f"{stem}.npy"):
                    inside = (self.path / name).resolve().is_relative_to(self.path.resolve())
                    if inside and not self._is_input(name):
                        (self.path / name).unlink(missing_ok=True)
        shutil.rmtree(self.path / ORIGINALS, ignore_errors=True)
        for name in _OWN_FILES:
            (self.path / name).unlink(missing_ok=True)


def _output_stems(names: list[str]) -> dict[str, str]:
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
