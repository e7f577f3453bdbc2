"""Manages the output folder of an attack, an audit, a profile or a hardening.

The folder is locked while a run writes to it, and only files that this package wrote are ever
replaced or removed. A run can stop at any moment, and resume later.
"""

import contextlib
import os
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath

from filelock import BaseFileLock, FileLock, Timeout

from prgf_tf.core.errors import InputError, InputWarning, brief
from prgf_tf.core.files import arrays_bytes, json_text, write_atomically, writing_to
from prgf_tf.data.dataset import Dataset
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.engine.file_manifest import MANIFEST, FileManifest
from prgf_tf.engine.run_record import RunRecord, refuse_earlier_format
from prgf_tf.results.saved_files import (
    ANSWERS,
    PROFILE,
    REPORT,
    RESULTS,
    SUMMARIES,
    identity_in,
    is_report,
)

_LOCK_FILE = ".lock"
# These kinds of run hold the folders of other runs, so not even `--overwrite` swaps one of them for
# another kind. The values are how a message names them.
_KINDS_WITH_SUBFOLDERS = {"profile": "a profile", "harden": "a hardening"}


@contextlib.contextmanager
def open_folder(path: Path | None, kind: str, overwrite: bool) -> Iterator["OutputFolder | None"]:
    """Locks the folder and yields it, or yields None if there is no path.

    Args:
        path: The folder, which is created if need be.
        kind: The kind of run: "attack", "audit", "profile" or "harden".
        overwrite: Whether a run that the folder holds is replaced rather than resumed.
    """
    if path is None:
        yield None
        return
    with writing_to(path):
        if not overwrite:
            refuse_earlier_format(path)
        _refuse_foreign_lock_file(path)
    lock = _acquire_lock(path)
    try:
        with writing_to(path):
            folder = OutputFolder(path, kind, overwrite)
        yield folder
    finally:
        lock.release()


def _refuse_foreign_lock_file(path: Path) -> None:
    """Raises an error if the lock's name is taken by a file with content, since ours is empty."""
    lock_file = path / _LOCK_FILE
    if os.path.isfile(lock_file) and lock_file.stat().st_size:
        FileManifest(path).refuse_foreign([_LOCK_FILE])


def _acquire_lock(path: Path) -> BaseFileLock:
    """Creates and locks the folder, or raises an error at once if another run holds it.

    The operating system drops the lock with the process, so a killed run leaves none behind.
    """
    lock = FileLock(path / _LOCK_FILE, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"--output_dir: another run is writing to {path}") from None
    except OSError as error:
        raise InputError(f"--output_dir: cannot write to {path}: {brief(error)}") from error
    return lock


