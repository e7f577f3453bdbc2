"""KerasHub's presets: a folder or repository with a backbone, a task and their weights."""

import warnings
from types import ModuleType

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.other_tasks import no_classifier
from prgf_tf.core.errors import InputError, brief
from prgf_tf.loading.formats.keras_models import keras_network
from prgf_tf.loading.model_files import Config, ModelFiles

_TASK = "task.json"


def is_preset(config: Config) -> bool:
    return str(config.get("module")).startswith("keras_hub.")


def import_keras_hub() -> ModuleType:
    try:
        with warnings.catch_warnings(action="ignore"):
            import keras_hub
    except Exception as error:  # it reaches into Keras, and so fails in many ways with another
        raise InputError(
            f"it is a KerasHub model, and keras_hub cannot be imported ({brief(error, 120)}); "
            "pip install keras-hub 'keras!=3.16.0'"
        ) from error
    return keras_hub


def load_preset(files: ModelFiles, card: Card) -> Network:
    """Without a saved task, KerasHub would put a random head on the backbone."""
    task = files.read_json(_TASK).get("class_name", "") if _TASK in files.names else "backbone"
    if "ImageClassifier" not in task:
        raise InputError(no_classifier(f"a KerasHub {task}"))
    if not any(name.startswith("task.weights") for name in files.names):
        raise files.missing("task.weights.h5")
    keras_hub = import_keras_hub()
    for name in sorted(files.names):
        if name.endswith((".json", ".h5")) and "/" not in name:
            files.fetch(name)
    model = keras_hub.models.ImageClassifier.from_preset(str(files.folder.absolute()))
    return keras_network(model, card)
