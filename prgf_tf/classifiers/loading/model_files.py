"""The files of a timm, transformers or KerasHub model, in a folder or a repository."""

import hashlib
import json
from collections.abc import Callable, Container
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prgf_tf.core.errors import InputError
from prgf_tf.data.file_formats import file_digest
from prgf_tf.data.text import read_bytes

CONFIG, ADAPTER = "config.json", "adapter_config.json"
WEIGHT_SUFFIXES = ".safetensors", ".bin", ".pth", ".pt", ".ckpt"
Config = dict[str, Any]


def refuse_adapter(names: Container[str]) -> None:
    if ADAPTER in names:
        raise InputError(
            f"it has a PEFT adapter, such as LoRA ({ADAPTER}), without which it is another model. "
            "Save the result of the PEFT model's merge_and_unload() to a folder of its own, or "
            "give the loaded model as python:MODULE:CALLABLE"
        )


@dataclass
class ModelFiles:
    folder: Path
    names: set[str]
    fetch: Callable[[str], Path]  # into `folder`, where it is not there yet
    revision: str | None = None  # the repository's commit
    why_incomplete: str | None = None  # where `names` are only those that a cache holds

    @classmethod
    def in_folder(cls, folder: Path) -> "ModelFiles":
        return cls(folder, {p.name for p in folder.iterdir() if p.is_file()}, folder.joinpath)

    def keep_weights(self, name: str) -> None:
        """The user has named that file, so no other weights are meant."""
        if name not in self.names:
            raise self.missing(name)
        others = (n for n in self.names if not any(kind in n for kind in WEIGHT_SUFFIXES))
        self.names = {*others, name}

    def read_json(self, name: str) -> Config:
        data = read_bytes(path := self.fetch(name))
        try:
            content = json.loads(data)
        except (ValueError, RecursionError) as error:
            raise self.damaged(path, f"not valid JSON: {error}") from error
        if not isinstance(content, dict):
            raise self.damaged(path, "not a JSON object")
        return content

    def fingerprint(self, weights: list[Path]) -> str:
        """Of these and the configuration. The hub's cache names weights by their hash."""
        whole = hashlib.sha256(self.fetch(CONFIG).read_bytes())
        for path in weights:
            found = file_digest(path)
            named = path.readlink().name if self.revision and path.is_symlink() else found
            if len(named) == len(found) and named != found:
                raise self.damaged(path, "its checksum is not the hub's")
            whole.update(found.encode())
        return whole.hexdigest()

    def missing(self, what: str) -> InputError:
        if self.why_incomplete:
            return InputError(f"{what} is missing: {self.why_incomplete}")
        return InputError(f"it has no {what}")

    def damaged(self, path: Path, reason: str) -> InputError:
        advice = f". Delete {path.resolve()}, and it is downloaded again" if self.revision else ""
        return InputError(f"{path.name} is damaged ({reason}){advice}")
