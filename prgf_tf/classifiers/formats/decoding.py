"""A SavedModel that decodes image files, as a function of the decoded pixels.

It is given stand-ins for the files, each with its image's number. Where it would decode one, it
gets that image as floats, and all that it does to 8-bit values it then does to those.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.inlining import GraphOperation, Tensors, call_inlined
from prgf_tf.classifiers.formats.activations import before_activation
from prgf_tf.classifiers.gradients import converted
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import InputError
from prgf_tf.data.pixels import encode_png

_DECODERS = {"DecodeImage", "DecodePng", "DecodeJpeg", "DecodeBmp", "DecodeRaw"}
_DIGITS = 8
_TOLERANCE = 0.02  # of the largest score; a decoder rounds its grey, for one
_BYTE, _FLOAT = tf.uint8.as_datatype_enum, tf.float32.as_datatype_enum


def from_decoded_pixels(
    network: Network, answer: Callable[[tf.Tensor], Reply], trials: Sequence[np.ndarray]
) -> Callable[[tf.Tensor], tf.Tensor]:
    """`answer` takes a file for each image. The result has proved the same on the `trials`."""
    head = encode_png(np.zeros((1, 1, 3), np.float32))  # a model may look at a file's first bytes

    def scores_of(batch: tf.Tensor) -> tf.Tensor:
        numbers = tf.strings.as_string(tf.range(tf.shape(batch)[0]), width=_DIGITS, fill="0")
        files = tf.ensure_shape(tf.strings.join([head, numbers]), batch.shape[:1])
        scores = call_inlined(answer, files, partial(_build, tf.cast(batch, tf.float32))).scores
        return before_activation(scores) if network.gives_logits else scores

    @tf.function(autograph=False, reduce_retracing=True)
    def both(batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return network.call(batch).scores, scores_of(batch)

    theirs, ours = map(np.asarray, both(tf.constant(trials[-1])))
    if not np.abs(ours - theirs).max() <= _TOLERANCE * np.abs(theirs).max():
        raise InputError("from the decoded pixels on, it gives other scores than from the files")
    return scores_of


def _build(images: tf.Tensor, operation: GraphOperation, inputs: Tensors) -> Tensors:
    if operation.type in _DECODERS:
        return [_decoded(images, operation, inputs[0])]
    if not any(
        o.type in _DECODERS or _has_bytes(o) for o in (operation, *operation.nested_operations())
    ):
        return operation.build(inputs)
    if operation.bodies:
        return _rebuilt(operation, inputs, partial(_build, images))
    if operation.type == "Const":
        return [tf.cast(operation.build(inputs)[0], tf.float32)]
    if operation.type == "Cast" and operation.node.attr["DstT"].type == _BYTE:
        # It rounds down as the cast does, but lets the gradient through.
        lowered = tf.cast(inputs[0], tf.float32) - 0.499
        return [tf.quantization.fake_quant_with_min_max_args(lowered, 0, 255)]
    node = copy.deepcopy(operation.node)
    for value in node.attr.values():
        if value.type == _BYTE:
            value.type = _FLOAT
        for place in np.flatnonzero(np.equal(value.list.type, _BYTE)):
            value.list.type[place] = _FLOAT
    return GraphOperation(node, operation.library).build(inputs)


def _has_bytes(operation: GraphOperation) -> bool:
    return any(_BYTE in (value.type, *value.list.type) for value in operation.node.attr.values())


def _decoded(images: tf.Tensor, decoder: GraphOperation, files: tf.Tensor) -> tf.Tensor:
    number = tf.strings.to_number(tf.strings.substr(files, -_DIGITS, _DIGITS), tf.int32)
    rows = tf.gather(images, tf.reshape(number, [-1]))
    if decoder.type == "DecodeRaw":
        return tf.reshape(rows, tf.concat([tf.shape(files), [-1]], axis=0))
    attrs = decoder.node.attr
    channels = (attrs["channels"].i if "channels" in attrs else 0) or images.shape[3]
    image = converted(rows, (images.shape[1], images.shape[2], channels))[0]
    return image / 255 if "dtype" in attrs and attrs["dtype"].type == _FLOAT else image


def _rebuilt(operation: GraphOperation, inputs: Tensors, build: Any) -> Tensors:
    """A loop or a condition, with each operation in it from `build`."""
    attrs = operation.node.attr

    def run(function: str, given: Sequence[tf.Tensor]) -> Tensors:
        return operation.run(operation.library[attrs[function].func.name], given, build)

    if operation.type in ("If", "StatelessIf"):
        branches = (partial(run, f"{side}_branch", inputs[1:]) for side in ("then", "else"))
        return tf.nest.flatten(tf.cond(tf.cast(inputs[0], tf.bool), *branches))
    if operation.type not in ("While", "StatelessWhile"):
        raise InputError(f"it decodes its files within {operation.type}")
    shapes = [tf.TensorShape(shape) for shape in attrs["output_shapes"].list.shape]
    return tf.while_loop(
        lambda *state: run("cond", state)[0],
        lambda *state: run("body", state),
        inputs,
        shape_invariants=shapes or None,
    )
