"""Loads a KerasHub preset: a folder or a repository with a backbone, a task and their weights."""

import json
import warnings
from types import ModuleType

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.keras_models import keras_network
from prgf_tf.classifiers.loading.model_files import CONFIG, Config, ModelFiles
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.other_tasks import not_a_classifier_message
from prgf_tf.classifiers.safety.keras_files import (
    check_hdf5,
    check_serialised_objects,
    serialised_objects,
)
from prgf_tf.classifiers.safety.refusal import unsafe_file_error
from prgf_tf.core.errors import InputError, brief

_TASK_FILE = "task.json"


def is_preset(config: Config) -> bool:
    """Returns whether the content of a `config.json` describes a KerasHub model."""
    return str(config.get("module")).startswith("keras_hub.")


def import_keras_hub() -> ModuleType:
    """Imports KerasHub, or raises an `InputError` that says how to install it."""
    try:
        with warnings.catch_warnings(action="ignore"):
            import keras_hub
    # It uses Keras's internals, so it can fail in many ways with another version of Keras.
    except Exception as error:
        raise InputError(
            f"it is a KerasHub model, and keras_hub cannot be imported ({brief(error, 120)}); "
            "pip install keras-hub 'keras!=3.16.0'"
        ) from error
    return keras_hub


def load_preset(files: ModelFiles, card: Card, unsafe_load: bool) -> Network:
    """Fetches and checks the files of a preset, and returns the network of its image classifier."""
    _require_trained_classifier(files)
    names = sorted(
        name for name in files.names if name.endswith((".json", ".h5")) and "/" not in name
    )
    if not unsafe_load:
        for name in names:
            if name.endswith(".json"):
                _check_json(files, name)
    keras_hub = import_keras_hub()
    for name in names:
        path = files.fetch(name)
        if path.suffix == ".h5" and not unsafe_load:
            check_hdf5(path)
    model = keras_hub.models.ImageClassifier.from_preset(str(files.folder.absolute()))
    return keras_network(model, card)


def _require_trained_classifier(files: ModelFiles) -> None:
    """Refuses a preset without a saved classifier, for which KerasHub would make a random head."""
    task = "backbone"
    if _TASK_FILE in files.names:
        task = files.read_json(_TASK_FILE).get("class_name", "")
    if "ImageClassifier" not in task:
        raise InputError(not_a_classifier_message(f"a KerasHub {task}"))
    if not any(name.startswith("task.weights") for name in files.names):
        raise files.missing("task.weights.h5")


def _check_json(files: ModelFiles, name: str) -> None:
    """Checks a configuration of layers, or the index of weights that are split into shards."""
    content = json.loads(files.fetch(name).read_bytes())
    config_file = files.fetch(CONFIG)
    check_serialised_objects(list(serialised_objects(content)), config_file)
    if not name.endswith(".weights.json"):
        return
    for entry in content["weight_map"].values():
        shards = [entry] if isinstance(entry, str) else entry
        for shard in shards:
            if not (shard.endswith(".h5") and shard in files.names and "/" not in shard):
                raise unsafe_file_error(
                    f"it would read {shard!r}, which is not among its weight files"
                )
