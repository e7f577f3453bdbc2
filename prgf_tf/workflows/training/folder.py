"""The output folder of a hardening: a checkpoint while it trains, and then the model."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.loading.model_files import CONFIG
from prgf_tf.core.errors import InputError, brief
from prgf_tf.core.files import arrays_bytes, json_text
from prgf_tf.engine.output_folder import OutputFolder
from prgf_tf.results.saved_files import HARDENING
from prgf_tf.workflows.training.course import Course
from prgf_tf.workflows.training.recipe import TrainingRecipe
from prgf_tf.workflows.training.trainer import Weights
from prgf_tf.workflows.training.validation import Baseline, ValidationScore

CARD, HELD_OUT, _CHECKPOINT = "model.toml", "held_out.json", "checkpoint.npz"
_OF_THE_SOURCE = "source", "description", "url", "signature"
_WEIGHTS = "best_weights", "costly_weights"  # the fields of a course that are arrays


class HardeningFolder:
    """The checkpoint, model and summary of a hardening. Making it refuses another one's folder."""

    def __init__(
        self,
        output: OutputFolder,
        identity: dict[str, Any],
        source: str | None,
        model_files: Sequence[str],
    ) -> None:
        """`source` is the given model's file or folder. The first model file has the weights."""
        self.output, self.path = output, output.path
        self.weights_file = self.path / model_files[0]
        for own in (self.path, *(self.path / name for name in model_files)):
            if source and os.path.realpath(source) == os.path.realpath(own):
                raise InputError(f"--output_dir: {own} is the given model; choose another folder")
        output.record.accept({"method": "harden", **identity})
        output.begin([HARDENING, *model_files, CARD, HELD_OUT, _CHECKPOINT])

    @property
    def is_trained(self) -> bool:
        return (self.path / HARDENING).is_file() and self.weights_file.is_file()

    @property
    def has_begun(self) -> bool:
        return self.is_trained or (self.path / _CHECKPOINT).is_file()

    @property
    def model_file(self) -> Path | None:
        """What `--model` is to name. Nothing can stand for a `state_dict` without its class."""
        if (self.path / CARD).is_file():
            return self.path / CARD
        if self.weights_file.suffix == ".keras":
            return self.weights_file
        return self.path if self.output.owns(CONFIG) else None

    def save_checkpoint(self, course: Course, state: Weights) -> None:
        arrays = [getattr(course, name) for name in _WEIGHTS]
        record = json.dumps(vars(course) | dict(zip(_WEIGHTS, map(len, arrays), strict=True)))
        content = arrays_bytes(np.array(record), *arrays[0], *arrays[1], *state)
        self.output.write_changing(_CHECKPOINT, content)

    def checkpoint(self) -> tuple[Course, Weights] | None:
        """Returns the course and the trainer's state, if a training has begun here."""
        if not (file := self.path / _CHECKPOINT).is_file():
            return None
        try:
            with np.load(file) as archive:
                record, *arrays = archive.values()
            fields = json.loads(str(record))
            for name in _WEIGHTS:
                fields[name], arrays = arrays[: fields[name]], arrays[fields[name] :]
            course = Course(**fields)
            course.recipe, course.baseline = (
                TrainingRecipe(*course.recipe),
                Baseline(*fields["baseline"]),
            )
            course.scores = [ValidationScore(*each) for each in course.scores]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{file} is damaged ({brief(error)}); add --overwrite") from error
        return course, arrays

    def save_model(
        self, files: Mapping[str, bytes], card: Card | None, summary: dict[str, Any]
    ) -> None:
        for name, content in files.items():
            self.output.write(name, content)
        stated = {k: v for k, v in asdict(card or Card()).items() if v not in (None, ())}
        if keys := {key: value for key, value in stated.items() if key not in _OF_THE_SOURCE}:
            # JSON spells these values as TOML does.
            lines = ({"source": stated["source"]} | keys).items()
            self.output.write(
                CARD, "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in lines)
            )
        self.output.write(HARDENING, json_text(summary))
        self.output.remove([_CHECKPOINT])
