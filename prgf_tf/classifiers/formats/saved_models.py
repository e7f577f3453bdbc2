"""SavedModel folders, TF1 or TF2, with a signature or a callable."""

import hashlib
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tensorflow as tf
from google.protobuf import message, text_format
from tensorflow.core.protobuf import saved_model_pb2

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.activations import read_before_activation
from prgf_tf.classifiers.formats.decoding import from_decoded_pixels
from prgf_tf.classifiers.loading.exported_cards import CARD_FILE, apply_exported_card
from prgf_tf.classifiers.loading.losses import loss_of_output
from prgf_tf.classifiers.loading.signatures import Signature, bind, chosen_signature, defaults_of
from prgf_tf.classifiers.loading.tf_examples import parsed_features
from prgf_tf.classifiers.network import GraphNetwork
from prgf_tf.classifiers.other_tasks import Loss
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo, pick_reply
from prgf_tf.classifiers.safety.saved_models import check_saved_model
from prgf_tf.core.errors import InputError, brief


def is_saved_model(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("saved_model.pb", "saved_model.pbtxt"))


def versions_in(folder: Path) -> list[Path]:
    """The numbered subfolders, oldest first."""
    numbered = [path for path in folder.glob("*") if path.name.isdecimal() and path.is_dir()]
    return sorted(numbered, key=lambda path: int(path.name))


def load_saved_model(folder: Path, card: Card, unsafe_load: bool) -> GraphNetwork:
    if not is_saved_model(folder):
        versions = [path for path in versions_in(folder) if is_saved_model(path)]
        if not versions and any(folder.glob("*.pt")):
            raise InputError(
                "the folder has PyTorch weights without their module; load them in a function, "
                "and name that as python:MODULE:CALLABLE"
            )
        if not versions:
            raise InputError("the folder has no saved_model.pb, nor a numbered subfolder with one")
        folder = versions[-1]
    network = saved_model_network(str(folder), card, unsafe_load)
    digest = hashlib.sha256()
    # The index holds a checksum of every variable.
    patterns = "saved_model.pb*", "variables/*.index", CARD_FILE
    for path in sorted(path for pattern in patterns for path in folder.glob(pattern)):
        digest.update(path.read_bytes())
    network.fingerprint, network.hashes_weights = digest.hexdigest(), True
    return network


def saved_model_network(folder: str, card: Card, unsafe_load: bool) -> GraphNetwork:
    """`folder` may be on any file system that TensorFlow reads."""
    if not unsafe_load:
        check_folder(folder)
    loaded = _load(folder)
    if loaded.signatures or card.signature:
        network = _from_signature(loaded, folder, card)
    elif callable(loaded):
        network = _from_callable(loaded, card)
    else:
        raise InputError("the SavedModel has no signature and cannot be called")
    network.resources = loaded
    network.loss = _keras_loss(folder, network.output_name)
    read_before_activation(network)
    apply_exported_card(network, folder)
    return network


def check_folder(folder: str) -> None:
    """Raises `InputError` if the SavedModel could run code or reach files that are not its own."""
    check_saved_model(*_read(folder))


def _read(folder: str) -> tuple[Any, str]:
    """Returns the `SavedModel` message that TensorFlow would load, and its file."""
    saved, path = saved_model_pb2.SavedModel(), f"{folder}/saved_model.pb"
    try:
        if tf.io.gfile.exists(path):
            saved.ParseFromString(_content(path))
        else:
            text_format.Parse(_content(path := f"{path}txt"), saved)
    except (tf.errors.OpError, message.DecodeError, text_format.ParseError, ValueError) as error:
        raise InputError(f"TensorFlow cannot load it: {brief(error)}") from error
    return saved, path


def _content(path: str) -> bytes:
    with tf.io.gfile.GFile(path, "rb") as file:
        return file.read()


