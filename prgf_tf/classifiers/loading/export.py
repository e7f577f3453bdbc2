"""Writes a classifier, with its preprocessing, as a versioned SavedModel for TF Serving."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.classifier import Classifier
from prgf_tf.classifiers.defences import compress
from prgf_tf.classifiers.formats.saved_models import versions_in
from prgf_tf.classifiers.loading.exported_cards import MULTI_LABEL_SIGNATURE, write_exported_card
from prgf_tf.classifiers.network import GraphNetwork
from prgf_tf.core.errors import InputError, InputWarning, RunError, brief


def export(
    model: Classifier, folder: Path, version: int | None = None, input_type: str = "float32"
) -> Path:
    """The signature maps `images` (float32 in [0, 1], uint8, or png bytes) to `logits`."""
    if model.network.is_remote or model.card.defence == "random":
        raise InputError(f"{model.name}: a served or randomised model cannot be exported")
    if model.image_size is None:
        raise InputError(f"{model.name} takes any size; choose one with --image_size")
    if version is None:
        version = max((int(path.name) for path in versions_in(folder)), default=0) + 1
    destination = folder / str(version)
    if destination.exists():
        raise InputError(f"--version: {destination} exists, and a served version must not change")
    module = tf.Module()
    network = model.undefended.network
    module.resources = network.resources if isinstance(network, GraphNetwork) else None
    signature = _signature(model, input_type)
    _check_operations(model.name, signature)
    _warn_of_padding(model)
    signatures = {"serving_default": signature}
    if model.is_multi_label:
        signatures[MULTI_LABEL_SIGNATURE] = signature
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # TF Serving watches the folder, and must not see half a model.
        with tempfile.TemporaryDirectory(prefix=".export-", dir=folder) as scratch:
            module.variables_used = list(signature.variables)
            tf.saved_model.save(module, f"{scratch}/model", signatures)
            shape = model.shape_for((0, 0, 3))
            write_exported_card(model.undefended, shape, Path(scratch, "model"))
            Path(scratch, "model").rename(destination)
    except (OSError, tf.errors.OpError) as error:
        raise RunError(f"cannot write {destination}: {brief(error)}") from error
    return destination


def _warn_of_padding(model: Classifier) -> None:
    """The colour follows from the card's `mean`, which the export's graph takes over."""
    if model.framing.resize == "pad" and np.any(model.framing.padding):
        warnings.warn(
            f"{model.name} pads images with its mean colour, and an audit of the export pads them "
            "with black. Give that audit images of the model's own size",
            InputWarning,
            stacklevel=3,
        )


def _check_operations(name: str, signature: tf.types.experimental.ConcreteFunction) -> None:
    graph = signature.graph.as_graph_def()
    nodes = [*graph.node, *(node for each in graph.library.function for node in each.node_def)]
    if any("PyFunc" in node.op for node in nodes):
        raise InputError(f"{name} is not made of TensorFlow operations: it calls back into Python")
    if any("_XlaMustCompile" in n.attr and n.attr["_XlaMustCompile"].b for n in nodes):
        warnings.warn(
            f"{name} has parts that need XLA, as grouped convolutions do on a CPU. Start TF "
            "Serving with --xla_cpu_compilation_enabled=true, or its requests will fail",
            InputWarning,
            stacklevel=3,
        )


def _signature(model: Classifier, input_type: str) -> tf.types.experimental.ConcreteFunction:
    inner, shape = model.undefended, model.shape_for((0, 0, 3))
    inner.prepare(shape)
    if reason := inner.network.lacks_gradient or (inner.format.top_k and inner.lacks_gradient):
        raise InputError(f"{model.name} cannot be exported: {reason}")

    if input_type == "png" and shape[2] not in (1, 3, 4):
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
            images = tf.ensure_shape(compress(images), [None, *shape])
        return {"logits": tf.ensure_shape(inner.symbolic_logits(images), [None, inner.num_classes])}

    dims, dtype = ([], "string") if input_type == "png" else (shape, input_type)
    try:
        spec = tf.TensorSpec([None, *dims], dtype, name="images")
        return tf.function(serve, autograph=False).get_concrete_function(spec)
    except Exception as error:  # a user's function can fail in any way when it is traced
        raise InputError(
            f"{model.name} is not made of TensorFlow operations: {brief(error, 150)}"
        ) from error
