"""Rebuilds a SavedModel that decodes image files as a differentiable function of the pixels.

No gradient passes through a decoder. So the rebuilt graph gets placeholder files, each of which
ends in the index of its image. Where the model would decode a file, it looks that image up as
floats instead, and whatever it did to 8-bit values it then does to those floats.
"""

import copy
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import tensorflow as tf

from prgf_tf.classifiers.backward.inlining import (
    GraphOperation,
    OperationBuilder,
    Tensors,
    call_inlined,
)
from prgf_tf.classifiers.formats.activations import logits_before_activation
from prgf_tf.classifiers.gradients import convert_to_shape
from prgf_tf.classifiers.network import Network
from prgf_tf.classifiers.replies.outputs import Reply
from prgf_tf.core.errors import InputError
from prgf_tf.data.pixels import encode_png

_DECODERS = {"DecodeImage", "DecodePng", "DecodeJpeg", "DecodeBmp", "DecodeRaw"}
_UINT8 = tf.uint8.as_datatype_enum
_FLOAT32 = tf.float32.as_datatype_enum
_INDEX_DIGITS = 8  # A placeholder file ends in its image's index, padded to this many digits.
# The rebuilt graph's scores may differ by this share of the largest score. They are not exact,
# since a real decoder rounds, for example when it converts to grey.
_SCORE_TOLERANCE = 0.02
# Subtracting this before rounding to the nearest integer rounds down. It is just under a half, so
# that whole numbers stay as they are.
_ROUND_DOWN_SHIFT = 0.499


def scores_from_pixels(
    network: Network,
    call_on_files: Callable[[tf.Tensor], Reply],
    test_batches: Sequence[np.ndarray],
) -> Callable[[tf.Tensor], tf.Tensor]:
    """Returns a differentiable function from a batch of images to the model's scores.

    Args:
        network: The model's network, whose `call` encodes the images as real files.
        call_on_files: Calls the model with a string tensor that has one file for each image.
        test_batches: Batches of shape [batch, height, width, channels], with values up to 255. The
            function is compared with `network` on the last one.

    Raises:
        InputError: The graph cannot be rebuilt, or then gives other scores.
    """
    # A placeholder begins with a real PNG file, since a model may look at a file's first bytes.
    tiny_png = encode_png(np.zeros((1, 1, 3), np.float32))

    def scores_of(batch: tf.Tensor) -> tf.Tensor:
        indices = tf.strings.as_string(tf.range(tf.shape(batch)[0]), width=_INDEX_DIGITS, fill="0")
        files = tf.ensure_shape(tf.strings.join([tiny_png, indices]), batch.shape[:1])
        build = partial(_build_on_floats, tf.cast(batch, tf.float32))
        scores = call_inlined(call_on_files, files, build).scores
        return logits_before_activation(scores) if network.gives_logits else scores

    @tf.function(autograph=False, reduce_retracing=True)
    def original_and_rebuilt(batch: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return network.call(batch).scores, scores_of(batch)

    original, rebuilt = map(np.asarray, original_and_rebuilt(tf.constant(test_batches[-1])))
    agrees = np.abs(rebuilt - original).max() <= _SCORE_TOLERANCE * np.abs(original).max()
    if not agrees:
        raise InputError("from the decoded pixels on, it gives other scores than from the files")
    return scores_of


def _build_on_floats(images: tf.Tensor, operation: GraphOperation, inputs: Tensors) -> Tensors:
    """Builds one of the model's operations, with float32 for uint8 and a lookup for a decoder."""
    if operation.type in _DECODERS:
        return [_look_up_images(images, operation, inputs[0])]
    if not any(map(_needs_replacing, (operation, *operation.nested_operations()))):
        return operation.build(inputs)
    if operation.bodies:
        return _rebuild_control_flow(operation, inputs, partial(_build_on_floats, images))
    if operation.type == "Const":
        return [tf.cast(operation.build(inputs)[0], tf.float32)]
    if operation.type == "Cast" and operation.node.attr["DstT"].type == _UINT8:
        # Fake quantisation rounds as the cast does, but lets the gradient through.
        shifted = tf.cast(inputs[0], tf.float32) - _ROUND_DOWN_SHIFT
        return [tf.quantization.fake_quant_with_min_max_args(shifted, 0, 255)]
    return _with_float_types(operation).build(inputs)


def _needs_replacing(operation: GraphOperation) -> bool:
    """Returns whether the operation is a decoder, or has uint8 among its types."""
    if operation.type in _DECODERS:
        return True
    return any(_UINT8 in (value.type, *value.list.type) for value in operation.node.attr.values())


def _with_float_types(operation: GraphOperation) -> GraphOperation:
    """Returns a copy of the operation whose attributes have float32 wherever they had uint8."""
    node = copy.deepcopy(operation.node)
    for value in node.attr.values():
        if value.type == _UINT8:
            value.type = _FLOAT32
        for index, dtype in enumerate(list(value.list.type)):
            if dtype == _UINT8:
                value.list.type[index] = _FLOAT32
    return GraphOperation(node, operation.library)


def _look_up_images(images: tf.Tensor, decoder: GraphOperation, files: tf.Tensor) -> tf.Tensor:
    """Returns, in float32, what `decoder` would make of the real files behind the placeholders."""
    digits = tf.strings.substr(files, -_INDEX_DIGITS, _INDEX_DIGITS)
    indices = tf.strings.to_number(digits, tf.int32)
    selected = tf.gather(images, tf.reshape(indices, [-1]))
    if decoder.type == "DecodeRaw":  # It takes any number of files, and gives a flat row for each.
        return tf.reshape(selected, tf.concat([tf.shape(files), [-1]], axis=0))

    # The other decoders take one file. A `channels` of 0 keeps the file's own channels.
    attributes = decoder.node.attr
    channels = images.shape[3]
    if "channels" in attributes and attributes["channels"].i:
        channels = attributes["channels"].i
    image = convert_to_shape(selected, (images.shape[1], images.shape[2], channels))[0]
    if "dtype" in attributes and attributes["dtype"].type == _FLOAT32:
        return image / 255
    return image


def _rebuild_control_flow(
    operation: GraphOperation, inputs: Tensors, build: OperationBuilder
) -> Tensors:
    """Builds a condition or a loop again, with each operation inside it made by `build`."""
    attributes = operation.node.attr

    def run_function(attribute: str, arguments: Sequence[tf.Tensor]) -> Tensors:
        function = operation.library[attributes[attribute].func.name]
        return operation.run(function, arguments, build)

    if operation.type in ("If", "StatelessIf"):
        condition, *arguments = inputs
        outputs = tf.cond(
            tf.cast(condition, tf.bool),
            lambda: run_function("then_branch", arguments),
            lambda: run_function("else_branch", arguments),
        )
        return tf.nest.flatten(outputs)
    if operation.type in ("While", "StatelessWhile"):
        shapes = [tf.TensorShape(shape) for shape in attributes["output_shapes"].list.shape]
        return tf.while_loop(
            lambda *state: run_function("cond", state)[0],
            lambda *state: run_function("body", state),
            inputs,
            shape_invariants=shapes or None,
        )
    raise InputError(f"it decodes its files within {operation.type}")
