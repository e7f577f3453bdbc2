"""The tests' linear model as LiteRT and ONNX files."""

import numpy as np
import onnx
import tensorflow as tf
from onnx import helper, numpy_helper

from tests.helpers import linear_weights


def tflite_file(
    path, low=0, high=1, dtype=None, activation=tf.identity, batch=1, gain=1, classes=5
):
    """It takes values from `low` to `high`. With `dtype`, it is quantised throughout."""
    weights = gain * linear_weights(classes=classes)
    bias = -(low / (high - low) + 0.5) * weights.sum(axis=0)

    @tf.function(input_signature=[tf.TensorSpec([batch, 8, 8, 3])])
    def model(images):
        return activation(tf.reshape(images, [-1, 192]) @ (weights / (high - low)) + bias)

    converter = tf.lite.TFLiteConverter.from_concrete_functions(
        [model.get_concrete_function()], model
    )
    if dtype:
        images = np.random.default_rng(0).integers(256, size=(200, 1, 8, 8, 3)) / 255
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: (
            [(low + x * (high - low)).astype("f")] for x in images
        )
        converter.inference_input_type = converter.inference_output_type = dtype
    path.write_bytes(converter.convert())
    return path


def onnx_file(path, batch="N", external=False):
    """Channels first, with the class beside the scores."""
    weights = linear_weights()
    constants = {"W": weights, "B": -0.5 * weights.sum(axis=0)}
    graph = helper.make_graph(
        [
            helper.make_node("Transpose", ["x"], ["last"], perm=[0, 2, 3, 1]),
            helper.make_node("Flatten", ["last"], ["flat"]),
            helper.make_node("Gemm", ["flat", "W", "B"], ["y"]),
            helper.make_node("ArgMax", ["y"], ["label"], axis=1, keepdims=0),
        ],
        "linear",
        [helper.make_tensor_value_info("x", onnx.TensorProto.FLOAT, [batch, 3, 8, 8])],
        [
            helper.make_tensor_value_info("label", onnx.TensorProto.INT64, [batch]),
            helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, [batch, 5]),
        ],
        [numpy_helper.from_array(value, name) for name, value in constants.items()],
    )
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 17)])
    onnx.save(model, path, save_as_external_data=external)
    return path
