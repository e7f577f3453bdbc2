"""Which files in a folder are ours. No other file is ever replaced or removed."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path

from prgf_tf.core.errors import InputError
from prgf_tf.core.files import write_atomically

MANIFEST = ".prgf-files"
_ANY_CONTENT = "*"


class FileManifest:
    """Lists our files. A hash is noted before its file is written, so a crash leaves none out."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._claims: set[tuple[str, str]] = set()
        self._unsaved: list[tuple[str, str]] = []
        if os.path.isfile(folder / MANIFEST):
            for line in (folder / MANIFEST).read_bytes().splitlines():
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
            with (self.folder / MANIFEST).open("a", encoding="ascii") as file:
                file.write("".join(f"\n{json.dumps(claim)}" for claim in self._unsaved))
            self._unsaved = []


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]
