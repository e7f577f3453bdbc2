"""The tests' linear model as LiteRT and ONNX files."""

import zipfile

import flatbuffers
import numpy as np
import onnx
import tensorflow as tf
from ai_edge_litert import schema_py_generated as schema
from onnx import helper, numpy_helper

from tests.helpers import linear_weights


def tflite_file(
    path, low=0, high=1, dtype=None, activation=tf.identity, batch=1, gain=1, classes=5, bits=8
):
    """It takes values from `low` to `high`, which may differ by channel.

    With `dtype` it is quantised, and has that at its input and output.
    """
    weights = gain * linear_weights(classes=classes)
    spans, lows = (np.resize(each, (192, 1)).astype("f") for each in (high - low, low))
    bias = -((lows / spans + 0.5) * weights).sum(axis=0)

    @tf.function(input_signature=[tf.TensorSpec([8, 8, 3] if batch == 0 else [batch, 8, 8, 3])])
    def model(images):
        return activation(tf.reshape(images, [-1, 192]) @ (weights / spans) + bias)

    converter = tf.lite.TFLiteConverter.from_concrete_functions(
        [model.get_concrete_function()], model
    )
    if dtype:
        images = np.random.default_rng(0).integers(256, size=(200, 1, 8, 8, 3)) / 255
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: (
            [(low + x * (high - low)).astype("f")] for x in images
        )
        if bits == 16:
            kinds = tf.lite.OpsSet.EXPERIMENTAL_TFLITE_BUILTINS_ACTIVATIONS_INT16_WEIGHTS_INT8
            converter.target_spec.supported_ops = [kinds]
        converter.inference_input_type = converter.inference_output_type = dtype
    path.write_bytes(converter.convert())
    return path


def add_metadata(path, mean, std, labels=None):
    """As TensorFlow Lite Support writes it, by the field numbers of its schema."""
    builder = flatbuffers.Builder()

    def table(offsets, small=None):
        builder.StartObject(8)
        for field, offset in offsets.items():
            builder.PrependUOffsetTRelativeSlot(field, offset, 0)
        if small:
            builder.PrependUint8Slot(*small, 0)
        return builder.EndObject()

    def listed(*offsets):
        builder.StartVector(4, len(offsets), 4)
        for offset in reversed(offsets):
            builder.PrependUOffsetTRelative(offset)
        return builder.EndVector()

    vectors = [builder.CreateNumpyVector(np.float32(np.ravel(each))) for each in (mean, std)]
    image = table({4: listed(table({1: table(dict(enumerate(vectors)))}, (0, 1)))})
    files = [table({0: builder.CreateString(n)}, (2, k)) for n, k in (("about", 1), ("names", 2))]
    graph = table({2: listed(image), 3: listed(table({6: listed(*files)}))})
    builder.Finish(table({3: listed(graph)}), b"M001")

    model = schema.ModelT.InitFromPackedBuf(bytearray(path.read_bytes()), 0)
    buffer, entry = schema.BufferT(), schema.MetadataT()
    buffer.data = np.frombuffer(builder.Output(), np.uint8)
    entry.name, entry.buffer = "TFLITE_METADATA", len(model.buffers)
    model.buffers, model.metadata = [*model.buffers, buffer], [*model.metadata, entry]
    packer = flatbuffers.Builder()
    packer.Finish(model.Pack(packer), b"TFL3")
    path.write_bytes(packer.Output())
    if labels:
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("about", "A linear model")
            archive.writestr("names", labels)
    return path


def onnx_file(path, batch="N", external=False, gain=1, activation="Identity", classes=5):
    """Channels first, with the class beside the scores."""
    weights = gain * linear_weights(classes=classes)
    constants = {"W": weights, "B": -0.5 * weights.sum(axis=0)}
    graph = helper.make_graph(
        [
            helper.make_node("Transpose", ["x"], ["last"], perm=[0, 2, 3, 1]),
            helper.make_node("Flatten", ["last"], ["flat"]),
            helper.make_node("Gemm", ["flat", "W", "B"], ["z"]),
            helper.make_node(activation, ["z"], ["y"]),
            helper.make_node("ArgMax", ["y"], ["label"], axis=1, keepdims=0),
        ],
        "linear",
        [helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [batch, 3, 8, 8])],
        [
            helper.make_tensor_value_info("label", onnx.TensorProto.INT64, [batch]),
            helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, [batch, classes]),
        ],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    onnx.save(model, path, save_as_external_data=external)
    return path
