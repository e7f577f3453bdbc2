"""The output folder of a hardening: a checkpoint while it trains, and then the model."""

import json
import os
import zipfile
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.core.errors import InputError, brief
from prgf_tf.data.sources import RUN_MARKER
from prgf_tf.reports.ci_files import JUNIT, MARKDOWN
from prgf_tf.reports.saved_run import FORMAT_VERSION, PROFILE, read_json
from prgf_tf.runs.earlier_run import DifferentRun, refuse_earlier_format
from prgf_tf.runs.files import arrays_bytes, json_text, write_atomically, writing_to
from prgf_tf.runs.ownership import Ledger
from prgf_tf.training.keras_copies import MODEL
from prgf_tf.training.recipe import Recipe
from prgf_tf.training.schedule import Course
from prgf_tf.training.validation import Score

CARD, SUMMARY, HELD_OUT, _CHECKPOINT = (
    "model.toml",
    "hardening.json",
    "held_out.json",
    "checkpoint.npz",
)
_FILES = SUMMARY, MODEL, CARD, HELD_OUT, _CHECKPOINT  # the first vouches for the others
_OF_THE_SOURCE = "source", "description", "url", "signature"


class HardeningFolder:
    """Use it within `locked`."""

    def __init__(
        self, path: Path, identity: dict[str, Any], overwrite: bool, source: str | None
    ) -> None:
        """`source` is the given model's file."""
        self.path, identity = path, json.loads(json.dumps({"method": "harden", **identity}))
        if source and os.path.realpath(source) == os.path.realpath(path / MODEL):
            raise InputError(
                f"--output_dir: {path / MODEL} is the given model; choose another folder"
            )
        with writing_to(path):
            self.ledger = Ledger(path)
            earlier = identity
            if (path / RUN_MARKER).exists():
                earlier = read_json(path / RUN_MARKER).get("identity", {})
            if earlier.get("method") != "harden" or self.ledger.owns(PROFILE):
                raise InputError(f"--output_dir: {path} holds another kind of run; choose another")
            if not overwrite:
                refuse_earlier_format(path)
            self.ledger.refuse_foreign(_FILES)
            if overwrite:
                self.ledger.remove([*_FILES, MARKDOWN, JUNIT])
            elif differing := [key for key in identity if identity[key] != earlier.get(key)]:
                raise DifferentRun(path, f"it had other {differing[0].replace('_', ' ')}")
            self.ledger.reserve(RUN_MARKER)
            manifest = {"format_version": FORMAT_VERSION, "identity": identity}
            write_atomically(path / RUN_MARKER, json_text(manifest))

    @property
    def is_trained(self) -> bool:
        return all((self.path / name).is_file() for name in (SUMMARY, MODEL))

    @property
    def has_begun(self) -> bool:
        return self.is_trained or (self.path / _CHECKPOINT).is_file()

    @property
    def model_file(self) -> Path:
        """What `--model` is to name: the card, where the model needs one."""
        return self.path / (CARD if (self.path / CARD).is_file() else MODEL)

    def write(self, name: str, content: bytes | str) -> None:
        with writing_to(self.path):
            self.ledger.write(name, content)

    def save_checkpoint(self, course: Course, state: list[np.ndarray]) -> None:
        record = json.dumps(vars(course) | {"best_weights": len(course.best_weights)})
        with writing_to(self.path):
            self.ledger.reserve(_CHECKPOINT)
            content = arrays_bytes([np.array(record), *course.best_weights, *state])
            write_atomically(self.path / _CHECKPOINT, content)

    def checkpoint(self) -> tuple[Course, list[np.ndarray]] | None:
        if not (file := self.path / _CHECKPOINT).is_file():
            return None
        try:
            with np.load(file) as archive:
                record, *arrays = archive.values()
        except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{file} is damaged ({brief(error)}); add --overwrite") from error
        course = Course(**(fields := json.loads(str(record))))
        course.recipe, course.scores = Recipe(*course.recipe), [Score(*s) for s in course.scores]
        course.best_weights = arrays[: fields["best_weights"]]
        return course, arrays[fields["best_weights"] :]

    def load_weights(self, model: Any) -> None:
        """The weights alone, since the layers in somebody else's folder could hold code."""
        try:
            model.load_weights(self.path / MODEL)
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            cause = f"{self.path / MODEL} does not fit the model ({brief(error)})"
            raise InputError(f"{cause}; add --overwrite") from error

    def save_model(self, content: bytes, card: Card, summary: dict[str, Any]) -> None:
        self.write(MODEL, content)
        stated = {key: value for key, value in asdict(card).items() if value not in (None, ())}
        if keys := {key: value for key, value in stated.items() if key not in _OF_THE_SOURCE}:
            # JSON spells these values as TOML does.
            lines = ({"source": MODEL} | keys).items()
            self.write(
                CARD, "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in lines)
            )
        self.write(SUMMARY, json_text(summary))
        with writing_to(self.path):
            self.ledger.remove([_CHECKPOINT])
