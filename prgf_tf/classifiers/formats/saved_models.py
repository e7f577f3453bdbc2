"""Loads SavedModel folders of TensorFlow 1 or 2, and calls them by a signature or as an object.

The graph is checked before TensorFlow loads it (`safety/saved_models.py`). A signature may take
pixels, encoded image files, or `tf.Example` records that hold either.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import tensorflow as tf
from google.protobuf import message, text_format
from tensorflow.core.protobuf import saved_model_pb2

from prgf_tf.classifiers.card import Card
from prgf_tf.classifiers.formats.activations import skip_final_activation
from prgf_tf.classifiers.formats.decoding import scores_from_pixels
from prgf_tf.classifiers.loading.exported_cards import CARD_FILE, apply_exported_card
from prgf_tf.classifiers.loading.losses import loss_of_output
from prgf_tf.classifiers.loading.signatures import Signature, bind, chosen_signature, defaults_of
from prgf_tf.classifiers.loading.tf_examples import parsed_features
from prgf_tf.classifiers.network import GraphNetwork
from prgf_tf.classifiers.other_tasks import TrainingLoss
from prgf_tf.classifiers.replies.outputs import Reply, TensorInfo, pick_reply
from prgf_tf.classifiers.safety.saved_models import check_saved_model
from prgf_tf.core.errors import InputError, brief

# These files identify a model. The variables' index has a checksum of each, so their data need not
# be read.
_FINGERPRINTED_FILES = ("saved_model.pb*", "variables/*.index", CARD_FILE)


def is_saved_model(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ("saved_model.pb", "saved_model.pbtxt"))


def versions_in(folder: Path) -> list[Path]:
    """Returns the numbered subfolders in which TF Serving keeps versions, the oldest first."""
    numbered = [path for path in folder.glob("*") if path.name.isdecimal() and path.is_dir()]
    return sorted(numbered, key=lambda path: int(path.name))


def load_saved_model(folder: Path, card: Card, unsafe_load: bool) -> GraphNetwork:
    """Returns the network of the SavedModel in a local folder, or of its latest version there."""
    if not is_saved_model(folder):
        folder = _latest_version(folder)
    network = saved_model_network(str(folder), card, unsafe_load)
    network.fingerprint = _fingerprint(folder)
    network.hashes_weights = True
    return network


def _latest_version(folder: Path) -> Path:
    versions = [path for path in versions_in(folder) if is_saved_model(path)]
    if versions:
        return versions[-1]
    if any(folder.glob("*.pt")):
        raise InputError(
            "the folder has PyTorch weights without their module; load them in a function, "
            "and name that as python:MODULE:CALLABLE"
        )
    raise InputError("the folder has no saved_model.pb, nor a numbered subfolder with one")


def _fingerprint(folder: Path) -> str:
    paths = [path for pattern in _FINGERPRINTED_FILES for path in folder.glob(pattern)]
    digest = hashlib.sha256()
    for path in sorted(paths):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def saved_model_network(folder: str, card: Card, unsafe_load: bool) -> GraphNetwork:
    """Checks and loads a SavedModel, and returns its network without a fingerprint.

    `folder` may be on any file system that TensorFlow reads, such as `gs://`.
    """
    if not unsafe_load:
        check_saved_model_folder(folder)
    loaded = _load_with_tensorflow(folder)
    if loaded.signatures or card.signature:
        network = _signature_network(loaded, folder, card)
    elif callable(loaded):
        network = _callable_object_network(loaded, card)
    else:
        raise InputError("the SavedModel has no signature and cannot be called")
    network.resources = loaded
    network.loss = _keras_loss(folder, network.output_name)
    skip_final_activation(network)
    apply_exported_card(network, folder)
    return network


def check_saved_model_folder(folder: str) -> None:
    """Raises `InputError` if the SavedModel could run code or reach files that are not its own."""
    saved_model, path = _read_message(folder)
    check_saved_model(saved_model, path)


def _read_message(folder: str) -> tuple[Any, str]:
    """Returns the `SavedModel` message that TensorFlow would load, and the path of its file."""
    saved_model = saved_model_pb2.SavedModel()
    path = f"{folder}/saved_model.pb"
    try:
        if tf.io.gfile.exists(path):
            saved_model.ParseFromString(_read_bytes(path))
        else:
            path = f"{folder}/saved_model.pbtxt"
            text_format.Parse(_read_bytes(path), saved_model)
    except (tf.errors.OpError, message.DecodeError, text_format.ParseError, ValueError) as error:
        raise InputError(f"TensorFlow cannot load it: {brief(error)}") from error
    return saved_model, path


def _read_bytes(path: str) -> bytes:
    with tf.io.gfile.GFile(path, "rb") as file:
        return file.read()


def _load_with_tensorflow(folder: str) -> Any:
    """Loads the model's only graph, or else its graph for serving, or else its untagged one.

    A TensorFlow 1 model may hold a graph for training too, and then needs tags.
    """
    errors = []
    for tags in (None, ["serve"], []):
        try:
            return tf.saved_model.load(folder, tags=tags)
        except Exception as error:
            errors.append(error)
    raise InputError(f"TensorFlow cannot load it: {brief(errors[0])}") from errors[0]


def _signature_network(loaded: Any, folder: str, card: Card) -> GraphNetwork:
    """Returns a network that calls one of the model's signatures, and encodes images for it."""
    name, signature = _describe_chosen_signature(loaded, folder, card)
    function = loaded.signatures[name]
    binding = bind({name: signature}, card, guess_output=True)
    encode = _ENCODERS.get(binding.encoding)

    def call_signature(images: tf.Tensor) -> Reply:
        """Takes a batch of pixels or of encoded files, whichever the signature expects."""
        count = tf.shape(images)[0]
        if binding.example:
            images = binding.example.wrapped(images)
        inputs = binding.inputs(images, count, tf.repeat)
        return binding.reply(function(**tf.nest.map_structure(tf.convert_to_tensor, inputs)))

    def call(batch: tf.Tensor) -> Reply:
        if encode is not None:
            batch = tf.map_fn(encode, batch, fn_output_signature=tf.string)
        return call_signature(batch)

    network = GraphNetwork(
        call=call,
        input_shape=binding.image_shape,
        input_dtype=binding.image_dtype,
        output_name=binding.output_name,
    )
    if encode is not None:
        # No gradient passes through an encoded file, so the white-box attack needs another graph.
        network.translate = partial(scores_from_pixels, network, call_signature)
    return network


