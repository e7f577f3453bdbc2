"""Tracks which files in a folder this package wrote, so that no other is replaced or removed.

The manifest is a file in the folder, with a JSON pair `[name, digest]` on each line. A file counts
as ours if its present content has a listed digest, so one that the user has edited is theirs.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.core.files import write_atomically

MANIFEST = ".prgf-files"
_ANY_CONTENT = "*"  # stands for the digest of a file that is ours whatever it holds
_DIGEST_LENGTH = 32  # hexadecimal digits of SHA-256


class FileManifest:
    """Writes and removes files in one folder, and refuses to touch any that are not ours.

    Names are paths relative to the folder. A digest is saved before its file is written, so a crash
    cannot leave a file of ours unlisted.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._entries = _read_entries(folder / MANIFEST)
        self._unsaved_entries: list[tuple[str, str]] = []

    def names(self) -> list[str]:
        """Returns every listed name, also of files that were since changed or removed."""
        return sorted({name for name, _ in self._entries})

    def owns(self, name: str) -> bool:
        """Returns whether the file exists and is ours as it is now. A symbolic link never is."""
        path = self.folder / name
        if os.path.islink(path) or not os.path.isfile(path):
            return False
        if (name, _ANY_CONTENT) in self._entries:
            return True
        return (name, _digest(path.read_bytes())) in self._entries

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Raises an `InputError` if any of these names is taken by something that is not ours."""
        foreign = [
            name for name in names if os.path.lexists(self.folder / name) and not self.owns(name)
        ]
        if foreign:
            more = f" and {len(foreign) - 1} more" if len(foreign) > 1 else ""
            raise InputError(
                f"--output_dir: {self.folder / foreign[0]}{more} would be replaced, and prgf_tf "
                "did not write what is there now. Move it, or choose another folder"
            )

    def write(self, name: str, content: bytes | str) -> None:
        """Lists the file and writes it atomically. It refuses to replace one that is not ours."""
        if isinstance(content, str):
            content = content.encode(errors="replace")
        self.refuse_foreign([name])
        self._add_entry(name, _digest(content))
        self._save_entries()
        write_atomically(self.folder / name, content)

    def reserve(self, name: str) -> None:
        """Lists a file as ours whatever it holds, since it changes too often to list each state."""
        self.refuse_foreign([name])
        self._add_entry(name, _ANY_CONTENT)
        self._save_entries()

    def adopt(self, name: str) -> None:
        """Counts a file as ours in its present state. The entry is saved with the next write."""
        path = self.folder / name
        if os.path.isfile(path):
            self._add_entry(name, _digest(path.read_bytes()))

    def remove(self, names: Iterable[str]) -> None:
        """Removes those of the files that are ours and lie within the folder."""
        for name in names:
            path = self.folder / name
            is_inside = path.resolve().is_relative_to(self.folder.resolve())
            if is_inside and self.owns(name):
                path.unlink()

    def _add_entry(self, name: str, digest: str) -> None:
        if (name, digest) not in self._entries:
            self._entries.add((name, digest))
            self._unsaved_entries.append((name, digest))

    def _save_entries(self) -> None:
        if not self._unsaved_entries:
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        # The line break comes first, so that a line that a crash has torn cannot spoil the next.
        lines = "".join(f"\n{json.dumps(entry)}" for entry in self._unsaved_entries)
        with (self.folder / MANIFEST).open("a", encoding="ascii") as file:
            file.write(lines)
        self._unsaved_entries = []


def _read_entries(path: Path) -> set[tuple[str, str]]:
    """Returns the pairs of name and digest in a manifest, and skips lines that a crash has torn."""
    entries = set()
    if os.path.isfile(path):
        for line in path.read_bytes().splitlines():
            with contextlib.suppress(ValueError, TypeError):
                name, digest = json.loads(line)
                entries.add((name, digest))
    return entries


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:_DIGEST_LENGTH]
