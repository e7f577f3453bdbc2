"""Which files in a folder are ours. No other file is ever replaced or removed."""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.runs.files import write_atomically

LEDGER = ".prgf-files"
_ANY_CONTENT = "*"


class Ledger:
    """Notes each file's hash before the file is written, so that a crash leaves none unclaimed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._claims: set[tuple[str, str]] = set()
        self._unsaved: list[tuple[str, str]] = []
        if os.path.isfile(folder / LEDGER):
            for line in (folder / LEDGER).read_bytes().splitlines():
                with contextlib.suppress(ValueError, TypeError):  # torn by a crash
                    name, digest = json.loads(line)
                    self._claims.add((name, digest))

    def adopt(self, name: str) -> None:
        """Takes a file, as it is now, for ours. That is noted with the next write."""
        if os.path.isfile(self.folder / name):
            self._add(name, _digest((self.folder / name).read_bytes()))

    def owns(self, name: str) -> bool:
        path = self.folder / name
        if os.path.islink(path) or not os.path.isfile(path):
            return False
        return (name, _ANY_CONTENT) in self._claims or (
            (name, _digest(path.read_bytes())) in self._claims
        )

    def refuse_foreign(self, names: Iterable[str]) -> None:
        foreign = [n for n in names if os.path.lexists(self.folder / n) and not self.owns(n)]
        if foreign:
            more = f" and {len(foreign) - 1} more" if len(foreign) > 1 else ""
            raise InputError(
                f"--output_dir: {self.folder / foreign[0]}{more} would be replaced, and prgf_tf "
                "did not write what is there now. Move it, or choose another folder"
            )

    def write(self, name: str, content: bytes | str) -> None:
        content = content.encode(errors="replace") if isinstance(content, str) else content
        self.refuse_foreign([name])
        self._claim(name, _digest(content))
        write_atomically(self.folder / name, content)

    def reserve(self, name: str) -> None:
        """Claims a file that changes too often to note each state."""
        self.refuse_foreign([name])
        self._claim(name, _ANY_CONTENT)

    def remove(self, names: Iterable[str]) -> None:
        for name in names:
            inside = (self.folder / name).resolve().is_relative_to(self.folder.resolve())
            if inside and self.owns(name):
                (self.folder / name).unlink()

    def names(self) -> list[str]:
        return sorted({name for name, _ in self._claims})

    def _add(self, name: str, digest: str) -> None:
        if (name, digest) not in self._claims:
            self._claims.add((name, digest))
            self._unsaved.append((name, digest))

    def _claim(self, name: str, digest: str) -> None:
        self._add(name, digest)
        if self._unsaved:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / LEDGER).open("a", encoding="ascii") as file:
                file.write("".join(f"\n{json.dumps(claim)}" for claim in self._unsaved))
            self._unsaved = []


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def refuse_foreign_file(path: Path, flag: str, is_ours: Callable[[bytes], bool]) -> None:
    """For a single file that the user names. An empty one has nothing to lose."""
    if not os.path.lexists(path):
        return
    if not os.path.isfile(path) or ((content := path.read_bytes()) and not is_ours(content)):
        raise InputError(
            f"{path} would be replaced, and prgf_tf did not write it. "
            f"Move it, or choose another file with {flag}"
        )
