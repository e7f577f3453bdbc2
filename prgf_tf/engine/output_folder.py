"""The output folder of an attack, an audit, a profile or a hardening.

It is locked while a run writes to it, and only files that we wrote are ever replaced or removed.
A run can stop at any moment, and resume later.
"""

import contextlib
import os
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath

from filelock import FileLock, Timeout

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

_LOCK = ".lock"
# These hold folders of other runs, so not even `--overwrite` puts another kind in their place.
_WITH_SUBFOLDERS = {"profile": "a profile", "harden": "a hardening"}


@contextlib.contextmanager
def open_folder(path: Path | None, kind: str, overwrite: bool) -> Iterator["OutputFolder | None"]:
    """Locks the folder for a run of that kind, and yields it. Without a path, it yields None."""
    if path is None:
        yield None
        return
    with writing_to(path):
        if not overwrite:
            refuse_earlier_format(path)
        if os.path.isfile(path / _LOCK) and (path / _LOCK).stat().st_size:  # ours is empty
            FileManifest(path).refuse_foreign([_LOCK])
    # The operating system drops the lock with the process, so a killed run leaves none.
    lock = FileLock(path / _LOCK, timeout=0)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError(f"--output_dir: another run is writing to {path}") from None
    except OSError as error:
        raise InputError(f"--output_dir: cannot write to {path}: {brief(error)}") from error
    try:
        with writing_to(path):
            folder = OutputFolder(path, kind, overwrite)
        yield folder
    finally:
        lock.release()


class OutputFolder:
    """A locked folder. Give its `record` the run to accept, call `begin`, and then write.

    Nothing in it changes before `begin`, so a refusal costs nothing.
    """

    def __init__(self, path: Path, kind: str, overwrite: bool) -> None:
        self.path, self.overwrites, self._manifest = path, overwrite, FileManifest(path)
        self._inputs: set[str] = set()  # the input images within the folder, by their names there
        self._manifest.refuse_foreign([RUN_MARKER])
        self._refuse_other_kind(kind)
        self.record = RunRecord(path) if overwrite else RunRecord.read(path)
        self._saved_answers = len(self.record.answers)
        is_unrecorded = not overwrite and not self.record.identity
        if is_unrecorded and any(map(self._manifest.owns, (RESULTS, *SUMMARIES))):
            raise InputError(
                f"--output_dir: {path} holds other results; choose another folder, "
                "or add --overwrite"
            )

    def _refuse_other_kind(self, kind: str) -> None:
        held = "profile" if self._manifest.owns(PROFILE) else identity_in(self.path).get("method")
        if held not in (None, kind) and {held, kind} & set(_WITH_SUBFOLDERS):
            name = _WITH_SUBFOLDERS.get(str(held), "a single run")
            raise InputError(f"--output_dir: {self.path} holds {name}; choose another folder")

    def protect_inputs(self, dataset: Dataset, would_write: Callable[[str], bool]) -> None:
        """Raises an error if the results could replace input images, or be taken for them."""
        here = os.path.realpath(self.path)
        inside = (file for file in dataset.real_files if file.startswith(f"{here}{os.sep}"))
        self._inputs = {Path(file).relative_to(here).as_posix() for file in inside}
        if here == os.path.realpath(dataset.origin) or any(map(would_write, self._inputs)):
            raise InputError(
                f"--output_dir: results in {self.path} would overwrite or mix with the input "
                "images; choose another folder"
            )

    def owns(self, name: str) -> bool:
        """Returns whether we wrote the file as it is now."""
        return self._manifest.owns(name)

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Raises an error if one of these files exists, and is not ours."""
        with writing_to(self.path):
            for name in (names := list(names)):
                self._adopt_if_report(name)
            self._manifest.refuse_foreign(names)

    def begin(self, names: Iterable[str]) -> None:
        """Checks that the files of these names can be written, and saves the record.

        Where the folder is to be overwritten, all that we wrote before is removed.
        """
        self.refuse_foreign([*names, ANSWERS])
        if self.overwrites:
            self.remove([*SUMMARIES, RESULTS])  # first, since they vouch for the rest
            self.remove(set(self._manifest.names()) - self._inputs - {RUN_MARKER})
        self.save_record()

    def clear_subfolders(self, subfolders: Iterable[Path], inputs: Collection[str]) -> None:
        """Where the folder is to be overwritten, removes our files from the runs within it.

        `inputs` has the real paths of files that this run reads, which stay.
        """
        if not self.overwrites:
            return
        with writing_to(self.path):
            own = (each for each in subfolders if not each.is_symlink())
            for path in sorted(path for each in own for path in each.rglob(MANIFEST)):
                manifest = FileManifest(path.parent)
                if (path.parent / REPORT).is_file() and is_report(
                    (path.parent / REPORT).read_bytes()
                ):
                    manifest.adopt(REPORT)
                # The summaries go first, since they vouch for the rest.
                names = sorted(manifest.names(), key=lambda name: name not in SUMMARIES)
                manifest.remove(n for n in names if os.path.realpath(path.parent / n) not in inputs)

    def save_record(self) -> None:
        if len(self.record.answers) > self._saved_answers:
            self.write(ANSWERS, arrays_bytes(**self.record.answers))
            self._saved_answers = len(self.record.answers)
        self.write_changing(RUN_MARKER, json_text(self.record.as_json()))

    def write(self, name: str, content: bytes | str) -> None:
        with writing_to(self.path):
            self._adopt_if_report(name)
            self._manifest.write(name, content)

    def write_changing(self, name: str, content: bytes | str) -> None:
        """Writes a file that changes too often for the manifest to note each of its states."""
        with writing_to(self.path):
            self._manifest.reserve(name)
            write_atomically(self.path / name, content)

    def append(self, name: str, text: str) -> None:
        """Adds to a file that `write_changing` has begun."""
        with writing_to(self.path), (self.path / name).open("a", encoding="utf-8") as file:
            file.write(text)

    def write_where_free(self, files: Mapping[str, bytes | str]) -> None:
        """Writes files whose names are so common that one of the user's must not stop the run."""
        for name, content in files.items():
            if os.path.lexists(path := self.path / name) and not self.owns(name):
                message = f"{path} is left as it is, since prgf_tf did not write it"
                warnings.warn(message, InputWarning, stacklevel=1)
            else:
                self.write(name, content)

    def remove(self, names: Iterable[str]) -> None:
        """Removes those of the files that are ours."""
        with writing_to(self.path):
            for name in names:
                self._adopt_if_report(name)
                self._manifest.remove([name])

    def _adopt_if_report(self, name: str) -> None:
        """Takes a report for ours in any state, since `prgf report` may have drawn it again."""
        is_page = PurePosixPath(name).name == REPORT and os.path.isfile(self.path / name)
        if is_page and is_report((self.path / name).read_bytes()):
            self._manifest.adopt(name)


def output_stems(names: list[str]) -> dict[str, str]:
    """Returns each name without its extension, except where two would then share a file."""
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
