"""KerasHub's presets: a folder or repository with a backbone, a task and their weights."""

import json
import warnings
from types import ModuleType

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.keras_models import keras_network
from prgf_tf.classifiers.loading.model_files import CONFIG, Config, ModelFiles
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.other_tasks import no_classifier
from prgf_tf.classifiers.safety.keras_files import check_hdf5, check_parts, parts_of
from prgf_tf.classifiers.safety.refusal import unsafe
from prgf_tf.core.errors import InputError, brief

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


def load_preset(files: ModelFiles, card: Card, unsafe_load: bool) -> Network:
    """Without a saved task, KerasHub would put a random head on the backbone."""
    task = files.read_json(_TASK).get("class_name", "") if _TASK in files.names else "backbone"
    if "ImageClassifier" not in task:
        raise InputError(no_classifier(f"a KerasHub {task}"))
    if not any(name.startswith("task.weights") for name in files.names):
        raise files.missing("task.weights.h5")
    names = [name for name in files.names if name.endswith((".json", ".h5")) and "/" not in name]
    if not unsafe_load:
        for name in sorted(n for n in names if n.endswith(".json")):
            _check_json(files, name)
    keras_hub = import_keras_hub()
    for path in map(files.fetch, sorted(names)):
        if path.suffix == ".h5" and not unsafe_load:
            check_hdf5(path)
    model = keras_hub.models.ImageClassifier.from_preset(str(files.folder.absolute()))
    return keras_network(model, card)


def _check_json(files: ModelFiles, name: str) -> None:
    """Checks a configuration of layers, or a list of the files that the weights are split into."""
    content, config_file = json.loads(files.fetch(name).read_bytes()), files.fetch(CONFIG)
    check_parts(list(parts_of(content)), config_file)
    if name.endswith(".weights.json"):
        for shards in content["weight_map"].values():
            for shard in [shards] if isinstance(shards, str) else shards:
                if not (shard.endswith(".h5") and shard in files.names and "/" not in shard):
                    raise unsafe(f"it would read {shard!r}, which is not among its weight files")