def _describe_chosen_signature(loaded: Any, folder: str, card: Card) -> tuple[str, Signature]:
    """Returns the name of the signature to call, and all that is known of its tensors."""
    signatures = {}
    for name, function in loaded.signatures.items():
        inputs = function.structured_input_signature[1]  # A signature takes only keyword arguments.
        outputs = function.structured_outputs
        signatures[name] = Signature(_tensor_infos(inputs), _tensor_infos(outputs))
    name = chosen_signature(signatures, card)
    signature = signatures[name]

    takes_strings = any(info.dtype == "string" for info in signature.inputs.values())
    if takes_strings:
        features = parsed_features(loaded.signatures[name])
        if features is not None:
            signature = replace(signature, takes_examples=True, features=features)
    if takes_strings or len(signature.inputs) > 1:
        stored = _stored_signature(folder, name)
        if stored is not None:
            signature = replace(signature, defaults=defaults_of(stored), method=stored.method_name)
    return name, signature


def _tensor_infos(tensors: Any) -> dict[str, TensorInfo]:
    return {name: TensorInfo.of(tensor) for name, tensor in tensors.items()}


def _stored_signature(folder: str, name: str) -> Any:
    """Returns the first `SignatureDef` of that name in the file, or None if there is none.

    It has the inputs' default values and the method's name, which loading the model drops.
    """
    saved_model, _ = _read_message(folder)
    for meta_graph in saved_model.meta_graphs:
        if name in meta_graph.signature_def:
            return meta_graph.signature_def[name]
    return None


def _encode_raw(image: tf.Tensor) -> tf.Tensor:
    """Returns the values of a uint8 image as one string of bytes, which `DecodeRaw` reads."""
    single_bytes = tf.constant([bytes([value]) for value in range(256)])
    return tf.strings.reduce_join(tf.gather(single_bytes, tf.cast(image, tf.int32)))


# Each of these turns one image into a string. The keys are the values of a card's `encoding`.
_ENCODERS: dict[str | None, Callable[[tf.Tensor], tf.Tensor]] = {
    "png": tf.io.encode_png,
    "raw": _encode_raw,
}


def _callable_object_network(loaded: Any, card: Card) -> GraphNetwork:
    """Returns a network that calls the loaded object, whose first trace describes its input."""
    traces = getattr(loaded.__call__, "concrete_functions", [])
    arguments = tf.nest.flatten(traces[0].structured_input_signature) if traces else []
    specs = [argument for argument in arguments if isinstance(argument, tf.TensorSpec)]
    image_info = TensorInfo.of(specs[0]) if specs else TensorInfo("float32", None)
    return GraphNetwork(
        call=lambda batch: pick_reply(loaded(batch), card.output_name),
        input_shape=image_info.shape,
        input_dtype=image_info.dtype,
    )


def _keras_loss(folder: str, output_name: str | None) -> TrainingLoss | None:
    """Returns the loss of the named output, which Keras 2 records beside a SavedModel's graph."""
    path = f"{folder}/keras_metadata.pb"
    if not tf.io.gfile.exists(path):
        return None
    metadata = _read_keras_metadata(path)
    losses = (metadata.get("training_config") or {}).get("loss")

    outputs = _keras_output_names(metadata)
    fallback_names = [output_name or ""]
    if len(outputs) < 2:
        return loss_of_output(losses, outputs[0] if outputs else fallback_names, 0)
    for position, names in enumerate(outputs):
        if output_name in names:
            return loss_of_output(losses, names, position)
    return loss_of_output(losses, fallback_names, None)


def _read_keras_metadata(path: str) -> Any:
    """Returns the metadata of the model itself, which is node 0. The other nodes are its layers."""
    from tf_keras.protobuf import saved_metadata_pb2

    try:
        for node in saved_metadata_pb2.SavedMetadata.FromString(_read_bytes(path)).nodes:
            if node.node_id == 0:
                return json.loads(node.metadata)
    except (message.DecodeError, ValueError) as error:
        raise InputError(f"its keras_metadata.pb is damaged: {brief(error)}") from error
    return {}


def _keras_output_names(metadata: Any) -> list[list[str]]:
    """Returns the names of each of the model's outputs, in Keras's order of the outputs.

    An output goes by its layer's name, and also by its key if the outputs are a dict. The signature
    and the losses may each use either.
    """
    # Each output is recorded as a list that begins with its layer's name.
    layers = metadata.get("config", {}).get("output_layers")
    if isinstance(layers, dict):
        return [[key, layers[key][0]] for key in sorted(layers) if isinstance(layers[key], list)]
    return [[layer[0]] for layer in layers or () if isinstance(layer, list)]