class OutputFolder:
    """Writes the files of one run into a folder that `open_folder` has locked.

    Have its `record` accept the run, call `begin`, and then write. Nothing in the folder changes
    before `begin`, so a refusal loses nothing. Names are paths relative to the folder.

    Attributes:
        path: Where the folder is.
        overwrites: Whether an earlier run is replaced rather than resumed.
        record: What the folder records of its run. It starts empty if the run is replaced.
    """

    def __init__(self, path: Path, kind: str, overwrite: bool) -> None:
        self.path = path
        self.overwrites = overwrite
        self._manifest = FileManifest(path)
        self._input_names: set[str] = set()  # of the input images that lie within the folder

        self._manifest.refuse_foreign([RUN_MARKER])
        self._refuse_other_kind(kind)
        self.record = RunRecord(path) if overwrite else RunRecord.read(path)
        self._saved_answer_count = len(self.record.answers)
        if not overwrite:
            self._refuse_unrecorded_results()

    # Checks that change nothing

    def _refuse_other_kind(self, kind: str) -> None:
        """Raises an error if the folder holds another kind of run, and either has subfolders."""
        held = "profile" if self._manifest.owns(PROFILE) else identity_in(self.path).get("method")
        if held in (None, kind):
            return
        if held in _KINDS_WITH_SUBFOLDERS or kind in _KINDS_WITH_SUBFOLDERS:
            name = _KINDS_WITH_SUBFOLDERS.get(str(held), "a single run")
            raise InputError(f"--output_dir: {self.path} holds {name}; choose another folder")

    def _refuse_unrecorded_results(self) -> None:
        """Raises an error if the folder has results, but no record of the run that gave them."""
        if self.record.identity:
            return
        if any(self._manifest.owns(name) for name in (RESULTS, *SUMMARIES)):
            raise InputError(
                f"--output_dir: {self.path} holds other results; choose another folder, "
                "or add --overwrite"
            )

    def protect_inputs(self, dataset: Dataset, would_write: Callable[[str], bool]) -> None:
        """Raises an error if the results could replace input images, or be taken for them.

        `would_write` tells whether the run may write a file of a given name. Other input images
        within the folder are noted, so that overwriting does not remove them.
        """
        here = os.path.realpath(self.path)
        self._input_names = {
            Path(file).relative_to(here).as_posix()
            for file in dataset.real_files
            if file.startswith(f"{here}{os.sep}")
        }
        is_input_folder = here == os.path.realpath(dataset.origin)
        if is_input_folder or any(would_write(name) for name in self._input_names):
            raise InputError(
                f"--output_dir: results in {self.path} would overwrite or mix with the input "
                "images; choose another folder"
            )

    def owns(self, name: str) -> bool:
        """Returns whether this package wrote the file as it is now."""
        return self._manifest.owns(name)

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Raises an error if one of these files exists and is not ours."""
        with writing_to(self.path):
            names = list(names)
            for name in names:
                _adopt_if_report(self._manifest, name)
            self._manifest.refuse_foreign(names)

    # Writing and removing

    def begin(self, names: Iterable[str]) -> None:
        """Checks that the files of these names can be written, and saves the record.

        If the folder is to be overwritten, this removes all that was written to it before.
        """
        self.refuse_foreign([*names, ANSWERS])
        if self.overwrites:
            # These go first, since a reader takes them as proof that the other files are there.
            self.remove([*SUMMARIES, RESULTS])
            self.remove(set(self._manifest.names()) - self._input_names - {RUN_MARKER})
        self.save_record()

    def clear_subfolders(self, subfolders: Iterable[Path], inputs: Collection[str]) -> None:
        """Removes our files from the runs in these subfolders, if the folder is to be overwritten.

        `inputs` has the real paths of the files that this run reads, which stay.
        """
        if not self.overwrites:
            return
        with writing_to(self.path):
            manifest_files: list[Path] = []
            for subfolder in subfolders:
                if not subfolder.is_symlink():
                    manifest_files += subfolder.rglob(MANIFEST)
            for manifest_file in sorted(manifest_files):
                _clear_run(manifest_file.parent, inputs)

    def save_record(self) -> None:
        """Writes `run.json`, and `.answers` too if the record has gained a model."""
        if len(self.record.answers) > self._saved_answer_count:
            self.write(ANSWERS, arrays_bytes(**self.record.answers))
            self._saved_answer_count = len(self.record.answers)
        self.write_changing(RUN_MARKER, json_text(self.record.as_json()))

    def write(self, name: str, content: bytes | str) -> None:
        """Writes a file atomically, or raises an error if that would replace one of the user's."""
        with writing_to(self.path):
            _adopt_if_report(self._manifest, name)
            self._manifest.write(name, content)

    def write_changing(self, name: str, content: bytes | str) -> None:
        """Writes a file that changes too often for the manifest to list each of its states."""
        with writing_to(self.path):
            self._manifest.reserve(name)
            write_atomically(self.path / name, content)

    def append(self, name: str, text: str) -> None:
        """Adds text to a file that `write_changing` has begun."""
        with writing_to(self.path), (self.path / name).open("a", encoding="utf-8") as file:
            file.write(text)

    def write_where_free(self, files: Mapping[str, bytes | str]) -> None:
        """Writes each file, but only warns where its name is taken by one of the user's.

        This is for names so common, such as `summary.md`, that a clash must not stop the run.
        """
        for name, content in files.items():
            path = self.path / name
            if os.path.lexists(path) and not self.owns(name):
                message = f"{path} is left as it is, since prgf_tf did not write it"
                warnings.warn(message, InputWarning, stacklevel=1)
            else:
                self.write(name, content)

    def remove(self, names: Iterable[str]) -> None:
        """Removes those of the files that are ours."""
        with writing_to(self.path):
            for name in names:
                _adopt_if_report(self._manifest, name)
                self._manifest.remove([name])


def _adopt_if_report(manifest: FileManifest, name: str) -> None:
    """Counts an HTML report as ours in any state, since `prgf report` may have drawn it again."""
    if PurePosixPath(name).name != REPORT:
        return
    path = manifest.folder / name
    if os.path.isfile(path) and is_report(path.read_bytes()):
        manifest.adopt(name)


def _clear_run(folder: Path, inputs: Collection[str]) -> None:
    """Removes our files from one run's folder, except those whose real paths are in `inputs`."""
    manifest = FileManifest(folder)
    _adopt_if_report(manifest, REPORT)
    # The summaries go first, since a reader takes them as proof that the other files are there.
    names = sorted(manifest.names(), key=lambda name: name not in SUMMARIES)
    manifest.remove(name for name in names if os.path.realpath(folder / name) not in inputs)


def output_stems(names: list[str]) -> dict[str, str]:
    """Returns, for the name of each image, the stem of the files that are saved for it.

    That is the name without its extension. Images that would then share a file, such as `a.png` and
    `a.jpg`, keep their extensions, and get underscores if that is not enough. Case is ignored, as
    some file systems do.
    """
    short_stems = {name: str(PurePosixPath(name).with_suffix("")) for name in names}
    uses = Counter(stem.casefold() for stem in short_stems.values())
    stems = {name: stem for name, stem in short_stems.items() if uses[stem.casefold()] == 1}

    taken = {stem.casefold() for stem in stems.values()}
    for name in names:
        if name in stems:
            continue
        stem = name
        while stem.casefold() in taken:
            stem += "_"
        stems[name] = stem
        taken.add(stem.casefold())
    return stems
