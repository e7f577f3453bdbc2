"""Translates ONNX's Resize and Upsample, without implementing any of their many modes.

In every mode, resizing one axis is a linear map. ONNX Runtime gives us that map's matrix by
resizing an identity matrix. TensorFlow then multiplies by it, and so has a gradient.
"""

from typing import Any

import numpy as np
import onnx
import onnxruntime
import tensorflow as tf

from prgf_tf.classifiers.translation.conversions import Tensor, require_supported

# In this opset, Resize has the inputs and attributes of Upsample.
_UPSAMPLE_OPSET = 10
# In this opset, Resize has all attributes of its later form.
_RESIZE_OPSET = 19
# This version of the file format goes with the later of those opsets.
_IR_VERSION = 9
# ONNX Runtime is to log only fatal errors, since it raises the others as well.
_LOG_ONLY_FATAL = 4


def upsample(x: Tensor, scales: Any, mode: str = "nearest") -> Tensor:
    """Translates Upsample, and the Resize of opset 10."""
    node = onnx.helper.make_node("Resize", ["x", "scales"], ["y"], mode=mode)
    return _resize_axes(x, node, _UPSAMPLE_OPSET, range(x.shape.rank), scales)


def resize(
    x: Tensor,
    roi: Any = None,  # Only the mode tf_crop_and_resize reads it, which is refused.
    scales: Any = None,
    sizes: Any = None,
    *,
    axes: Any = None,
    keep_aspect_ratio_policy: str = "stretch",
    **attributes: Any,
) -> Tensor:
    """Translates Resize from opset 11 on. ONNX Runtime applies or refuses the `attributes`."""
    require_supported("keep_aspect_ratio_policy", keep_aspect_ratio_policy, "stretch")
    if attributes.get("coordinate_transformation_mode") == "tf_crop_and_resize":
        raise ValueError("tf_crop_and_resize is not supported")
    if scales is not None and len(scales) > 0:
        input_names = ["x", "", "scales"]  # An empty name leaves an input out.
        targets = scales
    else:
        input_names = ["x", "", "", "sizes"]
        targets = sizes
    node = onnx.helper.make_node("Resize", input_names, ["y"], **attributes)
    if not axes:
        axes = range(x.shape.rank)
    return _resize_axes(x, node, _RESIZE_OPSET, axes, targets)


def _resize_axes(x: Tensor, node: Any, opset: int, axes: Any, targets: Any) -> Tensor:
    """Applies a Resize node to one axis after another.

    `targets` has a scale or a size for each of the `axes`, whichever the node takes.
    """
    takes_scales = "scales" in node.input
    # While a graph is traced, the size of a free batch axis is None here.
    static_targets = tf.get_static_value(tf.convert_to_tensor(targets), partial=True)
    for axis, target in zip(axes, static_targets, strict=True):
        length = x.shape[axis]
        is_unchanged = target == (1 if takes_scales else length)
        if is_unchanged:
            continue
        is_batch_axis = axis % x.shape.rank == 0
        if is_batch_axis:
            if target is not None and length is not None:
                raise ValueError("it resizes the batch")
            continue
        matrix = _resizing_matrix(node, opset, length, target)
        resized_last = tf.tensordot(x, matrix, [[axis], [0]])
        x = tf.experimental.numpy.moveaxis(resized_last, -1, axis)
    return x


def _resizing_matrix(node: Any, opset: int, length: int, target: Any) -> np.ndarray:
    """Returns the [length, new length] matrix by which the node resizes one axis to `target`."""
    # Each row of the identity matrix becomes an image with one channel and one row of pixels.
    feeds: dict[str, np.ndarray] = {"x": np.eye(length, dtype=np.float32)[:, None, None]}
    if "scales" in node.input:
        feeds["scales"] = np.array([1, 1, 1, target], np.float32)
    else:
        feeds["sizes"] = np.array([length, 1, 1, target], np.int64)
    return _run_node(node, opset, feeds)[:, 0, 0]


def _run_node(node: Any, opset: int, feeds: dict[str, np.ndarray]) -> np.ndarray:
    """Runs a single node in ONNX Runtime, and returns its output, which must be named "y"."""
    helper = onnx.helper
    inputs = [
        helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(feed.dtype), feed.shape)
        for name, feed in feeds.items()
    ]
    output = helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, None)
    graph = helper.make_graph([node], "resize", inputs, [output])
    opsets = [helper.make_opsetid("", opset)]
    model = helper.make_model(graph, ir_version=_IR_VERSION, opset_imports=opsets)

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _LOG_ONLY_FATAL
    options.intra_op_num_threads = 1
    providers = ["CPUExecutionProvider"]
    session = onnxruntime.InferenceSession(model.SerializeToString(), options, providers)
    return session.run(None, feeds)[0]
