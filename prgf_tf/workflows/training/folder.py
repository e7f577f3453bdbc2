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
from prgf_tf.core.files import arrays_bytes, json_text
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.results.saved_files import HARDENING
from prgf_tf.workflows.training.keras_copies import MODEL
from prgf_tf.workflows.training.recipe import Recipe
from prgf_tf.workflows.training.schedule import Course
from prgf_tf.workflows.training.validation import Score

CARD, HELD_OUT, _CHECKPOINT = "model.toml", "held_out.json", "checkpoint.npz"
_OF_THE_SOURCE = "source", "description", "url", "signature"


class HardeningFolder:
    """The checkpoint, model and summary of a hardening. Making it refuses another one's folder."""

    def __init__(self, output: OutputFolder, identity: dict[str, Any], source: str | None) -> None:
        """`source` is the given model's file."""
        self.output, self.path = output, output.path
        if source and os.path.realpath(source) == os.path.realpath(self.path / MODEL):
            raise InputError(
                f"--output_dir: {self.path / MODEL} is the given model; choose another folder"
            )
        output.record.accept({"method": "harden", **identity})
        output.begin([HARDENING, MODEL, CARD, HELD_OUT, _CHECKPOINT])

    @property
    def is_trained(self) -> bool:
        return all((self.path / name).is_file() for name in (HARDENING, MODEL))

    @property
    def has_begun(self) -> bool:
        return self.is_trained or (self.path / _CHECKPOINT).is_file()

    @property
    def model_file(self) -> Path:
        """What `--model` is to name: the card, where the model needs one."""
        return self.path / (CARD if (self.path / CARD).is_file() else MODEL)

    def save_checkpoint(self, course: Course, state: list[np.ndarray]) -> None:
        record = json.dumps(vars(course) | {"best_weights": len(course.best_weights)})
        content = arrays_bytes(np.array(record), *course.best_weights, *state)
        self.output.write_changing(_CHECKPOINT, content)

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
        """Loads the weights alone, since the layers in somebody else's folder could hold code."""
        try:
            model.load_weights(self.path / MODEL)
        except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
            cause = f"{self.path / MODEL} does not fit the model ({brief(error)})"
            raise InputError(f"{cause}; add --overwrite") from error

    def save_model(self, content: bytes, card: Card, summary: dict[str, Any]) -> None:
        self.output.write(MODEL, content)
        stated = {key: value for key, value in asdict(card).items() if value not in (None, ())}
        if keys := {key: value for key, value in stated.items() if key not in _OF_THE_SOURCE}:
            # JSON spells these values as TOML does.
            lines = ({"source": MODEL} | keys).items()
            self.output.write(
                CARD, "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in lines)
            )
        self.output.write(HARDENING, json_text(summary))
        self.output.remove([_CHECKPOINT])
