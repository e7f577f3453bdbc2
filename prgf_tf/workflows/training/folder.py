"""Manages the output folder of a hardening, which is the adversarial training of a given model.

While the training runs, the folder holds a checkpoint. When it ends, the model's files and the
summary replace the checkpoint. One of those files may be the *card*, `model.toml`, which says how
to feed the model and read its outputs.
"""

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
from prgf_tf.workflows.training.recipe import TrainingRecipe
from prgf_tf.workflows.training.split import ImageSplit
from prgf_tf.workflows.training.state import TrainingState
from prgf_tf.workflows.training.trainer import WeightArrays
from prgf_tf.workflows.training.validation import ValidationBaseline, ValidationScore

_CARD_FILE = "model.toml"
_HELD_OUT_FILE = "held_out.json"
_CHECKPOINT_FILE = "checkpoint.npz"
# These keys of a card are about a model's own file, and not about how to feed and read the model.
_SOURCE_KEYS = ("source", "description", "url", "signature")


class HardeningFolder:
    """Reads and writes the checkpoint, the model and the summary of one hardening."""

    def __init__(
        self,
        output: OutputFolder,
        identity: dict[str, Any],
        given_source: str | None,
        model_files: Sequence[str],
    ) -> None:
        """Claims the folder, and refuses it if it holds the given model or a different run.

        Args:
            output: The open output folder.
            identity: All that determines the result. A run resumes only if this is the same.
            given_source: The file or folder of the given model, which must not be overwritten.
            model_files: The names of the hardened model's files. The first holds the weights.
        """
        self.output = output
        self.path = output.path
        self.weights_file = self.path / model_files[0]
        written_paths = [self.path, *(self.path / name for name in model_files)]
        for path in written_paths:
            if given_source and os.path.realpath(given_source) == os.path.realpath(path):
                raise InputError(f"--output_dir: {path} is the given model; choose another folder")
        output.record.accept({"method": "harden", **identity})
        output.begin([HARDENING, *model_files, _CARD_FILE, _HELD_OUT_FILE, _CHECKPOINT_FILE])

    @property
    def is_trained(self) -> bool:
        return (self.path / HARDENING).is_file() and self.weights_file.is_file()

    @property
    def has_checkpoint(self) -> bool:
        return (self.path / _CHECKPOINT_FILE).is_file()

    @property
    def model_file(self) -> Path | None:
        """Returns the path that `--model` takes to load the hardened model.

        A bare `state_dict` has none, because it cannot be loaded without the module's class.
        """
        if (self.path / _CARD_FILE).is_file():
            return self.path / _CARD_FILE
        if self.weights_file.suffix == ".keras":
            return self.weights_file
        is_library_folder = self.output.owns(CONFIG)  # of timm or transformers
        return self.path if is_library_folder else None

    def save_checkpoint(self, state: TrainingState, trainer_state: WeightArrays) -> None:
        """Writes the checkpoint, which is an archive of arrays.

        The first array is JSON text. Then come the best weights, the costly weights and the
        trainer's state. In place of each list of weights, the JSON has its length. The costly
        weights are the most robust of those that the validation rejected for doing harm, such as
        losing too much clean accuracy.
        """
        record = {
            "recipe": state.recipe,
            "class_weights": state.class_weights,
            "progress": state.progress,
            "steps": state.steps,
            "pressure": state.attack_strength,  # `_read_checkpoint` renames this key again.
            "baseline": state.baseline,
            "scores": state.scores,
            "best_weights": len(state.best_weights),
            "costly_weights": len(state.costly_weights),
            "costly_index": state.costly_index,
        }
        content = arrays_bytes(
            np.array(json.dumps(record)), *state.best_weights, *state.costly_weights, *trainer_state
        )
        self.output.write_changing(_CHECKPOINT_FILE, content)

    def load_checkpoint(self) -> tuple[TrainingState, WeightArrays] | None:
        """Returns the two states that `save_checkpoint` wrote, or None if it has written none."""
        if not self.has_checkpoint:
            return None
        file = self.path / _CHECKPOINT_FILE
        try:
            return _read_checkpoint(file)
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{file} is damaged ({brief(error)}); add --overwrite") from error

    def save_held_out_names(self, split: ImageSplit) -> None:
        """Writes the names of the validation and the test images."""
        names = {
            "validation": [entry.name for entry in split.validation],
            "test": [entry.name for entry in split.test.entries],
        }
        self.output.write(_HELD_OUT_FILE, json_text(names))

    def save_model(
        self, files: Mapping[str, bytes], card: Card | None, summary: dict[str, Any]
    ) -> None:
        """Writes the model's files, its card and the summary, and then removes the checkpoint."""
        for name, content in files.items():
            self.output.write(name, content)
        if card is not None:
            self._save_card(card)
        self.output.write(HARDENING, json_text(summary))
        self.output.remove([_CHECKPOINT_FILE])

    def _save_card(self, card: Card) -> None:
        """Writes the card as TOML, unless it says nothing about how to feed and read the model."""
        stated = {key: value for key, value in asdict(card).items() if value not in (None, ())}
        settings = {key: value for key, value in stated.items() if key not in _SOURCE_KEYS}
        if not settings:
            return
        entries = {"source": stated["source"], **settings}
        # JSON spells these values as TOML does.
        lines = [
            f"{key} = {json.dumps(value, ensure_ascii=False)}\n" for key, value in entries.items()
        ]
        self.output.write(_CARD_FILE, "".join(lines))


def _read_checkpoint(file: Path) -> tuple[TrainingState, WeightArrays]:
    """Reads the archive that `HardeningFolder.save_checkpoint` writes."""
    with np.load(file) as archive:
        text, *arrays = archive.values()
    fields = json.loads(str(text))
    for name in ("best_weights", "costly_weights"):
        count = fields[name]
        fields[name] = arrays[:count]
        arrays = arrays[count:]
    fields["attack_strength"] = fields.pop("pressure")
    # JSON has turned the named tuples into lists.
    fields["recipe"] = TrainingRecipe(*fields["recipe"])
    fields["baseline"] = ValidationBaseline(*fields["baseline"])
    fields["scores"] = [ValidationScore(*score) for score in fields["scores"]]
    return TrainingState(**fields), arrays
