"""Defines `ModelFiles`, the files of a timm, transformers or KerasHub model.

They may lie in a local folder or in a repository on Hugging Face, and the loaders treat both alike.
"""

import hashlib
import json
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.data.file_formats import file_digest
from prgf_tf.data.text import read_bytes

CONFIG = "config.json"
ADAPTER_CONFIG = "adapter_config.json"  # PEFT writes it beside an adapter's weights
WEIGHT_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt", ".ckpt")

Config = dict[str, Any]  # the contents of a JSON file


@dataclass
class ModelFiles:
    """The files of one model. Those of a repository are downloaded when they are first needed.

    Attributes:
        folder: The folder that holds the files, or will hold them.
        names: The names of all files, whether or not they have been downloaded.
        fetch: Returns the path of the named file, and downloads it first if need be.
        revision: The repository's commit, or None for a local folder.
        why_incomplete: Why the hub could not be used, if `names` are only those in its cache.
    """

    folder: Path
    names: set[str]
    fetch: Callable[[str], Path]
    revision: str | None = None
    why_incomplete: str | None = None

    @classmethod
    def in_folder(cls, folder: Path) -> "ModelFiles":
        """Returns the files that lie directly in a local folder."""
        names = {path.name for path in folder.iterdir() if path.is_file()}
        return cls(folder, names, fetch=folder.joinpath)

    def keep_weights(self, name: str) -> None:
        """Forgets all files of weights but this one, which the user has named."""
        if name not in self.names:
            raise self.missing(name)
        self.names = {other for other in self.names if not _belongs_to_weights(other)} | {name}

    def read_json(self, name: str) -> Config:
        """Returns the JSON object in the named file, or raises `InputError` if it is damaged."""
        path = self.fetch(name)
        data = read_bytes(path)
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise self.damaged(path, f"not valid JSON: {error}") from error
        if not isinstance(content, dict):
            raise self.damaged(path, "not a JSON object")
        return content

    def fingerprint(self, weights: list[Path]) -> str:
        """Returns a hash of the configuration and these weights, and verifies any downloads."""
        combined = hashlib.sha256(self.fetch(CONFIG).read_bytes())
        for path in weights:
            digest = file_digest(path)
            self._verify_download(path, digest)
            combined.update(digest.encode())
        return combined.hexdigest()

    def _verify_download(self, path: Path, digest: str) -> None:
        """Raises `InputError` if a file from the hub does not have the hub's checksum.

        In the hub's cache, a file is a link to one that is named by its hash. A name of another
        length is another kind of hash, and cannot be compared.
        """
        if not (self.revision and path.is_symlink()):
            return
        expected = path.readlink().name
        if len(expected) == len(digest) and expected != digest:
            raise self.damaged(path, "its checksum is not the hub's")

    def missing(self, what: str) -> InputError:
        """Returns the error for a file that the model needs and lacks."""
        if self.why_incomplete:
            return InputError(f"{what} is missing: {self.why_incomplete}")
        return InputError(f"it has no {what}")

    def damaged(self, path: Path, reason: str) -> InputError:
        """Returns the error for a damaged file, which for a download says how to repair it."""
        message = f"{path.name} is damaged ({reason})"
        if self.revision:
            message += f". Delete {path.resolve()}, and it is downloaded again"
        return InputError(message)


def refuse_adapter(names: Container[str]) -> None:
    """Raises `InputError` if a PEFT adapter is among the files, since loading would ignore it."""
    if ADAPTER_CONFIG in names:
        raise InputError(
            f"it has a PEFT adapter, such as LoRA ({ADAPTER_CONFIG}), without which it is another "
            "model. Save the result of the PEFT model's merge_and_unload() to a folder of its own, "
            "or give the loaded model as python:MODULE:CALLABLE"
        )


def _belongs_to_weights(name: str) -> bool:
    """Returns whether a file holds weights or their index, as model.safetensors.index.json does."""
    return any(suffix in name for suffix in WEIGHT_SUFFIXES)