def _keras_loss(folder: str, output: str | None) -> Loss | None:
    """Keras 2 saves a model as a SavedModel too, and records its losses beside the graph."""
    if not tf.io.gfile.exists(path := f"{folder}/keras_metadata.pb"):
        return None
    from tf_keras.protobuf import saved_metadata_pb2

    try:
        nodes = saved_metadata_pb2.SavedMetadata.FromString(_content(path)).nodes
        model: Any = next((json.loads(node.metadata) for node in nodes if node.node_id == 0), {})
    except (message.DecodeError, ValueError) as error:
        raise InputError(f"its keras_metadata.pb is damaged: {brief(error)}") from error
    layers = model.get("config", {}).get("output_layers")
    if isinstance(layers, dict):  # Keras orders them by key
        outputs = [[key, layers[key][0]] for key in sorted(layers) if isinstance(layers[key], list)]
    else:
        outputs = [[layer[0]] for layer in layers or () if isinstance(layer, list)]
    # The signature and the losses may each name an output by its key or by its layer.
    position = next((index for index, names in enumerate(outputs) if output in names), None)
    if len(outputs) < 2:
        position = 0
    names = outputs[position] if outputs and position is not None else [output or ""]
    return loss_of_output((model.get("training_config") or {}).get("loss"), names, position)


def _load(folder: str) -> Any:
    errors = []
    for tags in (None, ["serve"], []):  # TF1 files may hold a graph for training too
        try:
            return tf.saved_model.load(folder, tags=tags)
        except Exception as error:
            errors.append(error)
    raise InputError(f"TensorFlow cannot load it: {brief(errors[0])}") from errors[0]


def _recorded_signatures(folder: str) -> dict[str, Any]:
    """Loading drops their defaults and methods, so they are read from the file."""
    graphs = _read(folder)[0].meta_graphs
    return {n: each for g in reversed(graphs) for n, each in g.signature_def.items()}


def _from_signature(loaded: Any, folder: str, card: Card) -> GraphNetwork:
    def infos(tensors: Any) -> dict[str, TensorInfo]:
        return {name: TensorInfo.of(tensor) for name, tensor in tensors.items()}

    signatures = {
        name: Signature(infos(each.structured_input_signature[1]), infos(each.structured_outputs))
        for name, each in loaded.signatures.items()
    }
    name = chosen_signature(signatures, card)
    function, signature = loaded.signatures[name], signatures[name]
    takes_text = any(info.dtype == "string" for info in signature.inputs.values())
    if takes_text and (features := parsed_features(function)) is not None:
        signature = replace(signature, takes_examples=True, features=features)
    if (takes_text or len(signature.inputs) > 1) and (
        kept := _recorded_signatures(folder).get(name)
    ):
        signature = replace(signature, defaults=defaults_of(kept), method=kept.method_name)
    binding = bind({name: signature}, card, guess_output=True)

    def answer(values: tf.Tensor) -> Reply:
        count = tf.shape(values)[0]
        values = binding.example.wrapped(values) if binding.example else values
        inputs = binding.inputs(values, count, tf.repeat)
        return binding.reply(function(**tf.nest.map_structure(tf.convert_to_tensor, inputs)))

    def call(batch: tf.Tensor) -> Reply:
        if encode := _ENCODERS.get(binding.encoding):
            batch = tf.map_fn(encode, batch, fn_output_signature=tf.string)
        return answer(batch)

    network = GraphNetwork(
        call=call,
        input_shape=binding.image_shape,
        input_dtype=binding.image_dtype,
        output_name=binding.output_name,
    )
    if binding.encoding in _ENCODERS:
        network.translate = partial(from_decoded_pixels, network, answer)
    return network


def _raw_bytes(image: tf.Tensor) -> tf.Tensor:
    single_bytes = tf.constant([bytes([value]) for value in range(256)])
    return tf.strings.reduce_join(tf.gather(single_bytes, tf.cast(image, tf.int32)))


_ENCODERS: dict[str | None, Any] = {"png": tf.io.encode_png, "raw": _raw_bytes}


def _from_callable(loaded: Any, card: Card) -> GraphNetwork:
    traces = getattr(loaded.__call__, "concrete_functions", [])
    specs = tf.nest.flatten(traces[0].structured_input_signature) if traces else []
    spec = next((spec for spec in specs if isinstance(spec, tf.TensorSpec)), None)
    info = TensorInfo("float32", None) if spec is None else TensorInfo.of(spec)
    return GraphNetwork(
        call=lambda batch: pick_reply(loaded(batch), card.output_name),
        input_shape=info.shape,
        input_dtype=info.dtype,
    )
