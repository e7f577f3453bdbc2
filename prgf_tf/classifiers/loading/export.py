"""Writes a classifier, with its preprocessing, as a versioned SavedModel for TF Serving."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.defences import jpeg_round_trip
from prgf_tf.classifiers.formats.saved_models import versions_in
from prgf_tf.classifiers.loading.exported_cards import MULTI_LABEL_SIGNATURE, write_exported_card
from prgf_tf.classifiers.network import GraphNetwork
from prgf_tf.core.errors import InputError, InputWarning, RunError, brief
from prgf_tf.core.shapes import Shape

_PNG_CHANNELS = (1, 3, 4)  # the numbers of channels that TensorFlow decodes


def export(
    model: Classifier, folder: Path, version: int | None = None, input_type: str = "float32"
) -> Path:
    """Writes the model as a new version in `folder`, and returns that version's folder.

    The signature maps the input `images` to the output `logits`.

    Args:
        model: A model of TensorFlow operations with a fixed image size, perhaps behind JPEG.
        folder: The folder that holds the versions.
        version: The new version's number. By default it is one above the highest there.
        input_type: What `images` holds: "float32" in [0, 1], "uint8", or "png" for files' bytes.

    Raises:
        InputError: If the model cannot be exported, or the version exists.
        RunError: If the files cannot be written.
    """
    if model.network.is_remote or model.card.defence == "random":
        raise InputError(f"{model.name}: a served or randomised model cannot be exported")
    if model.image_size is None:
        raise InputError(f"{model.name} takes any size; choose one with --image_size")
    if version is None:
        version = max((int(path.name) for path in versions_in(folder)), default=0) + 1
    destination = folder / str(version)
    if destination.exists():
        raise InputError(f"--version: {destination} exists, and a served version must not change")

    module = tf.Module()  # it tracks whatever the signature needs, so that it is saved too
    network = model.undefended.network
    module.resources = network.resources if isinstance(network, GraphNetwork) else None
    signature = _trace_signature(model, input_type)
    _check_operations(model.name, signature)
    _warn_of_padding(model)
    signatures = {"serving_default": signature}
    if model.is_multi_label:
        signatures[MULTI_LABEL_SIGNATURE] = signature

    try:
        folder.mkdir(parents=True, exist_ok=True)
        # TF Serving watches the folder, and must not see half a model.
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as scratch:
            draft = Path(scratch, "model")
            module.variables_used = list(signature.variables)
            tf.saved_model.save(module, f"{scratch}/model", signatures)
            write_exported_card(model.undefended, _input_shape(model), draft)
            draft.rename(destination)
    except (OSError, tf.errors.OpError) as error:
        raise RunError(f"cannot write {destination}: {brief(error)}") from error
    return destination


def _input_shape(model: Classifier) -> Shape:
    """Returns the shape for a model of fixed size. If it takes any channels, it gets RGB."""
    return model.shape_for((0, 0, 3))


def _trace_signature(model: Classifier, input_type: str) -> tf.types.experimental.ConcreteFunction:
    """Traces the function from `images` to `logits`, with the preprocessing and any defence."""
    undefended = model.undefended
    shape = _input_shape(model)
    undefended.prepare(shape)
    reason = undefended.network.lacks_gradient
    if not reason and undefended.format.top_k:
        reason = undefended.lacks_gradient
    if reason:
        raise InputError(f"{model.name} cannot be exported: {reason}")
    if input_type == "png" and shape[2] not in _PNG_CHANNELS:
        raise InputError(f"TensorFlow decodes no PNG of {shape[2]} bands; give --input_type=uint8")

    def decode(encoded: tf.Tensor) -> tf.Tensor:
        image = tf.io.decode_image(encoded, shape[2], expand_animations=False)
        return tf.image.resize(image, shape[:2], antialias=True)

    def serve(images: tf.Tensor) -> dict[str, tf.Tensor]:
        if input_type == "png":
            images = tf.map_fn(decode, images, fn_output_signature=tf.float32)
        if input_type != "float32":
            images = tf.cast(images, tf.float32) / 255
        if model.card.defence == "jpeg":
            images = tf.ensure_shape(jpeg_round_trip(images), [None, *shape])
        logits = undefended.symbolic_logits(images)
        return {"logits": tf.ensure_shape(logits, [None, undefended.num_classes])}

    try:
        if input_type == "png":
            spec = tf.TensorSpec([None], "string", name="images")
        else:
            spec = tf.TensorSpec([None, *shape], input_type, name="images")
        return tf.function(serve, autograph=False).get_concrete_function(spec)
    except Exception as error:  # a user's function can fail in any way when it is traced
        raise InputError(
            f"{model.name} is not made of TensorFlow operations: {brief(error, 150)}"
        ) from error


def _check_operations(name: str, signature: tf.types.experimental.ConcreteFunction) -> None:
    """Refuses operations that TF Serving cannot run, and warns of those that it needs XLA for."""
    graph = signature.graph.as_graph_def()
    nodes = list(graph.node)
    for function in graph.library.function:
        nodes.extend(function.node_def)
    if any("PyFunc" in node.op for node in nodes):
        raise InputError(f"{name} is not made of TensorFlow operations: it calls back into Python")
    if any("_XlaMustCompile" in node.attr and node.attr["_XlaMustCompile"].b for node in nodes):
        warnings.warn(
            f"{name} has parts that need XLA, as grouped convolutions do on a CPU. Start TF "
            "Serving with --xla_cpu_compilation_enabled=true, or its requests will fail",
            InputWarning,
            stacklevel=3,
        )


def _warn_of_padding(model: Classifier) -> None:
    """Warns if the model pads images with its mean colour, which the export cannot record.

    That colour follows from the card's `mean`, which becomes part of the export's graph.
    """
    if model.framing.resize == "pad" and np.any(model.framing.padding):
        warnings.warn(
            f"{model.name} pads images with its mean colour, and an audit of the export pads them "
            "with black. Give that audit images of the model's own size",
            InputWarning,
            stacklevel=3,
        )
